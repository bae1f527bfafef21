"""Days with many batteries, whose islands make a badly scaled linear program."""

import bare
from helpers import HANG_S

TIES = ("11-43", "15-46", "27-65", "50-59")
BUSES = (8, 11, 12, 17, 21, 24, 27, 35, 46, 49, 50, 54, 59, 61, 64, 65)
BY_THE_RELEASE = 7648.17  # commit 0a4cab6, which dispatches every period by the network's linear program


def test_a_day_on_which_the_simplex_method_cycles_gets_its_schedule(tmp_path):
    plan = tmp_path / "plan.csv"
    plan.write_text("\n".join(["kind,location", *(f"tie,{t}" for t in TIES), *(f"battery,{b}" for b in BUSES)]))
    keys = {"uncertainty.seed": 2, "uncertainty.samples": 200, "uncertainty.keep": 200, "solve.time_limit_s": HANG_S}
    keys |= {"economics.voll_per_mwh": 5000, "batteries.budget": 10_000_000}
    result = bare.evaluate("ieee69", plan=plan, overrides=keys, out=tmp_path / "run")
    assert result.status == "evaluated"
    assert 0.999 * BY_THE_RELEASE < result.objective < 1.001 * BY_THE_RELEASE

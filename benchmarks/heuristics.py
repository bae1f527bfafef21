"""Switch each heuristic off in turn, on the short studies in which it acts: python benchmarks/heuristics.py [WORD...]

Seconds are CPU time on one rank, without start-up. Words choose the heuristics whose names hold them.
"""

import math
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import dgda
from dgda.lp.milp import Solver

EXAMPLES = Path(__file__).parents[1] / "scenarios"
BARE = {"validation.samples": 0, "report.explain": "none", "report.html": False, "solve.max_iterations": 12}
STUDIES = {
    "ties": ("ieee69", {"uncertainty.samples": 200, "uncertainty.keep": 200, "solve.gap": 0.01}),
    "generators": ("ieee69", {"economics.voll_per_mwh": 5000, "uncertainty.keep": 8}),
    "tight": (
        "ieee69",
        {"economics.voll_per_mwh": 5000, "uncertainty.keep": 5, "solve.gap": 0.001, "solve.max_iterations": 14},
    ),
    "catalogue": (EXAMPLES / "catalogue.toml", {"uncertainty.keep": 5}),
    "banks": ("ieee33", {"economics.voll_per_mwh": 700, "uncertainty.keep": 8, "solve.gap": 0.005}),
    "shedding": ("ieee33", {"economics.voll_per_mwh": 700, "uncertainty.keep": 5, "uncertainty.seed": 9}),
    "records": (EXAMPLES / "fault_records.toml", {"uncertainty.keep": 3}),
}
BY_LP = ("generators", "catalogue")
TUNING, LOOP = "dgda.solve.tuning.", "dgda.solve.benders.loop."
HEURISTICS = {
    "Radial cuts": ({LOOP + "radial_passes": lambda _: None}, ("ties",)),
    "In-out steps at the root": ({TUNING + "IN_OUT_STEP": 1}, BY_LP),
    "Crude cuts far from the optimum": ({TUNING + "FAR_GAP": math.inf}, BY_LP),
    "Fine cuts for costly days": ({"dgda.solve.benders.passes.Passes.refine_costly": lambda *_: None}, BY_LP),
    "Fine cuts where load is shed": (
        {"dgda.solve.benders.passes.Passes.refine_loose": lambda *_, **__: None},
        ("tight",),
    ),
    "Leaving inactive cuts out": ({TUNING + "RECENT_PASSES": 10**6}, ("records", "tight")),
    "Ending a master at the target": ({TUNING + "QUICK_MASTER_NODES": 10**6}, ("shedding", "banks")),
    "Radial cuts at neighbouring banks": ({TUNING + "BANK_WORK": 0}, ("shedding",)),
    "Starting an LP from the period before": ({TUNING + "NEAR_FIRST_STAGE": math.inf}, BY_LP),
    "Searches with every tie": ({TUNING + "ALL_TIES_SHARE": 0, TUNING + "REACHABLE_SHARE": 0}, ("tight",)),
    "Moving devices by their subgradients": ({TUNING + "MOST_MISSES": 0}, (*BY_LP, "banks")),
    "Spare trials and close calls": ({TUNING + "SPARE_WORK": 0}, (*BY_LP, "banks")),
    "Plain branching in the master": (
        {"dgda.lp.milp.SOLVERS": {"highs": Solver("highs", "highspy", "mip_max_nodes")}},
        ("tight", "records"),
    ),
    "Trials after the gap is met": ({TUNING + "POLISHING_WORK": 0}, ("records",)),
    "Partners in the greedy start": ({TUNING + "GREEDY_PARTNERS": 0}, ("records",)),
}


def measure(name, patches):
    study, keys = STUDIES[name]
    with ExitStack() as stack:
        for target, value in patches.items():
            stack.enter_context(mock.patch(target, value))
        folder, began = stack.enter_context(tempfile.TemporaryDirectory()), time.process_time()
        result = dgda.plan(study, overrides=BARE | keys, out=folder)
        return time.process_time() - began, result.cost_per_day.total, result.gap


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:  # load or compile all the code first
        keys = {"uncertainty.keep": 2, "economics.voll_per_mwh": 5000, "solve.gap": 0.1}
        dgda.plan("ieee69", overrides=BARE | keys, out=scratch)
    print(
        "| Switched off | Study | Seconds, on to off | Cost, off against on | Gap, on to off |\n" + "| --- " * 5 + "|"
    )
    usual = {}
    for heuristic, (patches, studies) in HEURISTICS.items():
        if any(word in heuristic for word in sys.argv[1:] or [""]):
            for name in studies:
                on = usual[name] = usual.get(name) or measure(name, {})
                off = measure(name, patches)
                cells = f"{on[0]:.1f} to {off[0]:.1f}", f"{off[1] / on[1] - 1:+.2%}", f"{on[2]:.2%} to {off[2]:.2%}"
                print("| " + " | ".join([heuristic, name, *cells]) + " |", flush=True)

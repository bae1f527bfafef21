"""Run folders that released versions wrote still rerun, resume and cost the same."""

import shutil

import bare
import pytest
from helpers import ROOT, result_in


@pytest.mark.parametrize("stored", sorted((ROOT / "tests" / "released").iterdir()), ids=lambda path: path.name)
def test_a_stored_run_opens_whole(stored, tmp_path):
    folder, then = shutil.copytree(stored, tmp_path / "run"), result_in(stored)
    study, its_set = folder / "study.toml", {"uncertainty.set": "scenarios.csv"}
    for overrides, out in (({}, "sampled"), (its_set, "read")):
        costed = bare.evaluate(study, plan=folder, overrides=overrides, out=tmp_path / out)
        assert costed.cost_per_day.total == pytest.approx(then["cost_per_day"]["total"], rel=1e-4)
    resumed = bare.plan(study, out=folder, resume=True)
    assert [step.lower_bound for step in resumed.history[: len(then["history"])]] == [
        step["lower_bound"] for step in then["history"]
    ]
    assert resumed.cost_per_day.total <= then["cost_per_day"]["total"] * (1 + 1e-4)

"""A plan that already meets the gap is still bettered where that is cheap."""

import bare
from helpers import ROOT

BY_THE_RELEASE = 1821.96  # commit 0a4cab6; the greedy start meets the gap of 1% at 1,830.67


def test_a_first_plan_within_the_gap_does_not_end_the_search(tmp_path):
    result = bare.plan(ROOT / "scenarios" / "fault_records.toml", out=tmp_path / "run")
    assert result.status == "gap_reached"
    assert result.objective <= 1.001 * BY_THE_RELEASE

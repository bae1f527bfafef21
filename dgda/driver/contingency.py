"""What `dgda contingency` does: every single outage at peak, on a feeder as it stands or with a plan."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from pathlib import Path

from dgda.assess.contingency import ContingencyAnalysis
from dgda.driver.compiling import compile_once
from dgda.errors import InputIssue, raise_if_any
from dgda.problem.loading import plan_for, read_inputs
from dgda.result import Contingencies, Device
from dgda.timing.clock import Clock

log = logging.getLogger(__name__)


def find_contingencies(study: str, overrides: Mapping[str, object], given: Path | tuple[Device, ...]) -> Contingencies:
    issues: list[InputIssue] = []
    problem = read_inputs(study, overrides, issues)
    plan = plan_for(problem, given, issues, is_sound=not issues)
    raise_if_any(issues)
    if problem.study.switching.shared:
        log.warning("switching.shared does nothing here: each outage gets its own switching.")
    compile_once(log.info)
    return ContingencyAnalysis(problem, plan, Clock()).of_every_line()

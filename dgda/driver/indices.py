"""What `dgda reliability` does: the indices of a feeder as it stands, and with a plan."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from dgda.assess.reliability import by_topology, has_no_limits, indices, may_island, operated
from dgda.candidates import Plan
from dgda.errors import Inoperable, InputIssue, raise_if_any, refuse
from dgda.faults.checks import no_customers
from dgda.faults.records import DAYS
from dgda.problem.loading import plan_for, read_inputs, with_scenarios
from dgda.problem.problem import Problem
from dgda.result import Device, Reliability
from dgda.study.storms import StormSettings
from dgda.uncertainty.scenarios import Scenario

log = logging.getLogger(__name__)

_SILENT_S = 5


def find_indices(study: str, overrides: Mapping[str, object], given: Path | tuple[Device, ...]) -> Reliability:
    issues: list[InputIssue] = []
    problem = read_inputs(study, overrides, issues, needs_records=True)
    plan = plan_for(problem, given, issues, is_sound=not issues)
    if problem.feeder.network.has_records and not problem.customers.any():
        issues.append(no_customers(problem.feeder))
    raise_if_any(list(dict.fromkeys(issues)))
    if problem.study.storms.events:
        log.info("These indices leave out storms.events. dgda evaluate gives them with and without storms.")
        problem = replace(problem, study=problem.study.model_copy(update={"storms": StormSettings()}))
    problem, plan = replace(problem, candidates=problem.candidates.only(plan)), tuple(range(len(plan)))
    if not has_no_limits(problem, plan):
        problem = with_scenarios(problem, overrides, issues)
        raise_if_any(issues)
    elif any(row.is_grid_forming for row in problem.candidates.rows):
        problem = problem.on([Scenario.usual()])
    found = _of_plan(problem, plan)
    return replace(found, nothing_built=_of_plan(problem, ())) if plan else found


def _of_plan(problem: Problem, plan: Plan) -> Reliability:
    """Operated as planning operates it: at least cost, or with the caps enforced if that passes one."""
    chosen = list(range(len(problem.scenarios)))
    if has_no_limits(problem, plan):
        islands = may_island(problem, plan)
        chosen = [s for s, scenario in enumerate(problem.scenarios) if scenario.stage and islands(scenario.stage)]
    if not chosen:
        return indices(problem, plan, by_topology(problem, plan))
    from dgda.driver.compiling import compile_once  # numba is slow to import
    from dgda.operate.record import shed_by_bus
    from dgda.parallel.worker import Worker
    from dgda.timing.clock import Clock

    compile_once(log.info)
    worker, said_at = Worker(problem, Clock(), None), time.monotonic()
    limited = {problem.scenarios[s].stage for s in chosen if not worker.only_takes_load_off(s, plan)}
    chosen = [s for s in chosen if problem.scenarios[s].stage in limited]
    for enforced in dict.fromkeys([(), problem.all_caps]):
        shed = {}
        for s in chosen:
            try:
                shed[s] = shed_by_bus(worker.enforcing(enforced).operation(s, plan))
            except Inoperable as error:
                raise refuse("--plan", f"cannot be operated: {error}", "Move any fixed bank, or switch it.") from None
            if time.monotonic() > said_at + _SILENT_S:
                log.info("%d of %d days and stages operated", len(shed), len(chosen), extra={"progress": True})
                said_at = time.monotonic()
        found = operated(problem, plan, shed)
        reached = {"risk.max_eens_mwh_per_day": found.ens_mwh_per_yr / DAYS, "reliability.max_saidi_h": found.saidi_h}
        if not problem.measure.penalty_of([reached[cap.key] for cap in problem.caps]):
            break
    return found

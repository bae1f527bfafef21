"""What `dgda reliability` does: the indices of a feeder as it stands, and with a plan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgda.candidates import Plan, choose, read_plan
from dgda.errors import Inoperable, InputIssue, collecting, raise_if_any, refuse
from dgda.faults.checks import no_customers
from dgda.faults.indices import by_topology, has_no_limits, indices, operated
from dgda.loading import read_inputs, with_scenarios
from dgda.problem import Problem
from dgda.result import Device, Reliability


def find_indices(study: str, overrides: Mapping[str, object], given: Path | tuple[Device, ...]) -> Reliability:
    issues: list[InputIssue] = []
    problem = read_inputs(study, overrides, issues, needs_records=True)
    plan: Plan = ()
    if problem.feeder.network.has_records and not problem.customers.any():
        issues.append(no_customers(problem.feeder))
    with collecting(issues):
        is_file = isinstance(given, Path)
        plan = choose(
            problem.candidates,
            read_plan(given) if isinstance(given, Path) else given,
            str(given) if is_file else "plan",
        )
    raise_if_any(list(dict.fromkeys(issues)))
    problem = replace(problem, candidates=problem.candidates.only(plan))
    everything = tuple(range(len(plan)))
    if not has_no_limits(problem, everything):
        problem = with_scenarios(problem, overrides, issues)
        raise_if_any(issues)
    found = _of_plan(problem, everything, problem.all_caps)
    return replace(found, nothing_built=_of_plan(problem, (), ())) if plan else found


def _of_plan(problem: Problem, plan: Plan, caps: tuple[int, ...]) -> Reliability:
    """Operated as planning operates it: at least cost, or with the `caps` enforced if that passes one."""
    if not problem.scenarios:
        return indices(problem, by_topology(problem, plan))
    from dgda.operate.record import shed_by_bus  # Pyomo is slow to import
    from dgda.solve.clock import Clock
    from dgda.solve.worker import Worker

    worker, weights = Worker(problem, Clock(), None), np.array([cap.per_mwh for cap in problem.ceilings])
    for enforced in dict.fromkeys([(), caps]):
        try:
            shed = [
                shed_by_bus(problem, worker.enforcing(enforced).operate(s, plan)) for s in range(len(problem.scenarios))
            ]
        except Inoperable as error:
            raise refuse(
                "--plan", f"cannot be operated: {error}", "Move any fixed bank, or make it switched."
            ) from None
        if not (caps and problem.measure.penalty(np.array(shed) @ weights.T)):
            break
    return operated(problem, plan, shed)

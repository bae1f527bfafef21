"""SAIFI, SAIDI and the rest (IEEE 1366), from who is without supply in each stage of each fault."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dgda.arrays import Floats
from dgda.candidates import Plan
from dgda.faults.records import DAYS
from dgda.faults.stage import Stage
from dgda.faults.zones import Switchgear
from dgda.problem import Problem
from dgda.result import Fault, Group, Reliability
from dgda.study.settings import HOURS

Without = Callable[[Stage], Floats]  # by bus, the share of its load that has no supply


def has_no_limits(problem: Problem, plan: Plan) -> bool:
    """Whether all that switches can join to a substation is served, and nothing else is."""
    feeder, loaded = problem.feeder, problem.average_mw > 0
    rated = np.isfinite(feeder.rating_pu).any() or np.isfinite(feeder.source_rating_pu).any()
    worth_serving = (problem.voll_per_mwh[loaded] > problem.calendar.top_price).all()
    no_device = problem.candidates.is_line[list(plan)].all()
    return bool(no_device and worth_serving and not (rated or feeder.z_pu.any() or feeder.has_ratios))


def by_topology(problem: Problem, plan: Plan) -> Without:
    """A year counts by its share of the energy, as it does when days are operated."""
    assert problem.records
    records, rows = problem.records, [problem.candidates.rows[c] for c in plan]
    weights: dict[int, float] = {}
    for year in problem.calendar.years:
        weights[year.built_by] = weights.get(year.built_by, 0) + year.weight * year.growth
    gear = [Switchgear(records, [row for row in rows if row.year <= by]) for by in weights]
    if len(gear) == 1:
        return lambda stage: gear[0].dark(stage).astype(float)
    return lambda stage: np.average([each.dark(stage) for each in gear], axis=0, weights=list(weights.values()))


def operated(problem: Problem, plan: Plan, shed_mwh: Sequence[Floats]) -> Reliability:
    """From the energy that each bus sheds in each scenario. Part of a load counts for that share of the time."""
    daily = HOURS * problem.average_mw
    shares = np.array(shed_mwh) * problem.probabilities[:, None] / np.where(daily > 0, daily, np.inf)
    members: dict[Stage | None, list[int]] = {}
    for s, scenario in enumerate(problem.scenarios):
        members.setdefault(scenario.stage, []).append(s)
    idle, dark = (daily <= 0) & (problem.customers > 0), by_topology(problem, plan)

    def without(stage: Stage) -> Floats:
        share = shares[members[stage]].sum(axis=0) / problem.probabilities[members[stage]].sum()
        return np.where(idle, dark(stage), share) if idle.any() else share

    return indices(problem, without, DAYS * HOURS * shares[members[None]].sum(axis=0))


def indices(problem: Problem, without: Without, short_h: Floats | None = None) -> Reliability:
    """`short_h` are each bus's hours a year without supply while nothing has failed."""
    assert problem.records
    records, feeder, customers, load = problem.records, problem.feeder, problem.customers, problem.average_mw
    short_h = np.zeros(len(load)) if short_h is None else short_h
    count, hours, faults, share = np.zeros(len(load)), short_h.copy(), [], customers / customers.sum()
    for k in records.failing:
        rate = float(records.rate[k])
        hit, out = rate * records.interrupted(k), rate * sum(h * without(stage) for stage, h in records.timeline(k))
        count, hours = count + hit, hours + out
        faults.append(Fault(feeder.line_ids[k], rate, float(share @ hit), float(share @ out), float(load @ out)))

    def figures(buses: Any) -> tuple[float, float, float | None, float, float]:
        weights = customers[buses] if customers[buses].any() else np.ones(len(buses))
        saifi, saidi = (float(weights @ values[buses] / weights.sum()) for values in (count, hours))
        return (
            saifi,
            saidi,
            saidi / saifi if saifi else None,
            1 - saidi / (DAYS * HOURS),
            float(load[buses] @ hours[buses]),
        )

    def group(name: str, buses: Any) -> Group:
        return Group(*figures(buses), name, float(customers[buses].sum()), 1000 * float(load[buses].sum()))

    normal = feeder.normal
    heads = np.flatnonzero(~feeder.source & feeder.source[normal.parent]).tolist()
    return Reliability(
        *figures(np.arange(len(load))),
        shortage_mwh_per_yr=float(load @ short_h),
        feeders=tuple(group(feeder.line_ids[normal.via[b]], np.flatnonzero(normal.subtree(b))) for b in heads),
        load_points=tuple(group(feeder.bus_ids[b], [b]) for b in np.flatnonzero((load > 0) | (customers > 0)).tolist()),
        faults=tuple(sorted(faults, key=lambda fault: (-fault.saidi_h, -fault.ens_mwh_per_yr))),
    )

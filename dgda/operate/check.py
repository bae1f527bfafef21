"""An operated day checked afresh, by a nodal AC power flow that shares no code with the one that found it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from dgda.arrays import Bools, Complexes, Floats
from dgda.candidates import Plan
from dgda.faults.zones import Switchgear
from dgda.limits import MARGIN_PU
from dgda.network.feeder import Feeder
from dgda.operate.check_devices import POWER_PU, device_faults, over
from dgda.operate.schedule import Hour
from dgda.problem import Problem
from dgda.uncertainty.scenarios import Scenario

_MOST_STEPS = 300


@dataclass(frozen=True)
class DayCheck:
    voltage_error_pu: float
    loss_pu: float  # summed over the hours
    loss_error_pu: float
    repaired: int  # hours
    violations: tuple[str, ...]


@dataclass(frozen=True)
class NodalFlow:
    """By period, and then by bus or line."""

    v: Complexes
    from_end: Complexes  # the power that enters each line there
    to_end: Complexes
    supplied: Complexes  # at roots

    @property
    def loss(self) -> Floats:
        return (self.from_end + self.to_end).real.sum(axis=1)


def nodal_flow(
    feeder: Feeder, closed: Bools, held: Bools, v_set: Floats, ratio: Floats, demand: Complexes
) -> NodalFlow | None:
    """Kirchhoff's laws in bus voltages and line currents, so a line needs no impedance. `held` buses keep `v_set`."""
    count, lines = len(held), np.flatnonzero(closed)
    (a, b), own = feeder.graph.ends[lines].T, count + np.arange(len(lines))
    ones, back, fixed = np.ones(len(lines)), -1 / ratio[lines], np.flatnonzero(held)
    entries = (
        (own, a, ones),
        (own, b, back),
        (own, own, -feeder.z_pu[lines]),
        (a, own, ones * ~held[a]),
        (b, own, back * ~held[b]),
        (fixed, fixed, np.ones(len(fixed))),
    )
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    size = count + len(lines)
    try:
        solve = splu(coo_array((values.astype(complex), (rows, columns)), (size, size)).tocsc()).solve
    except RuntimeError:
        return None
    known, v = np.zeros((size, len(demand)), dtype=complex), np.ones(demand.shape, dtype=complex)
    for _ in range(_MOST_STEPS):
        known[:count] = np.where(held, v_set, -(demand / v).conj()).T
        solution = solve(known).T
        v, before = solution[:, :count], v
        if np.abs(v - before).max() < 1e-9:
            from_end, to_end = np.zeros((2, len(demand), len(closed)), dtype=complex)
            current, supplied = solution[:, count:].conj(), demand.copy()
            from_end[:, lines], to_end[:, lines] = v[:, a] * current, v[:, b] * back * current
            np.add.at(supplied.T, a, from_end[:, lines].T)
            np.add.at(supplied.T, b, to_end[:, lines].T)
            return NodalFlow(v, from_end, to_end, supplied)
    return None


def check_day(problem: Problem, scenario: Scenario, plan: Plan, hours: Sequence[Hour]) -> DayCheck:
    feeder, rows = problem.feeder, problem.candidates.rows
    plan = tuple(np.array(plan, dtype=int)[problem.in_service(scenario)[list(plan)]].tolist())
    devices = [c for c in plan if not rows[c].is_line]
    violations = list(_switching_faults(problem, scenario, plan, hours))
    violations += [fault for c in devices for fault in device_faults(problem, scenario, c, hours)]
    alike: dict[bytes, list[int]] = {}
    for h, hour in enumerate(hours):
        point = hour.point
        parts = point.closed, point.live, point.flow.forest.via < 0, point.flow.ratio
        alike.setdefault(b"".join(part.tobytes() for part in parts), []).append(h)
    sources, load = scenario.sources_up(feeder), scenario.load_pu(problem.study, feeder)
    voltage_error = loss = loss_error = 0.0
    for group in alike.values():
        points = [hours[h].point for h in group]
        live, first = points[0].live, points[0].flow
        v, shunt = np.abs([point.flow.v for point in points]), np.array([point.flow.shunt for point in points])
        output = np.array([point.output[devices] for point in points])
        demand = load[group] * [1 - point.unserved for point in points] + shunt - [p.generated for p in points]
        np.subtract.at(demand.T, [rows[c].place for c in devices], output.T)
        closed, roots = points[0].closed & live[feeder.graph.ends].any(axis=1), live & (first.forest.via < 0)
        v_set = np.where(sources, feeder.source_v_pu, v)
        flow = nodal_flow(feeder, closed, roots | ~live, v_set, first.ratio, demand)
        if flow is None or closed.sum() != live.sum() - roots.sum():
            violations += [f"hour {h + 1}: there is no radial power flow" for h in group]
            continue
        losses = flow.loss + shunt.real.sum(axis=1)
        voltage_error = max(voltage_error, float(np.abs(np.abs(flow.v) - v)[:, live].max(initial=0)))
        loss += float(losses.sum())
        loss_error += float(np.abs(losses - [point.flow.total_loss for point in points]).sum())
        for broken, ids, what in _broken(problem, flow, live, sources):
            violations += [f"hour {group[t] + 1}: {what.format(ids[k])}" for t, k in np.argwhere(broken).tolist()]
    return DayCheck(voltage_error, loss, loss_error, sum(hour.point.repaired for hour in hours), tuple(violations))


def _broken(problem: Problem, flow: NodalFlow, live: Bools, sources: Bools) -> Iterator[tuple[Bools, list[str], str]]:
    feeder, limits, v = problem.feeder, problem.study.network, np.abs(flow.v)
    buses, supplied = feeder.bus_ids, np.abs(flow.supplied)
    yield live & (v < limits.v_min_pu - MARGIN_PU), buses, "bus {} is below network.v_min_pu"
    yield live & (v > limits.v_max_pu + 2 * MARGIN_PU), buses, "bus {} is above network.v_max_pu"
    yield ~sources & (supplied > POWER_PU), buses, "power does not balance at bus {}"
    yield sources & over(supplied, feeder.source_rating_pu), buses, "substation {} is over its rating"
    yield sources & (flow.supplied.real < -POWER_PU) & (not limits.export), buses, "substation {} exports"
    carried = np.maximum(np.abs(flow.from_end), np.abs(flow.to_end))
    yield over(carried, feeder.rating_pu), feeder.line_ids, "line {} is over its rating"


def _switching_faults(problem: Problem, scenario: Scenario, plan: Plan, hours: Sequence[Hour]) -> Iterator[str]:
    feeder, exists, up = problem.feeder, problem.lines_with(plan), scenario.lines_up(problem.feeder)
    switchable = feeder.switchable & (not problem.records)
    if problem.records and (stage := scenario.stage):
        gear = Switchgear(problem.records, [problem.candidates.rows[c] for c in plan])
        up = gear.lines_up(stage) & ~gear.dead(stage)[feeder.graph.ends].any(axis=1)
        switchable = np.where(feeder.normally_closed, gear.can_open(stage).any(axis=1), gear.ready_ties(stage))
    states = np.array([feeder.normally_closed & up, *(hour.point.closed for hour in hours)])
    wrong = (states[1:] != states[0]) & ~(exists & up & switchable)
    for h, k in np.argwhere(wrong).tolist():
        yield f"hour {h + 1}: line {feeder.line_ids[k]} cannot be switched"
    if (operations := (states[1:] != states[:-1]).sum()) > problem.max_operations:
        yield f"{operations} operations are more than switching.max_operations"

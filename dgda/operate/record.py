"""One operated day, summed up, and hour by hour in engineering units when details are wanted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dgda.arrays import Bools, Complexes, Floats
from dgda.candidates import KINDS
from dgda.kernel.points import LOSS, OPERATION
from dgda.operate.ac_check import DayCheck
from dgda.operate.batteries import ledger
from dgda.operate.operation import Operation
from dgda.operate.point import Hour
from dgda.problem.problem import Problem

BUS_COLUMNS = (
    "load_kw",
    "load_kvar",
    "shed_kw",
    "curtailed_kw",
    "generator_kw",
    "generator_kvar",
    "capacitor_kvar",
    "v_pu",
    "existing_generation_kw",
    "existing_generation_kvar",
    "shunt_kw",
    "shunt_kvar",
)
BATTERY_COLUMNS = ("battery_kw", "battery_kvar", "battery_kwh")  # only in a study that offers batteries
LINE_COLUMNS = ("closed", "p_kw", "q_kvar", "loss_kw", "ratio")


@dataclass(frozen=True)
class Profile:
    """A profile holds what a report shows of one day."""

    shed_mwh: Floats  # by bus
    substation_mva: Complexes  # by hour
    peak_v_pu: Floats  # by bus; NaN where dark
    peak_closed: Bools
    peak_islanded: Bools


@dataclass(frozen=True)
class DayRecord:
    """A record holds one day's totals. Costs are in dollars."""

    operation: float
    loss: float
    reliability: float
    shed_mwh: float
    loss_mwh: float
    voltage_deviation_pu: float
    is_short: bool  # load is shed at a live bus
    buses: Floats | None = None  # by hour, bus and BUS_COLUMNS
    lines: Floats | None = None  # by hour, line and LINE_COLUMNS
    profile: Profile | None = None
    check: DayCheck | None = None
    capped: tuple[float, ...] = ()  # by cap, what it limits

    @property
    def cost(self) -> float:
        return self.operation + self.loss + self.reliability


def shed_by_bus(day: Operation) -> Floats:
    """Return the energy not served, in MWh."""
    return day.dispatcher.feeder.base_mva * (day.periods.lengths @ day.shed_pu)


def record_day(
    problem: Problem, day: Operation, check: DayCheck | None = None, with_profile: bool = False
) -> DayRecord:
    """Sum up a day. One that is to be reported needs its profile."""
    points, mva, shed_pu = day.points, problem.feeder.base_mva, day.shed_pu
    hours_mva = mva * day.periods.lengths
    costs, shed_mwh, w = (hours_mva @ points.costs).tolist(), hours_mva @ shed_pu, points.v_sqr[points.energised]
    return DayRecord(
        operation=costs[OPERATION],
        loss=costs[LOSS],
        reliability=float(problem.true_voll_per_mwh @ shed_mwh),  # without the price of any cap
        shed_mwh=float(shed_mwh.sum()),
        loss_mwh=float(hours_mva @ points.lost),
        voltage_deviation_pu=max(float(w.max(initial=1)) ** 0.5 - 1, 1 - float(w.min(initial=1)) ** 0.5),
        is_short=bool(np.count_nonzero(points.energised & (shed_pu > 1e-9))),
        profile=_profile(problem, day, shed_mwh) if with_profile else None,
        check=check,
        capped=tuple(float(cap.per_mwh @ shed_mwh) for cap in problem.caps),
    )


def with_details(record: DayRecord, problem: Problem, day: Operation) -> DayRecord:
    hours, rows, kva = day.hours(), problem.candidates.rows, problem.feeder.base_kva
    buses = np.array([_by_bus(problem, hour) for hour in hours])
    if problem.candidates.batteries:
        more = np.zeros((*buses.shape[:2], len(BATTERY_COLUMNS)))
        for c, output in zip(day.dispatcher.devices, day.points.output[day.periods.of_hour].T, strict=True):
            if storage := rows[c].storage:
                stored = ledger([storage], output.real[:, None], day.dispatcher.conditions.duty).stored
                more[:, rows[c].place] += kva * np.c_[output.real, output.imag, stored]
        buses = np.concatenate([buses, more], axis=2)
    return replace(record, buses=buses, lines=np.array([_by_line(problem, hour) for hour in hours]))


@lru_cache(maxsize=1)
def peak_hour(problem: Problem) -> int:
    return int(np.argmax((problem.calendar.mean.load * np.abs(problem.feeder.load_pu)).sum(axis=1)))


def _profile(problem: Problem, day: Operation, shed_mwh: Floats) -> Profile:
    points, of_hour = day.points, day.periods.of_hour
    peak = int(of_hour[peak_hour(problem)])
    bought = problem.feeder.base_mva * points.received.take(day.dispatcher.sources, axis=1).sum(axis=1)
    state, energised = day.states[peak], points.energised[peak]
    v_pu = np.where(energised, np.sqrt(points.v_sqr[peak]), np.nan)
    return Profile(shed_mwh, bought[of_hour], v_pu, state.closed, energised & ~state.fed)


def _by_bus(problem: Problem, hour: Hour) -> Floats:
    point, kva = hour.point, problem.feeder.base_kva
    load = hour.period.load_pu * kva
    output = {kind: np.zeros(len(load), dtype=complex) for kind in KINDS}
    for c in np.flatnonzero(point.output):
        row = problem.candidates.rows[c]
        output[row.kind][row.place] += point.output[c] * kva
    shed, curtailed = (np.maximum(sign * load.real, 0) * point.unserved for sign in (1, -1))
    devices = output["generator"].real, output["generator"].imag, output["capacitor"].imag
    made, shunt = point.generated * kva, point.flow.shunt * kva
    curtailed += problem.feeder.generation_pu.real * hour.period.level * kva - made.real
    v = np.where(point.energised, point.flow.v_pu, np.nan)
    return np.column_stack(
        [load.real, load.imag, shed, curtailed, *devices, v, made.real, made.imag, shunt.real, shunt.imag]
    )


def _by_line(problem: Problem, hour: Hour) -> Floats:
    """P and Q are what enters the line at its from-bus."""
    feeder, flow = problem.feeder, hour.point.flow
    buses = np.flatnonzero(flow.forest.via >= 0)
    lines = flow.forest.via[buses]
    entering = np.where(feeder.graph.ends[lines, 1] == buses, flow.sent[buses], -flow.received[buses])
    table = np.zeros((len(feeder.line_ids), len(LINE_COLUMNS)))
    table[:, 0], table[:, 4] = hour.point.closed, flow.ratio
    table[lines, 1:4] = np.column_stack([entering.real, entering.imag, flow.loss[buses]]) * feeder.base_kva
    return table

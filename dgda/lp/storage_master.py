"""Batteries' schedules for a day whose periods are solved one by one.

A period's cost is convex in what the batteries give. Planes under it, joined to the constraints of the
daily cycle, make a small LP that proposes the next schedule (Kelley, 1960). Those constraints are the model's
`constraint_cycle` without its binaries, written out here so that evaluating needs no Pyomo; a test holds them to it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import highspy
import numpy as np

from dgda.arrays import Bools, Floats
from dgda.candidates import Storage
from dgda.errors import SolveError
from dgda.lp.highs import quiet_highs, run_to_optimum
from dgda.model.conditions import Conditions
from dgda.model.periods import Period
from dgda.problem.problem import Duty

_CHARGE, _DISCHARGE, _STORED, _FROM_RESERVE = range(4)  # the blocks of a battery's columns, each by period


@dataclass(frozen=True)
class Schedule:
    """A schedule is by battery, for one whole unit of it."""

    p_pu: Floats  # and by period
    refill: Floats  # dollars


@dataclass(frozen=True)
class Plane:
    """A period costs at least `intercept` + `gradient` · what each battery gives, + `slopes` · the first stage."""

    period: int
    intercept: float
    gradient: Floats
    slopes: Floats


@lru_cache(maxsize=256)
def _cycle(size_pu: float, storage: Storage, hours: tuple[int, ...], duty: Duty) -> tuple[Floats, Floats, Floats]:
    """Return one battery's matrix, and the upper limits of its rows and columns. The first rows are equations."""
    count, length = len(hours), np.array(hours, dtype=float)
    one, nil, each = np.eye(count), np.zeros((count, count)), np.ones(count)
    rise = one - np.roll(one, -1, axis=1)
    matrix = np.block(
        [
            [-storage.efficiency * length * one, length / storage.efficiency * one, rise, -one],  # the energy balance
            [one, one, nil, nil],  # what is left of going one way at a time
            [np.zeros(3 * count), each],  # the reserve
        ]
    )
    limits = duty.limits(storage)
    rows = np.concatenate([0 * each, size_pu * each, [limits.in_a_day]])
    energy, pace = limits.room * each, limits.in_an_hour * length
    if duty.in_storm:  # what the whole storm takes from the reserve is no room for the cycle
        matrix = np.vstack([matrix, np.hstack([nil, nil, one, nil + duty.storm_days])])
        rows = np.concatenate([rows, energy])
    return matrix, rows, np.concatenate([size_pu * each, size_pu * each, energy, pace])


class Stores:
    """This LP holds the cycles of some batteries side by side, over periods that follow each other."""

    def __init__(self, conditions: Conditions, batteries: Sequence[int], periods: Sequence[Period]) -> None:
        problem, count = conditions.structure.problem, len(periods)
        self._highs, self._count = quiet_highs(), count
        self._highs.setOptionValue("presolve", "off")
        # Dollars in the LP, so that a cap's price on shedding does not put its entries out of scale.
        self._unit = problem.feeder.base_mva * max(float(problem.voll_per_mwh.max()) / 1000, 1)
        per_pu = problem.feeder.base_mva * conditions.cycle_data(periods)["refill_per_mwh"][0]
        columns = np.arange(len(batteries) * 4 * count).reshape(len(batteries), 4, count)
        self._charge, self._discharge = columns[:, _CHARGE], columns[:, _DISCHARGE]
        self._refill, self._sizes = np.zeros(columns.shape), np.zeros(self._charge.shape)
        for b, c in enumerate(batteries):
            row, works = problem.candidates.rows[c], float(conditions.available[c])
            assert row.storage
            hours = tuple(len(period.hours) for period in periods)
            matrix, row_high, high = _cycle(row.size_pu, row.storage, hours, conditions.duty)
            self._refill[b, _FROM_RESERVE], self._sizes[b] = per_pu / row.storage.efficiency, works * row.size_pu
            self._highs.addVars(len(high), 0 * high, works * high)
            row_low = np.where(np.arange(len(matrix)) < count, 0, -np.inf)
            self._add_rows(row_low, row_high, np.broadcast_to(columns[b].ravel(), matrix.shape), matrix)
        self._highs.addVars(count, np.zeros(count), np.zeros(count))
        self._own_rows, self._period_costs = self._highs.getNumRow(), columns.size + np.arange(count)

    def _add_rows(self, low: Floats, high: Floats, columns: np.ndarray, factors: Floats) -> None:
        """`columns` and `factors` are by row and entry."""
        present = factors != 0
        counts = present.sum(axis=1)
        self._highs.addRows(
            len(low), low, high, counts.sum(), counts.cumsum() - counts, columns[present], factors[present]
        )

    def _run(self) -> Floats | None:
        if run_to_optimum(self._highs) != highspy.HighsModelStatus.kOptimal:
            return None
        return np.array(self._highs.getSolution().col_value)

    def _both_ways(self, values: Floats) -> Bools:
        return np.minimum(values[self._charge], values[self._discharge]) > 1e-7

    def _schedule(self, values: Floats) -> Schedule:
        refill = self._refill * values[: self._refill.size].reshape(self._refill.shape)
        return Schedule(values[self._discharge] - values[self._charge], refill.sum(axis=(1, 2)))

    def _set_costs(self, cost: Floats) -> None:
        self._highs.changeColsCost(len(cost), np.arange(len(cost)), cost)

    def cheapest(self, gradients: Floats, one_way: bool = False) -> tuple[Floats, Schedule]:
        """Return each battery's least cost if its P costs `gradients`, by battery and period, and that schedule."""
        cost = np.append(self._refill, np.zeros(self._count))
        cost[self._discharge], cost[self._charge] = gradients, -gradients
        self._set_costs(cost / self._unit)
        values = self._run()
        if one_way and values is not None and self._both_ways(values).any():
            values = self._run_with_binaries()
        if values is None:
            raise SolveError("HiGHS found no schedule for the batteries")
        schedule = self._schedule(values)
        return (gradients * schedule.p_pu).sum(axis=1) + schedule.refill, schedule

    def _run_with_binaries(self) -> Floats | None:
        """Solve once with a binary for each battery and period that says whether it charges."""
        highs, sizes, ones = self._highs, self._sizes.ravel(), np.ones(self._sizes.size)
        binaries, rows = highs.getNumCol() + np.arange(len(ones)), highs.getNumRow() + np.arange(2 * len(ones))
        highs.addVars(len(ones), 0 * ones, ones)
        highs.changeColsIntegrality(len(ones), binaries, ones.astype(np.uint8))
        self._add_rows(-np.inf * ones, 0 * ones, np.c_[self._charge.ravel(), binaries], np.c_[ones, -sizes])
        self._add_rows(-np.inf * ones, sizes, np.c_[self._discharge.ravel(), binaries], np.c_[ones, sizes])
        values = self._run()
        highs.deleteRows(len(rows), rows)
        highs.deleteCols(len(binaries), binaries)
        return values

    def _run_one_way(self) -> Floats | None:
        """Hold each battery that goes both ways to the stronger of them, which is far quicker than branching."""
        for way in (self._charge, self._discharge):
            self._highs.changeColsBounds(way.size, way.ravel(), np.zeros(way.size), self._sizes.ravel())
        values = self._run()
        while values is not None and (both := self._both_ways(values)).any():
            weaker = np.where(values[self._charge] > values[self._discharge], self._discharge, self._charge)[both]
            self._highs.changeColsBounds(len(weaker), weaker, np.zeros(len(weaker)), np.zeros(len(weaker)))
            values, before = self._run(), both
            if values is not None and (self._both_ways(values) == before).all():
                break
        return values

    def settle(
        self,
        planes_at: Callable[[Sequence[int], Floats], Sequence[Plane]],
        built: Floats,
        schedule: Schedule,
        tolerances: tuple[float, float],
        rounds: int,
        one_way: bool = False,
    ) -> tuple[Schedule, list[Plane], Floats]:
        """Return the best schedule found, all planes, and weights under which the planes prove nearly its cost.

        `planes_at` takes some periods, and the P of each battery in all. Its planes hold at the first stage `built`.
        Many batteries close in slowly, so the tolerance doubles each round, from the first to the second.
        """
        highs, count = self._highs, self._count
        highs.changeColsBounds(count, self._period_costs, np.full(count, -np.inf), np.full(count, np.inf))
        self._set_costs(np.append(self._refill * built[:, None, None] / self._unit, np.ones(count)))
        planes: list[Plane] = []
        best, least, costs, before = schedule, np.inf, np.zeros(count), np.full(self._sizes.shape, np.inf)
        columns = np.concatenate([self._charge, self._discharge, self._period_costs[None]]).T  # by period
        for done in range(rounds):
            given = schedule.p_pu * built[:, None]
            if moved := np.flatnonzero((np.abs(given - before) > 1e-9).any(axis=0)).tolist():
                new, before = planes_at(moved, given), given
                planes += new
                intercepts, gradients = np.array([p.intercept for p in new]), np.array([p.gradient for p in new])
                costs[moved] = intercepts + (gradients * given.T[moved]).sum(axis=1)
                factors = np.c_[gradients * built / self._unit, -gradients * built / self._unit, np.ones(len(new))]
                self._add_rows(intercepts / self._unit, np.full(len(new), np.inf), columns[moved], factors)
            if (total := costs.sum() + schedule.refill @ built) < least:
                best, least, size = schedule, total, np.abs(costs).sum()
            if (values := self._run_one_way() if one_way else self._run()) is None:
                return best, planes, np.ones(len(planes))  # any weights are valid
            schedule = self._schedule(values)
            if least - highs.getObjectiveValue() * self._unit <= min(tolerances[0] * 2**done, tolerances[1]) * size:
                break
        return best, planes, np.maximum(highs.getSolution().row_dual[self._own_rows :], 0)

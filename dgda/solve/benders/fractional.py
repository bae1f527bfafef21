"""The master with fractional investments, as an LP that keeps its basis while cuts come and go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np
from scipy.sparse import csr_array

from dgda.arrays import Floats, Ints
from dgda.errors import SolveError
from dgda.lp.compile import CompiledModel
from dgda.lp.highs import quiet_highs, run_to_optimum
from dgda.solve import tuning
from dgda.solve.benders.master import master_model
from dgda.solve.state import Run

_TOLERANCE = 1e-7  # HiGHS's, by which a row may be broken


@dataclass(frozen=True)
class Fractional:
    """The master's optimum with fractional investments, and its duals."""

    bound: float
    built: Floats
    weights: Floats  # of the cuts on the recourse cost, by pass and group
    reduced_costs: Floats  # moving a candidate off its limit by 1 raises the bound by at least this much


class FractionalMaster:
    """This LP is compiled from the Pyomo master with no cuts. It holds those that bind, and finds the optimum of all.

    While it is in use, the run's cuts may only be added to.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._pools = run, list(run.cuts.pools.values())
        self._compile()

    def solve(self, fixed: Sequence[int] = ()) -> Fractional:
        """Solve with every cut that the run has. With any candidates `fixed` at 1, it proves nothing."""
        if self._compiled_with != self._other_cuts():
            self._compile()
        highs, low = self._highs, self._run.problem.candidates.vector(tuple(fixed))
        highs.changeColsBounds(len(low), self._build, low, np.ones(len(low)))
        wanted = [
            (k, at, group)
            for k, pool in enumerate(self._pools)
            for at, group in np.ndindex(pool.intercepts.shape)
            if at >= self._passes[k]
        ]
        self._passes[:] = [len(pool.intercepts) for pool in self._pools]
        while True:
            self._add(np.array(wanted, dtype=int).reshape(-1, 3))
            if not (wanted := self._broken(values := self._optimum())):
                break
        solution, weights = highs.getSolution(), np.zeros(self._pools[0].intercepts.shape)
        duals, (pool, at, group) = np.array(solution.row_dual)[self._own_rows :], self._held.T
        weights[at[pool == 0], group[pool == 0]] = duals[pool == 0]
        reduced_costs = np.array(solution.col_dual)[self._build]
        found = Fractional(highs.getObjectiveValue(), values[self._build].clip(0, 1), weights, reduced_costs)
        self._drop_idle_cuts()
        return found

    def _other_cuts(self) -> tuple[int, int]:
        """Count the cuts on CVaR and on the N-1 criterion, which are part of the Pyomo model."""
        return len(self._run.cuts.tails), len(self._run.cuts.shortfalls.intercepts)

    def _compile(self) -> None:
        self._compiled_with: tuple[int, int] = self._other_cuts()
        problem, none = self._run.problem, [np.zeros(pool.intercepts.shape, dtype=bool) for pool in self._pools]
        m = master_model(self._run.cuts, none, np.ones(len(problem.candidates), bool), problem.measure.allowances)
        m.cones = []
        model, highs = CompiledModel(m), quiet_highs()
        numbers = model.numbers({})
        highs.addVars(model.width, numbers.column_low, numbers.column_high)
        highs.changeColsCost(model.width, np.arange(model.width), numbers.cost)
        highs.changeObjectiveOffset(numbers.offset)
        self._highs, self._own_rows, self._width = highs, len(numbers.row_low), model.width
        rows = len(numbers.row_low), numbers.row_low, numbers.row_high
        highs.addRows(*rows, len(numbers.values), model.starts[:-1], model.indices, numbers.values)
        self._build = model.columns["build"]
        self._recourse = model.columns["recourse_cost"].reshape(len(self._pools), -1)
        self._held = np.zeros((0, 3), dtype=int)  # by further row: its cut's pool, pass and group
        self._idle = np.zeros(0, dtype=int)  # and for how many solves it has been slack
        self._passes: list[int] = [0] * len(self._pools)  # that have been held at some time

    def _add(self, wanted: Ints) -> None:
        rows, low = np.zeros((len(wanted), self._width)), np.zeros(len(wanted))
        for row, (k, at, group) in enumerate(wanted.tolist()):
            rows[row, self._build], rows[row, self._recourse[k, group]] = -self._pools[k].slopes[at, group], 1
            low[row] = self._pools[k].intercepts[at, group]
        matrix = csr_array(rows * (np.abs(rows) > 1e-9))  # HiGHS drops smaller entries itself
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        if self._highs.addRows(len(low), low, np.full(len(low), np.inf), *entries) == highspy.HighsStatus.kError:
            raise SolveError("HiGHS refused the master's cuts; check the study for extreme values")
        self._held, self._idle = np.vstack([self._held, wanted]), np.pad(self._idle, (0, len(wanted)))

    def _optimum(self) -> Floats:
        if (status := run_to_optimum(self._highs)) != highspy.HighsModelStatus.kOptimal:
            raise SolveError(f"HiGHS stopped with: {self._highs.modelStatusToString(status)}")
        return np.array(self._highs.getSolution().col_value)

    def _broken(self, values: Floats) -> list[tuple[int, int, int]]:
        """Return each group's highest cut at a solution, if it is broken and not held."""
        held, found = set(map(tuple, self._held.tolist())), []
        for k, pool in enumerate(self._pools):
            excess = pool.intercepts + pool.slopes @ values[self._build] - values[self._recourse[k]]
            found += [(k, at, g) for g, at in enumerate(excess.argmax(axis=0).tolist()) if excess[at, g] > _TOLERANCE]
        return [cut for cut in found if cut not in held]

    def _drop_idle_cuts(self) -> None:
        """Drop the cuts that have long been slack. Each group keeps one, so that the LP stays bounded."""
        basic = highspy.HighsBasisStatus.kBasic
        is_slack = np.array([status == basic for status in self._highs.getBasis().row_status[self._own_rows :]])
        self._idle = np.where(is_slack, self._idle + 1, 0)
        is_last = self._held[:, 1] == np.array(self._passes)[self._held[:, 0]] - 1
        is_dropped = (self._idle > tuning.IDLE_SOLVES) & ~is_last
        self._highs.deleteRows(int(is_dropped.sum()), self._own_rows + np.flatnonzero(is_dropped))
        self._held, self._idle = self._held[~is_dropped], self._idle[~is_dropped]

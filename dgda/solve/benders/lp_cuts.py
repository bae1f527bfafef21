"""Cuts from the recourse with fractional switches, which is a linear program for each period."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dgda.arrays import Complexes, Floats
from dgda.candidates import Plan
from dgda.errors import Inoperable, SolveError
from dgda.lp.outer_approximation import Program, Solution, Start
from dgda.lp.storage_master import Schedule
from dgda.model.build import relaxed_model, typical_data
from dgda.model.cones import EXACT, FAIR, ROUGH, Precision
from dgda.model.periods import Day, Period
from dgda.model.structure import Data
from dgda.operate.evaluator import Bunch
from dgda.parallel.worker import Worker
from dgda.solve import tuning
from dgda.solve.benders.battery_cuts import cut_with_batteries
from dgda.solve.benders.bunching import Cells, cells_of, price_nodes
from dgda.solve.benders.dual_bounds import DualBounds, perturbed, shared_cuts
from dgda.solve.cut import Cut


@dataclass(frozen=True)
class Refinement:
    """A refinement level says how finely a cut is taken."""

    precision: Precision
    grouping: Callable[[Day], list[Period]]  # for a scenario on its own
    load_spread: float  # for a bunch


CRUDE, USUAL, FINE, FINEST = range(-1, 3)
LEVELS = {
    CRUDE: Refinement(Precision(2e-2, 2e-2), Day.blocks, 0.12),
    USUAL: Refinement(ROUGH, Day.blocks, 0.12),
    FINE: Refinement(Precision(5e-4, 1e-3), Day.distinct, 0.03),
    FINEST: Refinement(EXACT, Day.distinct, 0.01),
}


class LpCuts:
    """This part of a worker holds the one LP that all scenarios share, and the last basis of each of their periods.

    Each answer depends on its own scenario's history alone, so it is the same on any rank.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker, self._candidates = worker, worker.problem.candidates
        self.lp = Program(relaxed_model(worker.structure))
        typical = perturbed(self._candidates.inside(), self._candidates)
        self.lp.prime(typical_data(worker.structure) | {"build": typical}, ROUGH)
        self._starts: dict[object, tuple[Floats, list[Start]]] = {}  # each with the first stage that it was left at
        self._battery_schedules: dict[tuple[object, ...], Schedule] = {}

    def _own_starts(self, key: object, built: Floats, has_nearer: bool) -> list[Start]:
        """Return the starts that the last solves of some periods left, to be renewed in place.

        There are none if the first stage has moved far, and the caller `has_nearer`: another period at this one.
        """
        before, starts = self._starts.get(key, (built, []))
        if has_nearer and np.abs(built - before).sum() > tuning.NEAR_FIRST_STAGE:
            starts = []
        self._starts[key] = built, starts
        return starts

    def _of_periods(self, s: int, periods: Sequence[Period], built: Floats, level: Refinement) -> Cut:
        data = [self._worker.conditions(s).data([period]) for period in periods]
        try:
            return self._cut("relaxed", s, periods, data, built, level.precision)
        except Inoperable:
            raise SolveError("the relaxation has no solution") from None

    def of_bunch(self, bunch: Bunch, built: Floats, refinement: int) -> list[Cut]:
        """Return a cut for each scenario that touches the relaxation at `built`, from a few LPs that all share."""
        level = LEVELS[refinement]
        if len(bunch) == 1:
            return [self._of_periods(bunch[0], level.grouping(self._worker.mean_day(bunch)), built, level)]
        problem, built = self._worker.problem, perturbed(built, self._candidates)
        return self._shared(bunch, cells_of(problem, bunch, price_nodes(problem, bunch, built)[0], built), built, level)

    def at_negative_prices(self, bunch: Bunch, built: Floats) -> list[Cut]:
        """Return such cuts on the cost of only those hours whose price is negative. The study has no batteries."""
        problem, level = self._worker.problem, LEVELS[USUAL]
        prices = np.ravel([problem.scenarios[s].price_per_mwh(problem.study) for s in bunch])
        if not len(negative := prices[prices < 0]):
            return [Cut(0.0, np.zeros(len(built)))] * len(bunch)
        if len(bunch) == 1:
            periods = [period for period in level.grouping(self._worker.mean_day(bunch)) if period.price_per_mwh < 0]
            return [self._of_periods(bunch[0], periods, built, level)]
        # The node at 0 takes all other hours, and is left out.
        nodes, built = np.unique([negative.min(), negative.max(), 0]), perturbed(built, self._candidates)
        cells = (each for each in cells_of(problem, bunch, nodes, built) if each.price_per_mwh < 0)
        return self._shared(bunch, cells, built, level)

    def _shared(self, bunch: Bunch, by_price: Iterable[Cells], built: Floats, level: Refinement) -> list[Cut]:
        costs, slopes, last = np.zeros(len(bunch)), np.zeros((len(bunch), len(built))), None
        for cells in by_price:
            self._worker.clock.check()
            bounds = DualBounds(self.lp, self._worker.conditions(bunch[0]), cells, built)
            starts = self._own_starts((bunch[0], cells.price_per_mwh, level.load_spread), built, last is not None)
            more_costs, more_slopes = shared_cuts(bounds, len(bunch), level.load_spread, level.precision, starts, last)
            costs += more_costs
            slopes += more_slopes
            last = starts[-1]
        return list(map(Cut, (costs - slopes @ built).tolist(), slopes))

    def near(self, bunch: Bunch, of_plan: Plan, plan: Plan) -> Cut:
        """Return the cost and subgradient of `plan` in the switch states of `of_plan`. It is a guide, not a bound."""
        periods, conditions = self._worker.mean_day(bunch).aggregated(), self._worker.conditions(bunch[0])
        data = [
            conditions.data([period]) | {"must_close": closed, "may_close": closed}
            for period, closed in zip(periods, self._worker.switch_states(bunch, of_plan), strict=True)
        ]
        return self._cut("held", bunch[0], periods, data, self._candidates.vector(plan), FAIR)

    def relaxed_flows(self, s: int, plan: Plan) -> Complexes:
        """Return the flows under fractional switching, by line and block, scaled to a voltage of 1."""
        built, flows, start = {"build": self._candidates.vector(plan)}, [], None
        for period in self._worker.mean_day([s]).blocks():
            solution = self.lp.solve(self._worker.conditions(s).data([period]) | built, FAIR, start)
            if solution is None:
                raise SolveError("the relaxation has no solution")
            p, q, w = (
                solution.values[self.lp.model.columns[name]] for name in ("p_flow_pu", "q_flow_pu", "mid_v_sqr_pu")
            )
            flows.append((p + 1j * q) / np.maximum(w, 1e-3))
            start = solution.start
        return np.array(flows, dtype=complex).T

    def _cut(
        self, purpose: str, s: int, periods: Sequence[Period], data: Sequence[Data], built: Floats, precision: Precision
    ) -> Cut:
        """Sum the periods' LPs into one cut. It raises `Inoperable` if one has no solution."""
        built, start = perturbed(built, self._candidates), None

        def solve(t: int, more: Data) -> Solution:
            nonlocal start
            self._worker.clock.check()
            own = self._own_starts((purpose, s, periods[t].hours), built, start is not None)
            start = own[0] if own else start
            if (solution := self.lp.solve(data[t] | more | {"build": built}, precision, start)) is None:
                raise Inoperable
            start = solution.start
            own[:] = [start]
            return solution

        if self._candidates.batteries:
            rows, key = self.lp.model.rows["on_target"], (purpose, s, *(period.hours for period in periods))
            conditions, first = self._worker.conditions(s), self._battery_schedules.get(key)
            cut, self._battery_schedules[key] = cut_with_batteries(
                solve, rows, conditions, periods, built, first, precision.overload / 4
            )
            return cut
        solutions = [solve(t, {}) for t in np.argsort([abs(each.load_pu).sum() for each in periods]).tolist()]
        slopes = sum((solution.slopes for solution in solutions), np.zeros(len(built)))
        return Cut(sum(solution.cost for solution in solutions) - float((slopes * built).sum()), slopes)

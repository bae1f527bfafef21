"""What a rank does for one scenario. Each answer depends on that scenario's own history alone."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dgda.arrays import Bools, Complexes, Floats
from dgda.candidates import Plan
from dgda.errors import SolveError
from dgda.model.build import dispatch_model, relaxed_model, typical_data, typical_dispatch_data
from dgda.model.cones import EXACT, FAIR, ROUGH, Precision
from dgda.model.data import Conditions, Data, Structure
from dgda.model.periods import Day, Period
from dgda.model.program import Program, Start
from dgda.operate.dispatch import Dispatcher
from dgda.operate.record import DayRecord, record_day
from dgda.operate.schedule import Hour, operate_day
from dgda.problem import Problem
from dgda.solve.clock import Clock

Hints = Mapping[int, Sequence[Bools]]  # switch states worth a try, by scenario
Grouping = Callable[[Day], list[Period]]

# At exactly zero a device's slope is not unique; a sliver of it shows what it would really do.
_SLIVER = 1e-4


@dataclass(frozen=True)
class Cut:
    """A scenario's running cost is at least `intercept + slopes · build`."""

    intercept: float
    slopes: Floats

    def at(self, built: Floats) -> float:
        return float(self.intercept + (self.slopes * built).sum())


class Worker:
    def __init__(self, problem: Problem, clock: Clock, comm: Any) -> None:
        self.problem, self.clock, self.comm = problem, clock, comm
        self.structure = Structure(problem)
        self.own: list[int] = []
        self.kept: dict[str, Any] = {}  # what a method holds on this rank between calls
        self.spent_s: dict[int, float] = {}  # by scenario, in the present call
        self._conditions: dict[int, Conditions] = {}
        self._starts: dict[tuple[str, int, tuple[int, ...]], Start] = {}
        self._switches: dict[tuple[Plan, int], list[Bools]] = {}

    @cached_property
    def _relaxed(self) -> Program:
        program = Program(relaxed_model(self.structure))
        program.prime(typical_data(self.structure) | {"build": self.problem.candidates.inside()}, ROUGH)
        return program

    @cached_property
    def _dispatch(self) -> Program:
        program = Program(dispatch_model(self.structure))
        program.prime(typical_dispatch_data(self.structure), ROUGH)
        return program

    @contextmanager
    def on(self, s: int) -> Iterator[None]:
        """Work on one scenario: timed, and named in any error."""
        self.clock.check()
        began = time.monotonic()
        try:
            yield
        except Exception as error:
            error.add_note(f"(in scenario {self.problem.scenarios[s].name})")
            raise
        self.spent_s[s] = self.spent_s.get(s, 0) + time.monotonic() - began

    def _scenario(self, s: int) -> tuple[Conditions, Day]:
        scenario = self.problem.scenarios[s]
        if s not in self._conditions:
            self._conditions[s] = Conditions(self.structure, scenario)
        return self._conditions[s], Day(self.problem, scenario)

    def relax(self, s: int, built: Floats, precision: Precision = ROUGH, grouping: Grouping = Day.blocks) -> Cut:
        """A cut that holds for every plan, from fractional switching at the first stage `built`."""
        conditions, day = self._scenario(s)
        periods = grouping(day)
        cut = self._cut("relaxed", s, periods, [conditions.data([period]) for period in periods], built, precision)
        if cut is None:
            raise SolveError("the relaxation has no solution")
        return cut

    def estimate(self, s: int, plan: Plan) -> float:
        """A quick running cost with radial switching, whose switch states are kept for `hold_switches`."""
        conditions, day = self._scenario(s)
        periods = day.sketch()
        hours = operate_day(Dispatcher(self._dispatch, conditions, plan, FAIR, self.clock.check), periods)
        self._switches[plan, s] = [hours[period.hours[0]].point.closed for period in periods]
        return sum(hour.point.cost for hour in hours)

    def hold_switches(self, s: int, of_plan: Plan, plan: Plan) -> Cut | None:
        """Cost and slopes of `plan` with the switch states found for `of_plan`. A guide, not a bound."""
        if (of_plan, s) not in self._switches:
            self.estimate(s, of_plan)
        conditions, day = self._scenario(s)
        periods = day.sketch()
        data = [
            conditions.data([period]) | {"must_close": closed, "may_close": closed}
            for period, closed in zip(periods, self._switches[of_plan, s], strict=True)
        ]
        return self._cut("held", s, periods, data, self.problem.candidates.vector(plan), FAIR)

    def relaxed_flows(self, s: int, plan: Plan) -> Complexes:
        """By line and block, the flows under fractional switching, scaled to a voltage of 1."""
        conditions, day = self._scenario(s)
        built, flows, start = {"build": self.problem.candidates.vector(plan)}, [], None
        for period in day.blocks():
            start = self._starts.get(("relaxed", s, period.hours), start)
            solution = self._relaxed.solve(conditions.data([period]) | built, FAIR, start)
            if solution is None:
                raise SolveError("the relaxation has no solution")
            p, q, w = (
                solution.values[self._relaxed.model.columns[name]]
                for name in ("p_flow_pu", "q_flow_pu", "mid_v_sqr_pu")
            )
            flows.append((p + 1j * q) / np.maximum(w, 1e-3))
            start = solution.start
        return np.array(flows, dtype=complex).T

    def operate(self, s: int, plan: Plan, hints: Sequence[Bools] = ()) -> list[Hour]:
        conditions, day = self._scenario(s)
        return operate_day(Dispatcher(self._dispatch, conditions, plan, EXACT, self.clock.check), day.distinct(), hints)

    def cost(self, s: int, plan: Plan, hints: Hints, details: bool) -> DayRecord:
        return record_day(self.problem, self.operate(s, plan, hints.get(s, ())), details)

    def _cut(
        self, purpose: str, s: int, periods: Sequence[Period], data: Sequence[Data], built: Floats, precision: Precision
    ) -> Cut | None:
        built = np.where(self.problem.candidates.is_line, built, np.maximum(built, _SLIVER))
        cost, slopes, start = 0.0, np.zeros(len(built)), None
        for period, numbers in zip(periods, data, strict=True):
            self.clock.check()
            key = purpose, s, period.hours
            start = self._starts.get(key) or self._starts.get(("relaxed", s, period.hours), start)
            solution = self._relaxed.solve(numbers | {"build": built}, precision, start)
            if solution is None:
                return None
            start = self._starts[key] = solution.start
            cost, slopes = cost + solution.cost, slopes + solution.slopes
        return Cut(cost - float((slopes * built).sum()), slopes)

"""What a rank does for one scenario or family. Each answer depends on that one's own history alone."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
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
from dgda.operate.check import check_day
from dgda.operate.dispatch import Dispatcher
from dgda.operate.record import DayRecord, profile_day, record_day
from dgda.operate.schedule import Hour, operate_day
from dgda.operate.shared import States, follow
from dgda.problem import Problem
from dgda.solve.clock import Clock
from dgda.solve.duals import Pricer, shared_cuts, with_slivers
from dgda.solve.families import cells_of, mean_scenario, price_nodes
from dgda.study.settings import HOURS

Hints = Mapping[int, Sequence[Bools]]  # switch states worth a try, by scenario
Family = Sequence[int]  # scenarios with the same outages


@dataclass(frozen=True)
class Grade:
    """How finely a cut is taken."""

    precision: Precision
    grouping: Callable[[Day], list[Period]]  # for a scenario on its own
    load_spread: float  # for a family


CRUDE = -1
GRADES = {
    CRUDE: Grade(Precision(2e-2, 2e-2), Day.blocks, 0.12),
    0: Grade(ROUGH, Day.blocks, 0.12),
    1: Grade(Precision(5e-4, 1e-3), Day.distinct, 0.03),
    2: Grade(EXACT, Day.distinct, 0.01),
}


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
        self.own: list[int] = []  # the scenarios that this rank costs
        self.own_families: dict[int, Family] = {}
        self.trees: dict[Any, Any] = {}
        self.kept: dict[str, Any] = {}  # what a method holds on this rank between calls
        self.spent_s: dict[int, float] = {}  # by scenario, in the present call
        self.schedules: dict[Plan, Sequence[Bools]] = {}  # by hour, if all scenarios share one
        self._conditions: dict[object, Conditions] = {}
        self._shared_starts: dict[tuple[int, float, float], list[Start]] = {}
        self._starts: dict[tuple[str, int, tuple[int, ...]], Start] = {}
        self._guesses: dict[Plan, Bools] = {}
        self._switches: dict[tuple[Plan, int], list[Bools]] = {}

    @cached_property
    def relaxed(self) -> Program:
        program, candidates = Program(relaxed_model(self.structure)), self.problem.candidates
        program.prime(
            typical_data(self.structure) | {"build": with_slivers(candidates.inside(), candidates.is_line)}, ROUGH
        )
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

    def conditions(self, s: int) -> Conditions:
        scenario = self.problem.scenarios[s]
        if scenario.outages not in self._conditions:
            self._conditions[scenario.outages] = Conditions(self.structure, scenario)
        return self._conditions[scenario.outages]

    def _scenario(self, *family: int) -> tuple[Conditions, Day]:
        return self.conditions(family[0]), Day(self.problem, mean_scenario(self.problem, family))

    def relax(self, s: int, built: Floats, grade: Grade = GRADES[0]) -> Cut:
        """A cut that holds for every plan, from fractional switching at the first stage `built`."""
        conditions, day = self._scenario(s)
        periods = grade.grouping(day)
        data = [conditions.data([period]) for period in periods]
        cut = self._cut("relaxed", s, periods, data, built, grade.precision)
        if cut is None:
            raise SolveError("the relaxation has no solution")
        return cut

    def relax_family(self, family: Family, built: Floats, grades: Mapping[int, int]) -> list[Cut] | None:
        """The same for each scenario of a family. `grades` go by its first scenario; one that has none is skipped."""
        if family[0] not in grades:
            return None
        grade, problem = GRADES[grades[family[0]]], self.problem
        if len(family) == 1:
            return [self.relax(family[0], built, grade)]
        built = with_slivers(built, problem.candidates.is_line)
        costs, slopes, last = np.zeros(len(family)), np.zeros((len(family), len(built))), None
        for cells in cells_of(problem, family, price_nodes(problem, family, built)[0]):
            self.clock.check()
            pricer = Pricer(self.relaxed, self.conditions(family[0]), cells, built)
            starts = self._shared_starts.setdefault((family[0], cells.price_per_mwh, grade.load_spread), [])
            more = shared_cuts(pricer, len(family), grade.load_spread, grade.precision, starts, last)
            costs, slopes, last = costs + more[0], slopes + more[1], starts[-1]
        return list(map(Cut, (costs - slopes @ built).tolist(), slopes))

    def estimate(self, family: Family, plan: Plan) -> float:
        return sum(hour.point.cost for hour in self.sketch(family, plan))

    def sketch(self, family: Family, plan: Plan, schedule: Sequence[Bools] = ()) -> list[Hour]:
        """The mean day in a few periods with radial switching, whose states are kept for `hold_switches`."""
        conditions, day = self._scenario(*family)
        periods = day.sketch()
        dispatcher = Dispatcher(self._dispatch, conditions, plan, FAIR, self.clock.check)
        hours = follow(dispatcher, periods, schedule) if schedule else self._operated(dispatcher, plan, periods)
        self._switches[plan, family[0]] = [hours[period.hours[0]].point.closed for period in periods]
        return hours

    def sketch_like(self, family: Family, of_plan: Plan, plan: Plan) -> list[Hour]:
        """With the switch states found for `of_plan`, as long as they keep the same buses live."""
        if (of_plan, family[0]) not in self._switches:
            self.sketch(family, of_plan)
        (conditions, day), hours = self._scenario(*family), []
        theirs, ours = (Dispatcher(self._dispatch, conditions, p, FAIR, self.clock.check) for p in (of_plan, plan))
        for period, closed in zip(day.sketch(), self._switches[of_plan, family[0]], strict=True):
            if (theirs.live(closed) != ours.live(closed)).any() or not (point := ours.point(closed, period)):
                return self.sketch(family, plan)
            hours += [Hour(period, point)] * len(period.hours)
        return hours

    def hold_switches(self, family: Family, of_plan: Plan, plan: Plan) -> Cut | None:
        """Cost and slopes of `plan` with the switch states found for `of_plan`. A guide, not a bound."""
        if (of_plan, s := family[0]) not in self._switches:
            self.estimate(family, of_plan)
        conditions, day = self._scenario(*family)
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
            solution = self.relaxed.solve(conditions.data([period]) | built, FAIR, start)
            if solution is None:
                raise SolveError("the relaxation has no solution")
            p, q, w = (
                solution.values[self.relaxed.model.columns[name]] for name in ("p_flow_pu", "q_flow_pu", "mid_v_sqr_pu")
            )
            flows.append((p + 1j * q) / np.maximum(w, 1e-3))
            start = solution.start
        return np.array(flows, dtype=complex).T

    def operate(self, s: int, plan: Plan, hints: Sequence[Bools] = ()) -> list[Hour]:
        conditions, day = self._scenario(s)
        dispatcher = Dispatcher(self._dispatch, conditions, plan, EXACT, self.clock.check)
        return self._operated(dispatcher, plan, day.distinct(), hints)

    def _operated(
        self, dispatcher: Dispatcher, plan: Plan, periods: Sequence[Period], hints: Sequence[Bools] = ()
    ) -> list[Hour]:
        if not self.problem.study.switching.shared:
            return operate_day(dispatcher, periods, hints)
        if plan in self.schedules:
            return follow(dispatcher, periods, self.schedules[plan])
        ties = tuple(c for c in plan if self.problem.candidates.is_line[c])
        if ties not in self._guesses:
            self._guesses[ties] = States(self.problem, ties).likeliest()
        try:
            return follow(dispatcher, periods, [self._guesses[ties]] * HOURS)
        except SolveError:
            return follow(dispatcher, periods, [self.problem.feeder.normally_closed] * HOURS)

    def keep_schedules(self, schedules: Mapping[Plan, Sequence[Bools]]) -> None:
        self.schedules |= schedules

    def cost_and_shed(self, s: int, plan: Plan) -> tuple[float, float]:
        day = record_day(self.problem, self.operate(s, plan), False)
        return day.cost, day.shed_mwh

    def cost(self, s: int, plan: Plan, hints: Hints, details: bool) -> DayRecord:
        problem, hours = self.problem, self.operate(s, plan, hints.get(s, ()))
        return replace(
            record_day(problem, hours, details),
            profile=profile_day(problem, hours, self.conditions(s).sources_up),
            check=check_day(problem, problem.scenarios[s], plan, hours),
        )

    def _cut(
        self, purpose: str, s: int, periods: Sequence[Period], data: Sequence[Data], built: Floats, precision: Precision
    ) -> Cut | None:
        built = with_slivers(built, self.problem.candidates.is_line)
        cost, slopes, start = 0.0, np.zeros(len(built)), None
        for period, numbers in zip(periods, data, strict=True):
            self.clock.check()
            key = purpose, s, period.hours
            start = self._starts.get(key) or self._starts.get(("relaxed", s, period.hours), start)
            solution = self.relaxed.solve(numbers | {"build": built}, precision, start)
            if solution is None:
                return None
            start = self._starts[key] = solution.start
            cost, slopes = cost + solution.cost, slopes + solution.slopes
        return Cut(cost - float((slopes * built).sum()), slopes)

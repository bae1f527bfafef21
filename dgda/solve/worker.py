"""What a rank does for one scenario or family. Each answer depends on that one's own history alone."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from dgda.arrays import Bools, Complexes, Floats
from dgda.candidates import Plan
from dgda.errors import Inoperable, SolveError
from dgda.model.build import dispatch_model, relaxed_model, typical_data, typical_dispatch_data
from dgda.model.cones import EXACT, FAIR, ROUGH, Precision
from dgda.model.data import Conditions, Data, Structure
from dgda.model.periods import Day, Period
from dgda.model.program import Program, Solution, Start
from dgda.model.stores import Schedule
from dgda.operate.charging import with_batteries
from dgda.operate.check import check_day
from dgda.operate.dispatch import Dispatcher
from dgda.operate.record import DayRecord, profile_day, record_day, with_details
from dgda.operate.schedule import Hour, operate_day
from dgda.operate.shared import States, follow
from dgda.operate.steps import with_steps
from dgda.problem import Problem
from dgda.solve.clock import Clock
from dgda.solve.cut import Cut
from dgda.solve.duals import Pricer, shared_cuts, with_slivers
from dgda.solve.families import cells_of, mean_scenario, price_nodes
from dgda.solve.storing import cut_with_batteries
from dgda.study.settings import HOURS

T = TypeVar("T")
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
        self._charging: dict[tuple[object, ...], Schedule] = {}
        self._estimates: dict[tuple[int, object], Floats] = {}
        self._enforcing: dict[tuple[int, ...], Worker] = {}

    def enforcing(self, caps: tuple[int, ...]) -> Worker:
        """A twin for which shedding also costs the price of these caps."""
        if not caps:
            return self
        if caps not in self._enforcing:
            twin = self._enforcing[caps] = Worker(replace(self.problem, enforced=caps), self.clock, self.comm)
            twin.structure.tracks_supply = self.structure.tracks_supply
        return self._enforcing[caps]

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
        if (key := scenario.likeness) not in self._conditions:
            self._conditions[key] = Conditions(self.structure, scenario)
        return self._conditions[key]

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
        for cells in cells_of(problem, family, price_nodes(problem, family, built)[0], built):
            self.clock.check()
            pricer = Pricer(self.relaxed, self.conditions(family[0]), cells, built)
            starts = self._shared_starts.setdefault((family[0], cells.price_per_mwh, grade.load_spread), [])
            more = shared_cuts(pricer, len(family), grade.load_spread, grade.precision, starts, last)
            costs, slopes, last = costs + more[0], slopes + more[1], starts[-1]
        return list(map(Cut, (costs - slopes @ built).tolist(), slopes))

    def estimate(self, family: Family, plan: Plan) -> Floats:
        """The `figures` of its sketch, with every cap enforced."""
        worker = self.enforcing(self.problem.all_caps)
        if not self.problem.records:
            return self.figures(plan, lambda: worker.sketch(family, plan))
        # Most switches are far from most faults, so plans that differ in a few share most of their estimates.
        if (key := (family[0], self.conditions(family[0]).under(plan).essence(plan))) not in self._estimates:
            self._estimates[key] = self.figures(plan, lambda: worker.sketch(family, plan))
        return self._estimates[key]

    def figures(self, plan: Plan, operated: Callable[[], Sequence[Hour]]) -> Floats:
        """A day's running cost, the energy shed, and what each cap limits. Infinite if the plan fails on it."""
        try:
            day = record_day(self.problem, operated())
        except Inoperable:
            if not self.problem.candidates.can_fail(plan):
                raise
            return np.array([np.inf, 0, *[0] * len(self.problem.ceilings)])
        return np.array([day.cost, day.shed_mwh, *day.capped])

    def sketch(self, family: Family, plan: Plan, schedule: Sequence[Bools] = ()) -> list[Hour]:
        """The mean day in a few periods with radial switching, whose states are kept for `hold_switches`."""
        conditions, day = self._scenario(*family)
        periods = day.sketch()
        dispatcher = Dispatcher(self._dispatch, conditions, plan, FAIR, self.clock.check)
        hours = follow(dispatcher, periods, schedule) if schedule else self._operated(dispatcher, plan, periods)
        self._switches[plan, family[0]] = [hours[period.hours[0]].point.closed for period in periods]
        return hours

    def sketch_like(self, family: Family, plan: Plan, of_plan: Plan | None) -> list[Hour]:
        """With the switch states found for `of_plan`, as long as they keep the same buses live."""
        if of_plan is None:
            return self.sketch(family, plan)
        if (of_plan, family[0]) not in self._switches:
            self.sketch(family, of_plan)
        conditions, day = self._scenario(*family)
        hours: dict[int, Hour] = {}
        theirs, ours = (Dispatcher(self._dispatch, conditions, p, FAIR, self.clock.check) for p in (of_plan, plan))
        for period, closed in zip(day.sketch(), self._switches[of_plan, family[0]], strict=True):
            if (theirs.live(closed) != ours.live(closed)).any() or not (point := ours.point(closed, period)):
                return self.sketch(family, plan)
            hours |= dict.fromkeys(period.hours, Hour(period, point))
        return with_batteries(ours, with_steps(ours, [hours[h] for h in range(HOURS)]))

    def hold_switches(self, family: Family, of_plan: Plan, plan: Plan) -> Cut | None:
        """Cost and slopes of `plan` with the switch states found for `of_plan`. A guide, not a bound."""
        if (of_plan, s := family[0]) not in self._switches:
            try:
                self.sketch(family, of_plan)
            except Inoperable:
                return None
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
            return with_batteries(dispatcher, with_steps(dispatcher, operate_day(dispatcher, periods, hints)))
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

    def in_full(self, s: int, plan: Plan) -> Floats:
        return self.figures(plan, lambda: self.operate(s, plan))

    def cost(self, s: int, plan: Plan, hints: Hints, details: bool) -> DayRecord | None:
        """None if the plan fails on this day."""
        problem, conditions = self.problem, self.conditions(s)
        try:
            hours = self.operate(s, plan, hints.get(s, ()))
        except Inoperable:
            if not problem.candidates.can_fail(plan):
                raise
            return None
        day = replace(
            record_day(problem, hours),
            profile=profile_day(problem, hours, conditions.sources_up),
            check=check_day(problem, problem.scenarios[s], plan, hours),
        )
        working = [c for c in plan if conditions.available[c]]
        return with_details(day, problem, hours, working, conditions.duty) if details else day

    def _cut(
        self, purpose: str, s: int, periods: Sequence[Period], data: Sequence[Data], built: Floats, precision: Precision
    ) -> Cut | None:
        built = with_slivers(built, self.problem.candidates.is_line)
        start = None

        def solve(t: int, more: Data) -> Solution:
            nonlocal start
            self.clock.check()
            key = purpose, s, periods[t].hours
            start = self._starts.get(key) or self._starts.get(("relaxed", s, periods[t].hours), start)
            if (solution := self.relaxed.solve(data[t] | more | {"build": built}, precision, start)) is None:
                raise Inoperable
            start = self._starts[key] = solution.start
            return solution

        try:
            if self.problem.candidates.batteries:
                rows, key = self.relaxed.model.rows["on_target"], (purpose, s, *(period.hours for period in periods))
                cut, self._charging[key] = cut_with_batteries(
                    solve, rows, self.conditions(s), periods, built, self._charging.get(key), precision.overload / 4
                )
                return cut
            solutions = [solve(t, {}) for t in range(len(periods))]
        except Inoperable:
            return None
        slopes = sum((solution.slopes for solution in solutions), np.zeros(len(built)))
        return Cut(sum(solution.cost for solution in solutions) - float((slopes * built).sum()), slopes)


def enforcing(caps: tuple[int, ...], task: Callable[..., T]) -> Callable[..., T]:
    """The task as the twin for those caps does it."""
    return partial(_on_twin, caps, task) if caps else task


def _on_twin(caps: tuple[int, ...], task: Callable[..., T], worker: Worker, *args: Any) -> T:
    return task(worker.enforcing(caps), *args)

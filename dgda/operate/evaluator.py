"""A rank's operating of given plans: in full, and as quick estimates."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from dgda.arrays import Bools, Floats
from dgda.candidates import Plan
from dgda.errors import Inoperable, SolveError
from dgda.model.conditions import Conditions
from dgda.model.cones import EXACT, FAIR, ROUGH, Precision
from dgda.model.periods import Day, Periods
from dgda.model.structure import Structure
from dgda.operate.ac_check import check_day
from dgda.operate.banks import with_steps
from dgda.operate.batteries import with_batteries
from dgda.operate.contingencies import mean_scenario
from dgda.operate.day import operate_day
from dgda.operate.dispatch import Dispatcher
from dgda.operate.operation import Operation
from dgda.operate.point import Hour
from dgda.operate.record import DayRecord, record_day, with_details
from dgda.operate.shared import States, follow
from dgda.problem.problem import Problem
from dgda.study.values import HOURS
from dgda.timing.clock import Clock

if TYPE_CHECKING:
    from dgda.lp.outer_approximation import Program

T = TypeVar("T")
_KEPT_DAYS = 12  # for each scenario
_KEPT_BUSES = 2000  # in all the dispatchers that are kept, beyond the last two

Hints = Mapping[int, Sequence[Bools]]  # switch states worth a try, by scenario
Bunch = Sequence[int]  # scenarios with the same outages


class Evaluator:
    """An evaluator finds the recourse cost of any plan in any scenario. It depends on those two alone."""

    def __init__(self, problem: Problem, clock: Clock, comm: Any) -> None:
        self.problem, self.clock, self.comm = problem, clock, comm
        self.structure = Structure(problem)
        self.spent_s: dict[int, float] = {}  # by scenario, in the present call
        self.schedules: dict[Plan, Sequence[Bools]] = {}  # by hour, if all scenarios share one
        self._conditions: dict[object, Conditions] = {}
        self._guesses: dict[Plan, Bools] = {}
        self._switches: dict[tuple[Plan, int], list[Bools]] = {}
        self._estimates: dict[object, tuple[Floats, Bools, Bools]] = {}
        self._figures: dict[object, Floats] = {}
        self._days: dict[object, DayRecord | None] = {}
        self._dispatchers: dict[tuple[Conditions, Plan, Precision], Dispatcher] = {}  # the latest last
        self._enforcing: dict[tuple[int, ...], Self] = {}
        self._program: Program | None = None

    def enforcing(self, caps: tuple[int, ...]) -> Self:
        """Return a twin for which shedding also costs the price of these caps."""
        if not caps:
            return self
        if caps not in self._enforcing:
            twin = self._enforcing[caps] = type(self)(replace(self.problem, enforced=caps), self.clock, self.comm)
            twin.structure.tracks_supply = self.structure.tracks_supply
        return self._enforcing[caps]

    def _dispatch(self) -> Program:
        if self._program is None:
            from dgda.lp.outer_approximation import Program  # Pyomo is slow to import
            from dgda.model.build import dispatch_model, typical_dispatch_data

            program = Program(dispatch_model(self.structure))
            program.prime(typical_dispatch_data(self.structure), ROUGH)
            self._program = program
        return self._program

    @contextmanager
    def on(self, s: int) -> Iterator[None]:
        """Time the work on one scenario, and name it in any error."""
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

    def dispatcher(self, s: int, plan: Plan, precision: Precision) -> Dispatcher:
        """Return a dispatcher that is ready for a new day. The last few are kept for days of the same kind."""
        kept, key = self._dispatchers, (self.conditions(s), plan, precision)
        kept[key] = dispatcher = kept.pop(key, None) or Dispatcher(self._dispatch, *key, self.clock.check)
        if len(kept) > 2 + _KEPT_BUSES // len(self.problem.feeder.bus_ids):
            del kept[next(iter(kept))]
        dispatcher.trim()
        return dispatcher

    def _scenario(self, *bunch: int) -> tuple[Conditions, Day]:
        return self.conditions(bunch[0]), Day(self.problem, mean_scenario(self.problem, bunch))

    def estimate(self, bunch: Bunch, plan: Plan) -> Floats:
        """Return the `figures` of the bunch's aggregated day, with every cap enforced."""
        return self.enforcing(self.problem.all_caps).aggregated_figures(bunch, plan)

    def aggregated_figures(self, bunch: Bunch, plan: Plan, beside: Plan | None = None) -> Floats:
        """Return the aggregated day's `figures`. `beside` may be the plan with one more item, which saves work."""
        if beside is not None and self.problem.records:
            figures, normal, switched = self._aggregated_figures(bunch, beside)
            conditions = self.conditions(bunch[0])
            if conditions.relevant(plan) == conditions.relevant(beside):
                return figures
            if self.problem.candidates.is_line[list(set(beside) - set(plan))].all():
                dispatcher = self.dispatcher(bunch[0], plan, FAIR)
                if (dispatcher.conditions.normal == normal).all() and dispatcher.movable[switched].all():
                    return figures  # what is missing was not used
        elif beside is not None and not self.problem.candidates.is_line[list(set(beside) - set(plan))].any():
            return self.figures(plan, lambda: self._aggregated_like(bunch, plan, beside))
        return self._aggregated_figures(bunch, plan)[0]

    def _aggregated_figures(self, bunch: Bunch, plan: Plan) -> tuple[Floats, Bools, Bools]:
        """Return the figures, the lines that are closed once the fault is isolated, and those then switched."""

        def find() -> tuple[Floats, Bools, Bools]:
            figures = self.figures(plan, lambda: self._aggregated(bunch, plan))
            normal = self.conditions(bunch[0]).under(plan).normal
            states = np.array(self._switches.get((plan, bunch[0]), [~normal]))
            return figures, normal, (states != normal).any(axis=0)

        return self._once(self._estimates, bunch, plan, find)

    def _is_shared(self, s: int) -> bool:
        """With fault records most switches are far from most faults, so plans and stages share most of their days."""
        return bool(self.problem.records or self.problem.scenarios[s].storm)

    def _once(self, known: dict[object, T], bunch: Bunch, plan: Plan, find: Callable[[], T]) -> T:
        """Return what `find` gives, or what it gave for a plan and a day that are operated alike."""
        if not self._is_shared(bunch[0]):
            return find()
        scenario, conditions = self.problem.scenarios[bunch[0]], self.conditions(bunch[0])
        if (own := (tuple(bunch), conditions.relevant(plan))) not in known:
            date = scenario.year, scenario.curves and scenario.curves.name, "storm" if scenario.storm else "stage"
            loads = date if scenario.stage or scenario.storm else tuple(bunch)
            if (shared := (loads, conditions.under(plan).essence(plan))) not in known:
                known[shared] = find()
            known[own] = known[shared]
            while len(known) > _KEPT_DAYS * len(self.problem.scenarios):
                del known[next(iter(known))]
        return known[own]

    def figures(self, plan: Plan, operated: Callable[[], Operation]) -> Floats:
        """Return a day's cost, the energy shed, and what each cap limits. The cost is infinite if the plan fails."""
        try:
            day = record_day(self.problem, operated())
        except Inoperable:
            if not self.problem.can_fail(plan):
                raise
            return np.array([np.inf, 0, *[0] * len(self.problem.caps)])
        return np.array([day.cost, day.shed_mwh, *day.capped])

    def aggregated(self, bunch: Bunch, plan: Plan, schedule: Sequence[Bools] = ()) -> list[Hour]:
        """Operate the bunch's mean day in a few periods, and keep their switch states."""
        return self._aggregated(bunch, plan, schedule).hours()

    def _aggregated(self, bunch: Bunch, plan: Plan, schedule: Sequence[Bools] = ()) -> Operation:
        periods, dispatcher = self._scenario(*bunch)[1].aggregated_periods(), self.dispatcher(bunch[0], plan, FAIR)
        day = follow(dispatcher, periods, schedule) if schedule else self._operated(dispatcher, plan, periods)
        self._switches[plan, bunch[0]] = [day.states[day.periods.of_hour[hours[0]]].closed for hours in periods.hours]
        return day

    def _aggregated_like(self, bunch: Bunch, plan: Plan, of_plan: Plan) -> Operation:
        """Use the switch states found for `of_plan`, as long as they keep the same buses energised."""
        conditions = self.conditions(bunch[0])
        if (conditions.under(plan).lines_up != conditions.under(of_plan).lines_up).any():
            return self._aggregated(bunch, plan)
        if (of_plan, bunch[0]) not in self._switches:
            self._aggregated(bunch, of_plan)
        theirs, ours = (self.dispatcher(bunch[0], each, FAIR) for each in (of_plan, plan))
        states = [ours.state(closed) for closed in self._switches[of_plan, bunch[0]]]
        day = Operation(ours, self._scenario(*bunch)[1].aggregated_periods())
        if all((theirs.state(state.closed).energised == state.energised).all() for state in states):
            day.impose(states, range(len(states)))
        return self._aggregated(bunch, plan) if np.isinf(day.costs).any() else with_batteries(with_steps(day))

    def operation(self, s: int, plan: Plan, hints: Sequence[Bools] = ()) -> Operation:
        """Operate every hour of a scenario. It may raise `Inoperable`."""
        periods = Day(self.problem, self.problem.scenarios[s]).distinct_periods()
        return self._operated(self.dispatcher(s, plan, EXACT), plan, periods, hints)

    def operate(self, s: int, plan: Plan, hints: Sequence[Bools] = ()) -> list[Hour]:
        """Return that `operation` hour by hour."""
        return self.operation(s, plan, hints).hours()

    def only_takes_load_off(self, s: int, plan: Plan) -> bool:
        """Whether a fault's stage transfers nothing, holds no island, and serves all else even in its heaviest hour."""
        problem, (conditions, day) = self.problem, self._scenario(s)
        if conditions.stage is None or any(each.classes for each in problem.study.economics.days):
            return False
        dispatcher = self.dispatcher(s, plan, EXACT)
        if (dispatcher.movable & ~dispatcher.normal.closed).any() or dispatcher.normal.islands:
            return False
        heaviest = Operation(dispatcher, Periods.of(day.hour(int(np.abs(day.load).sum(axis=1).argmax()))))
        point = heaviest.point(0) if heaviest.offer(dispatcher.normal, [0]) else None
        is_worth_serving = problem.voll_per_mwh.min() > 2 * (1 + problem.study.economics.loss_penalty) * day.price.max()
        return bool(is_worth_serving and point and not point.is_short and not point.output.any())

    def _operated(self, dispatcher: Dispatcher, plan: Plan, periods: Periods, hints: Sequence[Bools] = ()) -> Operation:
        # The model lets a spared line's neighbours, and reclosers that have not tripped, switch too freely.
        if self.problem.sparing.lines or self.problem.candidates.protective:
            hints = [each for each in hints if not (each != dispatcher.normal.closed)[~dispatcher.movable].any()]
        if not self.problem.study.switching.shared:
            return with_batteries(with_steps(operate_day(dispatcher, periods, hints)))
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
        return self._once(self._figures, [s], plan, lambda: self.figures(plan, lambda: self.operation(s, plan)))

    def cost(self, s: int, plan: Plan, hints: Hints, details: bool, with_check: bool = True) -> DayRecord | None:
        """Operate a day, and return None if the plan fails on it. A day that plans share is always checked."""
        if details or s in hints or not self._is_shared(s):
            return self._cost(s, plan, hints, details, with_check)
        return self._once(self._days, [s], plan, lambda: self._cost(s, plan, hints, details, True))

    def _cost(self, s: int, plan: Plan, hints: Hints, details: bool, with_check: bool) -> DayRecord | None:
        problem = self.problem
        try:
            day = self.operation(s, plan, hints.get(s, ()))
        except Inoperable:
            if not problem.can_fail(plan):
                raise
            return None
        check = None
        if with_check:
            check = check_day(problem, problem.sparing.realised(problem.scenarios[s], plan), plan, day)
        record = record_day(problem, day, check, with_profile=True)
        return with_details(record, problem, day) if details else record

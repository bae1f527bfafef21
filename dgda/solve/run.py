"""The state that all methods share on rank 0: the best plan costed, the best bound, and how they got there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dgda.arrays import Bools
from dgda.candidates import Plan
from dgda.errors import SolveError
from dgda.operate.record import DayRecord
from dgda.problem import Problem
from dgda.result import Costs, ModelAnswer, Outcome, Status, Step, relative_gap
from dgda.solve.progress import Progress
from dgda.solve.scheduling import shared_schedule
from dgda.solve.team import Team
from dgda.solve.worker import Hints, Worker

# Bound and cost each carry the solvers' tolerances, so the gap is known to this much and no better.
GAP_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Costing:
    plan: Plan
    outcome: Outcome
    days: Sequence[DayRecord]
    schedule: Sequence[Bools] = ()  # by hour, if all scenarios share it

    @property
    def total(self) -> float:
        return self.outcome.cost_per_day.total


class Run:
    def __init__(
        self, problem: Problem, team: Team, progress: Progress, details: bool, on_step: Callable[[Step], None]
    ) -> None:
        self.problem, self.team, self.clock = problem, team, team.clock
        self.settings = problem.study.solve
        self.progress, self.details, self._on_step = progress, details, on_step
        self.best: Costing | None = None
        self.nothing: Costing | None = None
        self.warnings: list[str] = []
        self.model: ModelAnswer | None = None
        self._first_iteration, self._earlier_s = (
            progress.iterations,
            progress.history[-1].seconds if progress.history else 0.0,
        )
        self._costed: set[Plan] = set()

    @property
    def nothing_built(self) -> Outcome | None:
        return self.nothing.outcome if self.nothing else None

    @property
    def bound(self) -> float:
        return self.progress.bound

    @property
    def best_total(self) -> float:
        return self.best.total if self.best else math.inf

    @property
    def lower_bound(self) -> float | None:
        """The bound to report. One that passes the cost by more than rounding would be a fault in dgda."""
        if self.bound > self.best_total + 1e-3 * max(abs(self.best_total), 1):
            raise SolveError(f"the bound {self.bound} lies above the cost {self.best_total}; please report this study")
        return min(self.bound, self.best_total) if self.bound > -math.inf else None

    @property
    def closed(self) -> bool:
        gap = relative_gap(self.best.total if self.best else None, self.lower_bound)
        return gap is not None and gap <= max(self.settings.gap, GAP_TOLERANCE)

    @property
    def target(self) -> float:
        """The bound that would close the gap."""
        return self.best_total - max(self.settings.gap, GAP_TOLERANCE) * abs(self.best_total)

    @property
    def out_of_iterations(self) -> bool:
        return self.progress.iterations >= self._first_iteration + self.settings.max_iterations

    @property
    def ending(self) -> Status:
        """For a method that has nothing left to try."""
        return "gap_reached" if self.closed else "iteration_limit" if self.out_of_iterations else "stalled"

    def prove(self, bound: float) -> None:
        self.progress.bound = max(self.bound, float(bound))

    def step(self, stage: str) -> None:
        """Note where the run stands. Its history counts seconds on from those of any run that it resumes."""
        step = Step(
            self._earlier_s + self.clock.seconds, stage, self.lower_bound, self.best.total if self.best else None
        )
        self.progress.history.append(step)
        self._on_step(step)

    def cost(self, plan: Plan, hints: Hints | None = None, compare_only: bool = False) -> None:
        """Operate the plan in every hour of every scenario, and keep it if it is the best so far."""
        if plan in self._costed and not hints:
            return
        with self.clock.patiently():
            schedule = self.schedule(plan, [state for states in (hints or {}).values() for state in states])
            days = self.team.each(Worker.cost, plan, hints or {}, self.details)
        hints = {0: schedule} if schedule else hints
        self._costed.add(plan)
        costing = Costing(plan, self._outcome(plan, days), days, schedule)
        if not compare_only and costing.total < self.best_total - 1e-9 * abs(costing.total):
            self.best = costing
            self.progress.best, self.progress.hints = plan, hints or {}
        if not plan and (self.nothing is None or self.best is costing):
            self.nothing = costing
        self.step("costing")

    def adopt(self, plan: Plan, hints: Hints) -> None:
        """Make this the plan, even if another was cheaper."""
        before = self.best
        if before is None or before.plan != plan:
            self.best = None
            self._costed.discard(plan)
        try:
            self.cost(plan, hints)
        finally:
            self.best = self.best or before
        self.progress.pending = None

    def schedule(self, plan: Plan, suggested: Sequence[Bools] = ()) -> Sequence[Bools]:
        """If scenarios share their switching, find the plan's and have all ranks follow it."""
        if not self.problem.study.switching.shared:
            return ()
        earlier = self.best.schedule if self.best and self.best.plan == plan else ()
        found = shared_schedule(self.team, self.problem, plan, [*suggested, *earlier])
        self.team.call(Worker.keep_schedules, {plan: found})
        return found

    def _outcome(self, plan: Plan, days: Sequence[DayRecord]) -> Outcome:
        candidates, weight = self.problem.candidates, self.problem.probabilities

        def expected(name: str) -> float:
            return math.fsum(weight * np.array([getattr(day, name) for day in days]))

        costs = Costs(candidates.investment_per_day(plan), *map(expected, ("operation", "loss", "reliability")))
        deviation = float(max(day.voltage_deviation_pu for day in days))
        return Outcome(candidates.describe(plan), costs, expected("shed_mwh"), expected("loss_mwh"), deviation)

"""The state that all methods share on rank 0: the best plan evaluated, the best bound, and how they got there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dgda.arrays import Bools, Floats
from dgda.candidates import Plan
from dgda.operate.evaluator import Hints
from dgda.operate.record import DayRecord
from dgda.parallel.pool import WorkerPool
from dgda.parallel.worker import Worker, enforcing
from dgda.problem.problem import Problem
from dgda.result import (
    N_MINUS_1,
    Cap,
    Costs,
    FailingOutage,
    ModelAnswer,
    Outcome,
    Risk,
    Status,
    Step,
    allowed_by_net_gap,
    relative_gap,
)
from dgda.solve.cost_limit import costliest_plan
from dgda.solve.n_minus_1 import NMinus1
from dgda.solve.progress import Progress
from dgda.solve.shared_schedule import shared_schedule
from dgda.uncertainty.bill import energy_bill_per_day

# Bound and cost each carry the solvers' tolerances, so the gap is known to this much and no better.
GAP_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Evaluation:
    """An evaluation is a plan's true cost, from operating it in every scenario."""

    plan: Plan
    outcome: Outcome
    days: Sequence[DayRecord]
    total: float  # the objective, with the charge for passing any cap
    meets: bool  # it keeps every cap, and any N-1 criterion
    enforced: tuple[int, ...]  # the caps for whose sake it serves load at any price
    schedule: Sequence[Bools]  # by hour, if all scenarios share it

    @property
    def recourse(self) -> Floats:
        return np.array([day.cost for day in self.days])

    @property
    def capped(self) -> Floats:
        return np.array([day.capped for day in self.days])


class Run:
    """A run keeps the best plan and the best bound. The methods report to it, and it alone writes them."""

    def __init__(
        self, problem: Problem, pool: WorkerPool, progress: Progress, details: bool, on_step: Callable[[Step], None]
    ) -> None:
        self.problem, self.pool, self.clock = problem, pool, pool.clock
        self.settings = problem.study.solve
        self.progress, self.cuts, self.details, self._on_step = progress, progress.cuts, details, on_step
        self.best: Evaluation | None = None
        self.nothing: Evaluation | None = None
        self.part = "Benders decomposition"  # what is at work, to be named as the source of a plan or bound
        self.warnings: list[str] = []
        self.model: ModelAnswer | None = None
        self._first_iteration = progress.iterations
        self._earlier_s = progress.history[-1].seconds if progress.history else 0.0
        self.evaluated: dict[Plan, Floats] = {}  # with the mean of what each cap limits
        self.rejected: dict[Plan, float] = {}  # the `standing` of those that pass a cap or cannot be operated
        self.failures: dict[Plan, str] = {}  # a scenario in which that plan cannot be operated

    @cached_property
    def n_minus_1(self) -> NMinus1 | None:
        if not self.problem.study.reliability.n_minus_1:
            return None
        if not (criterion := NMinus1(self.pool)).requirements:
            self.warnings.append(f"{N_MINUS_1} asks for nothing here: after no outage could a tie reach any load.")
        return criterion

    def n_minus_1_penalty(self, plan: Plan) -> float:
        """Return the charge for breaking the N-1 criterion, which is 0 for a plan that meets it or is not asked to."""
        return self.n_minus_1.penalty(plan) if self.n_minus_1 else 0.0

    def failing_outages(self) -> tuple[FailingOutage, ...]:
        return self.n_minus_1.failing(self.best.plan) if self.best and self.n_minus_1 else ()

    def among(self, kept: Sequence[int]) -> Run:
        """Return a run of Benders decomposition on only these candidates, with this one's cuts and bound.

        It starts from building nothing. The pool must be given its problem.
        """
        study = self.problem.study.model_copy(update={"solve": self.settings.model_copy(update={"method": "benders"})})
        problem = replace(self.problem.only(kept), study=study)
        progress = Progress(self.cuts.among(problem, kept), bound=-math.inf if self.bound_is_refuted else self.bound)
        few = Run(problem, self.pool, progress, False, lambda _: None)
        if self.nothing:
            few.best = few.nothing = self.nothing
            few.evaluated[()], progress.best = self.evaluated[()], ()
        if () in self.rejected:
            few.rejected[()] = self.rejected[()]
        return few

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
    def bound_is_refuted(self) -> bool:
        """Return whether a plan costs less than the bound, beyond the solvers' tolerance. That is a fault in dgda."""
        return self.bound > self.best_total + GAP_TOLERANCE * max(abs(self.best_total), 1)

    @property
    def lower_bound(self) -> float | None:
        """Return the bound to report, with any excess within the solvers' tolerance taken off."""
        if self.bound == -math.inf or self.bound_is_refuted:
            return None
        return min(self.bound, self.best_total)

    @cached_property
    def energy_bill_per_day(self) -> float:
        return energy_bill_per_day(self.problem.study, self.problem.feeder, self.problem.scenarios)

    @property
    def gap_asked(self) -> float:
        """Return the widest gap, as a share of the best plan's objective, that meets both solve.gap and solve.net_gap.

        The net gap is measured against building nothing, so solve.gap stands alone while that has no cost.
        """
        if self.settings.net_gap is None or self.best is None or self.nothing is None or self.best.total == 0:
            return self.settings.gap
        nothing = self.nothing.outcome.objective(self.problem.measure.weight)
        allowed = allowed_by_net_gap(self.settings.net_gap, self.best.total, nothing, self.energy_bill_per_day)
        return min(self.settings.gap, allowed / abs(self.best.total))

    @property
    def closed(self) -> bool:
        """Return whether the search can end. A refuted bound can only rise further, so it ends the search too."""
        if self.bound_is_refuted:
            return True
        if self.best and not self.best.meets:
            return self.bound > self._costliest_plan
        gap = relative_gap(self.best.total if self.best else None, self.lower_bound)
        return gap is not None and gap <= max(self.gap_asked, GAP_TOLERANCE)

    @cached_property
    def _costliest_plan(self) -> float:
        return costliest_plan(self.problem)

    def caps(self) -> tuple[Cap, ...]:
        """Return each cap with the best plan's mean, and whether the bound proves that no plan keeps the caps."""
        if self.best is None:
            return ()
        caps = self.problem.caps
        beyond = 0 if self.best.meets or self.bound_is_refuted else self.bound - self._costliest_plan
        means = (self.problem.probabilities @ self.best.capped).tolist()
        is_one = beyond > 0 and len(caps) == 1 and not self.n_minus_1
        found = [
            Cap(cap.key, cap.limit, mean, beyond > 0, cap.limit + beyond / cap.price if is_one else None)
            for cap, mean in zip(caps, means, strict=True)
        ]
        if self.n_minus_1:
            found.append(Cap(N_MINUS_1, 0.0, float(self.n_minus_1.shortfalls_kw(self.best.plan).sum()), beyond > 0))
        return tuple(found)

    def risk(self) -> Risk | None:
        best, nothing, measure = self.best, self.nothing, self.problem.measure
        if best is None or best.outcome.value_at_risk is None or best.outcome.cvar is None:
            return None
        extra = best.outcome.cost_per_day.investment + best.recourse - nothing.recourse if nothing else None
        chance = None if extra is None else measure.chance(extra, above=1e-6 * abs(best.total))
        return Risk(measure.weight, measure.level, best.outcome.value_at_risk, best.outcome.cvar, chance)

    def standing(self, plan: Plan, recourse: Floats, capped: Floats) -> float:
        """Return the objective, raised for a plan that passes a cap so that it ranks behind all that keep them."""
        measure = self.problem.measure
        behind = self.n_minus_1_penalty(plan)
        if behind or measure.penalty(capped):
            behind += self._costliest_plan
        return self.problem.candidates.investment_per_day(plan) + measure.of(recourse, capped) + behind

    @property
    def target(self) -> float:
        """Return the bound that would close the gap."""
        return self.best_total - max(self.gap_asked, GAP_TOLERANCE) * abs(self.best_total)

    @property
    def out_of_iterations(self) -> bool:
        return self.progress.iterations >= self._first_iteration + self.settings.max_iterations

    @property
    def ending(self) -> Status:
        """Return the status of a method that has nothing left to try."""
        if self.closed:
            return "gap_reached"
        return "iteration_limit" if self.out_of_iterations else "stalled"

    def count_iteration(self) -> None:
        self.progress.iterations += 1

    def suggest(self, plan: Plan) -> None:
        """Name the plan to evaluate if the run ends before it gets any further."""
        self.progress.pending = plan

    def note(self, name: str, value: float, only_once: bool = False) -> None:
        """Keep a figure for the result's `measures`."""
        if not (only_once and name in self.progress.milestones):
            self.progress.milestones[name] = float(value)

    def note_form(self, form: str) -> None:
        """Keep which kind of extensive form was solved last."""
        self.progress.sources["form"] = form

    def prove(self, bound: float) -> None:
        """Raise the lower bound, if this one is higher."""
        if bound > self.bound:
            self.progress.sources["bound"] = self.part
        self.progress.bound = max(self.bound, float(bound))

    def step(self, stage: str) -> None:
        """Note where the run stands. Its history counts seconds on from those of any run that it resumes."""
        cost = self.best.total if self.best and self.best.meets else None
        step = Step(self._earlier_s + self.clock.seconds, stage, self.lower_bound, cost)
        self.progress.history.append(step)
        self._on_step(step)

    def cost(self, plan: Plan, hints: Hints | None = None, compare_only: bool = False) -> None:
        """Operate the plan in every hour of every scenario, and keep it if it is the best so far.

        A plan that is there to `compare_only` is never the best, so it is spared the second AC power flow.
        """
        if plan in self.evaluated and not hints:
            return
        problem = self.problem
        with self.clock.patiently():
            schedule = self.schedule(plan, [state for states in (hints or {}).values() for state in states])
            evaluation = self._evaluation(plan, hints or {}, schedule, (), not compare_only)
            if evaluation and not evaluation.meets:
                evaluation = self._evaluation(plan, hints or {}, schedule, problem.all_caps, not compare_only)
            if evaluation and (penalty := self.n_minus_1_penalty(plan)):
                evaluation = replace(evaluation, total=evaluation.total + penalty, meets=False)
        hints = {0: schedule} if schedule else hints
        self.evaluated[plan] = problem.probabilities @ evaluation.capped if evaluation else np.zeros(len(problem.caps))
        if plan:
            self.progress.searched = True
        self.rejected.pop(plan, None)
        if evaluation is None:
            self.rejected[plan] = math.inf
            return
        if not evaluation.meets:
            self.rejected[plan] = self.standing(plan, evaluation.recourse, evaluation.capped)
        rank = not evaluation.meets, evaluation.total + 1e-9 * abs(evaluation.total)
        if not compare_only and (self.best is None or rank < (not self.best.meets, self.best.total)):
            self.best = evaluation
            if plan != self.progress.best:
                self.progress.sources["plan"] = self.part
            self.progress.best, self.progress.hints = plan, hints or {}
        if not plan and (self.nothing is None or self.best is evaluation):
            self.nothing = evaluation
        self.step("costing")

    def adopt(self, plan: Plan, hints: Hints) -> None:
        """Make this the plan, even if another was cheaper."""
        before = self.best
        if before is None or before.plan != plan:
            self.best = None
            self.evaluated.pop(plan, None)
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
        found = shared_schedule(self.pool, self.problem, plan, [*suggested, *earlier])
        self.pool.call(Worker.keep_schedules, {plan: found})
        return found

    def _evaluation(
        self, plan: Plan, hints: Hints, schedule: Sequence[Bools], caps: tuple[int, ...], with_check: bool
    ) -> Evaluation | None:
        """Operate the plan with these caps enforced. Return None if some scenario cannot be operated."""
        measure = self.problem.measure
        found = self.pool.each(enforcing(caps, Worker.cost), plan, hints, self.details, with_check)
        if len(days := [day for day in found if day]) < len(found):
            self.failures[plan] = self.problem.scenarios[found.index(None)].name
            return None
        outcome, capped = self._outcome(plan, days), np.array([day.capped for day in days])
        total = outcome.cost_per_day.total
        if not measure.is_mean:
            total = outcome.cost_per_day.investment + measure.of(np.array([day.cost for day in days]), capped)
        return Evaluation(plan, outcome, days, total, not measure.penalty(capped), caps, schedule)

    def _outcome(self, plan: Plan, days: Sequence[DayRecord]) -> Outcome:
        candidates, weight = self.problem.candidates, self.problem.probabilities

        def expected(name: str) -> float:
            return math.fsum(weight * np.array([getattr(day, name) for day in days]))

        costs = Costs(candidates.investment_per_day(plan), *map(expected, ("operation", "loss", "reliability")))
        deviation = float(max(day.voltage_deviation_pu for day in days))
        totals = costs.investment + np.array([day.cost for day in days])
        at_risk, tail = self.problem.measure.tail(totals)
        indices = expected("shed_mwh"), expected("loss_mwh"), deviation
        return Outcome(candidates.describe(plan), costs, *indices, at_risk, float(tail @ totals))

"""The cuts that a run has taken, summed by group of scenarios, and what they say of any plan."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy  # it loads a subpackage only on first use

from dgda.arrays import Bools, Floats
from dgda.candidates import Plan
from dgda.problem.problem import Problem
from dgda.problem.risk import tail_of
from dgda.solve import tuning
from dgda.solve.cut import Cut

Enforced = tuple[int, ...]  # the caps whose price is added to the cost of shedding; none, for the true cost
Pass = Mapping[Enforced, Sequence[Cut]]  # one cut on each of those costs for each scenario


class CutPool:
    """The cuts on one cost, weighted by probability: `intercepts[pass, group]` and `slopes[pass, group, candidate]`."""

    def __init__(self, groups: int, candidates: int) -> None:
        self.intercepts, self.slopes = np.zeros((0, groups)), np.zeros((0, groups, candidates))
        self._visited: list[Floats] = []

    def by_group(self, built: Floats) -> Floats:
        """Return each group's highest cut at a first stage."""
        used = np.flatnonzero(built)
        return (self.intercepts + self.slopes[:, :, used] @ built[used]).max(axis=0, initial=-np.inf)

    def visit(self, built: Floats) -> None:
        """Note a first stage near which the master is likely to look again."""
        self._visited = [*self._visited[-tuning.RECENT_PLANS :], built]

    def highest_at(self, built: Floats) -> Bools:
        """Return, by pass and group, whether that cut is the group's highest at `built`."""
        return np.arange(len(self.intercepts))[:, None] == (self.intercepts + self.slopes @ built).argmax(axis=0)

    def active(self) -> Bools:
        """Return which cuts are recent, or were the highest at a recent plan. The master leaves out the others."""
        is_active = np.zeros(self.intercepts.shape, dtype=bool)
        recent = max(tuning.RECENT_PASSES, tuning.RECENT_SLOPES // max(math.prod(self.slopes.shape[1:]), 1))
        is_active[-recent:] = True
        for built in self._visited:
            is_active |= self.highest_at(built)
        return is_active


class ShortfallCuts:
    """These cuts are on the kW that the N-1 criterion lacks. Each belongs to one requirement."""

    def __init__(self, candidates: int) -> None:
        self.plans: set[Plan] = set()  # at which they have been taken
        self.requirement = np.zeros(0, dtype=int)
        self.intercepts, self.slopes = np.zeros(0), np.zeros((0, candidates))

    def add(self, requirement: int, cut: Cut) -> None:
        self.requirement = np.append(self.requirement, requirement)
        self.intercepts, self.slopes = np.append(self.intercepts, cut.intercept), np.vstack([self.slopes, cut.slopes])

    def at(self, built: Floats, count: int = 0) -> Floats:
        """Return, for at least `count` requirements, the least shortfall that the cuts allow at a first stage."""
        least = np.zeros(max(count, self.requirement.max(initial=-1) + 1))
        np.maximum.at(least, self.requirement, self.intercepts + self.slopes @ built)
        return least


class Cuts:
    """A pool of cuts on the recourse cost, and one for each cap on the cost with that cap's price on shedding."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        count, width = len(problem.scenarios), 1 + len(problem.candidates)  # the intercept and then the slopes
        groups = min(count, tuning.MOST_GROUPS)
        # Scenarios of one contingency have like subgradients, so little is lost by adding them up.
        order = sorted(range(count), key=lambda s: (problem.scenarios[s].built_by, problem.scenarios[s].outages))
        self.group = np.empty(count, dtype=int)
        self.group[order] = np.arange(count) * groups // count
        self.probability: Floats = np.bincount(self.group, problem.probabilities).astype(float)
        costs: list[Enforced] = [(), *((k,) for k in problem.all_caps)]
        self.pools = {enforced: CutPool(groups, width - 1) for enforced in costs}
        # By day and group. A group of whole days stands for a day; one of parts of days tells only the mean.
        if groups == count:
            self.shares = problem.measure.shares[:, np.argsort(self.group)]
        else:
            self.shares = scipy.sparse.csr_array(np.ones((1, groups)) if problem.days else np.eye(groups))
        # Hedging starts from each scenario's own cuts.
        self.by_scenario = np.zeros((0, count, width))
        self._keeps_each = problem.study.solve.method != "benders"
        # Groups blur the costliest days, so each pass also gives one cut on CVaR itself.
        self.tails = np.zeros((0, width))
        self.shortfalls = ShortfallCuts(width - 1)  # they are quick to take again, so no checkpoint holds them

    @property
    def passes(self) -> int:
        return len(self.pools[()].intercepts)

    def copy(self) -> Cuts:
        """Return cuts to which guides that prove nothing may be added."""
        twin = copy.copy(self)  # arrays are replaced, never changed, so the two can share them
        twin.pools = {enforced: copy.copy(pool) for enforced, pool in self.pools.items()}
        twin._keeps_each = False
        return twin

    def among(self, problem: Problem, kept: Sequence[int]) -> Cuts:
        """Return these cuts for the `problem` that has only the `kept` candidates. They hold there as they are."""
        few = Cuts(problem)
        for enforced, pool in few.pools.items():
            pool.intercepts, pool.slopes = self.pools[enforced].intercepts, self.pools[enforced].slopes[:, :, kept]
        few.tails = self.tails[:, [0, *(1 + c for c in kept)]]
        return few

    def summed(self, cuts: Sequence[Cut]) -> Floats:
        """Return, by group, the intercept and then the slopes of its scenarios' cuts, weighted by probability."""
        return self._summed(_table(cuts))

    def _summed(self, table: Floats) -> Floats:
        summed = np.zeros((len(self.probability), 1 + len(self.problem.candidates)))
        np.add.at(summed, self.group, self.problem.probabilities[:, None] * table)
        return summed

    def add_to(self, enforced: Enforced, cuts: Sequence[Cut], built: Floats, replacing: int | None = None) -> Floats:
        """Add a cut for each scenario to one pool, as a new pass or in place of one. Return their values at `built`."""
        pool, measure, table = self.pools[enforced], self.problem.measure, _table(cuts)
        at, summed = len(pool.intercepts) if replacing is None else replacing, self._summed(table)
        pool.intercepts, pool.slopes = _put(pool.intercepts, at, summed[:, 0]), _put(pool.slopes, at, summed[:, 1:])
        pool.visit(built)
        values = table[:, 0] + table[:, 1:] @ built
        if not enforced and self._keeps_each:
            self.by_scenario = _put(self.by_scenario, at, table)
        if not enforced and measure.weight and len(self.probability) < len(cuts):
            self.tails = _put(self.tails, at, measure.tail(values)[1] @ table)
        return values

    def add(self, cuts: Pass, built: Floats) -> float:
        """Add a pass to every pool. Return the objective of `built` by these cuts alone."""
        values, measure = [self.add_to(each, cuts[each], built) for each in self.pools], self.problem.measure
        tail = float(measure.tail(values[0])[1] @ values[0]) if measure.weight else 0.0
        return self._objective(built, np.array([measure.mean(each) for each in values]) - measure.allowances, tail)

    def cost_of(self, plan: Plan) -> float:
        """Return the least objective that the cuts allow for a plan."""
        if not self.passes:
            return -np.inf
        built, tail = self.problem.candidates.vector(plan), 0.0
        if self.problem.measure.weight:
            chances = self.shares @ self.probability
            costs = self.shares @ self.pools[()].by_group(built) / np.maximum(chances, 1e-300)
            tail = float(tail_of(costs, chances, self.problem.measure.level)[1] @ costs)
            tail = (self.tails[:, 0] + self.tails[:, 1:] @ built).max(initial=tail)
        least = self._objective(built, self.charged_at(built), tail)
        if self.problem.measure.has_n_minus_1:
            least += self.problem.n_minus_1_per_kw * float(self.shortfalls.at(built).sum())
        return least

    def charged_at(self, built: Floats) -> Floats:
        """Return, by pool, the mean recourse cost with the charge for passing its cap, which is negative below it."""
        return np.array([pool.by_group(built).sum() for pool in self.pools.values()]) - self.problem.measure.allowances

    def _objective(self, built: Floats, charged: Floats, tail: float) -> float:
        investment = self.problem.candidates.cost_per_day @ built
        return float(investment + self.problem.measure.mixed(float(charged.max()), tail))


def _table(cuts: Sequence[Cut]) -> Floats:
    return np.column_stack([[cut.intercept for cut in cuts], [cut.slopes for cut in cuts]])


def _put(passes: Floats, at: int, new: Floats) -> Floats:
    return np.concatenate([passes[:at], new[None], passes[at + 1 :]])

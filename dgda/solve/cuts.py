"""Cuts on the expected running cost, by group of scenarios, and the master problem that they form."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression
from scipy.sparse import csr_array

from dgda.arrays import Bools, Floats
from dgda.model.devices import constraint_budgets
from dgda.problem import Problem
from dgda.solve.worker import Cut

_MOST_GROUPS = 40  # more make the master slow and save few passes
_FRESH_PASSES = 12
_KEPT_VISITS = 40


class Cuts:
    """`intercepts[pass, group]` and `slopes[pass, group, candidate]`, weighted by probability."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        count = len(problem.scenarios)
        groups = min(count, _MOST_GROUPS)
        # Scenarios with the same outages have like slopes, so little is lost by adding them up.
        order = sorted(range(count), key=lambda s: problem.scenarios[s].outages)
        self.group = np.empty(count, dtype=int)
        self.group[order] = np.arange(count) * groups // count
        self.intercepts = np.zeros((0, groups))
        self.slopes = np.zeros((0, groups, len(problem.candidates)))
        # Hedging starts from each scenario's own cuts: by pass and scenario, the intercept and then the slopes.
        self.by_scenario = np.zeros((0, count, 1 + len(problem.candidates)))
        self._keeps_each = problem.study.solve.method != "benders"
        self._visited: list[Floats] = []

    def copy(self) -> Cuts:
        twin = copy.copy(self)  # arrays are replaced, never changed, so the two can share them
        twin._keeps_each = False
        return twin

    def add(self, cuts: Sequence[Cut], built: Floats, replacing: int | None = None) -> float:
        """Add one cut a scenario, as a new pass or in place of one; returns their daily cost at `built`."""
        at = len(self.intercepts) if replacing is None else replacing

        def put(passes: Floats, new: Floats) -> Floats:
            return np.concatenate([passes[:at], new[None], passes[at + 1 :]])

        each = np.column_stack([[cut.intercept for cut in cuts], [cut.slopes for cut in cuts]])
        summed = csr_array((self.problem.probabilities, (self.group, np.arange(len(cuts))))) @ each
        intercepts, slopes = summed[:, 0], summed[:, 1:]
        self.intercepts, self.slopes = put(self.intercepts, intercepts), put(self.slopes, slopes)
        self.visit(built)
        if self._keeps_each:
            self.by_scenario = put(self.by_scenario, each)
        return float(intercepts.sum() + (slopes.sum(axis=0) + self.problem.candidates.cost_per_day) @ built)

    def cost_at(self, built: Floats) -> float:
        """The least daily cost that the cuts allow for a first stage."""
        if not len(self.intercepts):
            return -np.inf
        used = np.flatnonzero(built)
        running = (self.intercepts + self.slopes[:, :, used] @ built[used]).max(axis=0).sum()
        return float(running + self.problem.candidates.cost_per_day @ built)

    def visit(self, built: Floats) -> None:
        self._visited = [*self._visited[-_KEPT_VISITS:], built]

    def highest_at(self, built: Floats) -> Bools:
        """By pass and group, whether that cut is the group's highest at `built`."""
        return np.arange(len(self.intercepts))[:, None] == (self.intercepts + self.slopes @ built).argmax(axis=0)

    def fresh(self) -> Bools:
        """The cuts of the latest passes, and older ones that were the highest at a recent plan. The rest are stale."""
        rows = np.zeros(self.intercepts.shape, dtype=bool)
        rows[-_FRESH_PASSES:] = True
        for built in self._visited:
            rows |= self.highest_at(built)
        return rows

    def fractional_master(self) -> pyo.ConcreteModel:
        m = self._master(np.ones(self.intercepts.shape, dtype=bool), self.slopes)
        m.build.domain = pyo.UnitInterval
        return m

    def integer_master(self, rows: Bools) -> pyo.ConcreteModel:
        """Without the candidates that cost more than even their steepest cuts say they could save."""
        most_saved = -np.where(rows[:, :, None], self.slopes, np.inf).min(axis=0).sum(axis=0)
        worthy = most_saved > self.problem.candidates.cost_per_day
        m = self._master(rows, self.slopes * worthy)
        for c in np.flatnonzero(~worthy).tolist():
            m.build[c].setub(0)
        return m

    def _master(self, rows: Bools, slopes: Floats) -> pyo.ConcreteModel:
        m = first_stage_model(self.problem, self.intercepts.shape[1])
        for at, group in np.argwhere(rows).tolist():
            add_cut(m, group, Cut(self.intercepts[at, group], slopes[at, group]))
        return m


def first_stage_model(problem: Problem, groups: int) -> pyo.ConcreteModel:
    """Investments and budgets, with a stand-in for each group's running cost that cuts will hold up."""
    m = pyo.ConcreteModel()
    m.build = pyo.Var(range(len(problem.candidates)), within=pyo.Binary, initialize=0)
    m.running_cost = pyo.Var(range(groups))
    constraint_budgets(m, problem)
    m.cuts = pyo.ConstraintList()
    m.investment_cost = pyo.Expression(expr=_dot(problem.candidates.cost_per_day, m.build))
    m.daily_cost = pyo.Objective(expr=m.investment_cost + sum(m.running_cost.values()))
    return m


def add_cut(m: pyo.ConcreteModel, group: int, cut: Cut) -> None:
    m.cuts.add(m.running_cost[group] + _dot(-cut.slopes, m.build) >= float(cut.intercept))


def _dot(factors: Floats, build: pyo.Var) -> Any:
    used = np.flatnonzero(np.abs(factors) > 1e-9).tolist()  # HiGHS drops smaller entries itself
    return LinearExpression(constant=0, linear_coefs=factors[used].tolist(), linear_vars=[build[c] for c in used])


def built_in(m: pyo.ConcreteModel) -> Floats:
    return np.array([variable.value or 0.0 for variable in m.build.values()], dtype=float).clip(0, 1)

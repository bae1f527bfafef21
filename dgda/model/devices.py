"""The first stage, and what each kind of device can do once built."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from dgda.candidates import KINDS
from dgda.model.cones import Cone
from dgda.problem import Problem


def variable_build(m: pyo.ConcreteModel) -> None:
    m.build = pyo.Var(m.candidates, within=pyo.Binary, initialize=0)


def variable_devices(m: pyo.ConcreteModel) -> None:
    m.device_p_pu = pyo.Var(m.devices, m.periods, within=pyo.NonNegativeReals)
    m.device_q_pu = pyo.Var(m.devices, m.periods)


def constraint_budgets(m: pyo.ConcreteModel, problem: Problem) -> None:
    """[2-4]: each kind's investment stays within its budget. Rows are in budgets, not dollars, for scale."""
    candidates = problem.candidates

    @m.Constraint(KINDS)
    def budget(m: Any, kind: str) -> Any:
        spending, most = candidates.spending[KINDS.index(kind)], candidates.budgets[KINDS.index(kind)]
        if not spending.any():
            return pyo.Constraint.Skip
        return sum(float(cost / most) * m.build[c] for c, cost in enumerate(spending) if cost) <= 1

    @m.Constraint(KINDS)
    def budget_count(m: Any, kind: str) -> Any:
        """A budget for 7.6 generators buys 7. Whole plans gain nothing by this row, but fractional ones tighten."""
        offered, most = _of_kind(problem, kind), candidates.most_of(kind)
        return sum(m.build[c] for c in offered) <= most if most < len(offered) else pyo.Constraint.Skip


def _of_kind(problem: Problem, kind: str) -> list[int]:
    return [c for c, row in enumerate(problem.candidates.rows) if row.kind == kind]


def _capacity(m: pyo.ConcreteModel, problem: Problem, c: int) -> Any:
    return problem.candidates.rows[c].size_pu * m.available[c] * m.build[c]


def constraint_generators(m: pyo.ConcreteModel, problem: Problem) -> None:
    """[13, 25]: P ≥ 0 and P² + Q² ≤ S², if built and available."""
    generators = _of_kind(problem, "generator")

    @m.Constraint(generators, m.periods)
    def generator_p_limit(m: Any, c: int, t: int) -> Any:
        return m.device_p_pu[c, t] <= _capacity(m, problem, c)

    @m.Constraint(generators, m.periods, m.signs)
    def generator_q_limit(m: Any, c: int, t: int, sign: int) -> Any:
        return sign * m.device_q_pu[c, t] <= _capacity(m, problem, c)

    for c in generators:
        # For a given plan the rows above hold an unbuilt generator at zero, and its disk can stay fixed.
        size = problem.candidates.rows[c].size_pu * (m.build[c] if m.build.ctype is pyo.Var else 1)
        m.cones += [
            Cone("generator_rating", (size, m.device_p_pu[c, t], m.device_q_pu[c, t]), True, half=True)
            for t in m.periods
        ]


def constraint_capacitors(m: pyo.ConcreteModel, problem: Problem) -> None:
    """[14]: 0 ≤ Q ≤ size, if built and available."""

    @m.Constraint(_of_kind(problem, "capacitor"), m.periods)
    def capacitor_limit(m: Any, c: int, t: int) -> Any:
        m.device_p_pu[c, t].setub(0)
        m.device_q_pu[c, t].setlb(0)
        return m.device_q_pu[c, t] <= _capacity(m, problem, c)

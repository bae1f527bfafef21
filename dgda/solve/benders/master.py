"""The master problem: the first stage, with cuts in place of the scenarios. Its optimum bounds every plan."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from dgda.arrays import Bools, Floats
from dgda.candidates import Plan
from dgda.lp.milp import Enough, solve_model
from dgda.model import names
from dgda.model.devices import constraint_budgets
from dgda.model.risk import objective_measure
from dgda.solve import tuning
from dgda.solve.benders.shortfall_cuts import cut_shortfalls
from dgda.solve.benders.subproblem import approach_to
from dgda.solve.cut_pool import Cuts, ShortfallCuts
from dgda.solve.state import Run
from dgda.timing.deadline import Stop


def solve_integer(run: Run, share_of_gap: float, margins: Floats | None = None) -> Plan:
    """Return the plan that the cuts favour, and prove its bound. With `margins` on the caps it proves nothing.

    Inactive cuts are left out, which can only lower the bound. If one is the highest at the answer, it solves again.
    So it does after the answer has given new cuts for the N-1 criterion.
    """
    pools, allowances = run.cuts.pools.values(), run.problem.measure.allowances
    shortfall = max(run.target - run.bound, 0) / max(abs(run.best_total), 1)
    gap = min(min(run.gap_asked, 0.01) * share_of_gap, shortfall / 4)
    if approach_to(run.problem).dives:
        share, most = tuning.STORM_MASTER_GAP
        gap = min(share * run.gap_asked, most, max(shortfall / 2, gap))
    if margins is not None:
        gap, allowances = run.gap_asked / 4, allowances - margins
    enough = Enough(run.target, tuning.QUICK_MASTER_NODES) if margins is None and run.best and run.best.meets else None
    rounds_left = tuning.SHORTFALL_ROUNDS
    while True:
        active = [pool.active() for pool in pools]
        m = master_model(run.cuts, active, _could_pay(run.cuts, active), allowances)
        answer = solve_model(m, run.settings.solver, run.clock, gap=gap, nodes=tuning.MASTER_NODES, enough=enough)
        if margins is None:
            run.prove(answer.bound)
        if answer.objective is None:
            raise Stop
        plan = run.problem.candidates.rounded(_built(m))
        built = run.problem.candidates.vector(plan)
        for pool in pools:
            pool.visit(built)
        if cut_shortfalls(run, plan) and rounds_left:
            rounds_left -= 1
            continue
        is_whole = not any((pool.highest_at(built) & ~used).any() for pool, used in zip(pools, active, strict=True))
        if is_whole or (margins is None and run.closed):
            return plan


def _could_pay(cuts: Cuts, active: Sequence[Bools]) -> Bools:
    """Return which candidates cost less than their steepest cuts save. No optimum needs any other."""
    candidates, measure = cuts.problem.candidates, cuts.problem.measure
    saved = [
        -np.where(is_active[:, :, None], pool.slopes, np.inf).min(axis=0)
        for is_active, pool in zip(active, cuts.pools.values(), strict=True)
    ]
    most_saved = np.max([by_group.sum(axis=0) for by_group in saved], axis=0)
    if measure.weight:
        in_tail = np.maximum(saved[0], 0).sum(axis=0) / (1 - measure.level)
        most_saved = np.max([most_saved, in_tail, *-cuts.tails[:, 1:]], axis=0)
    pays = (most_saved > candidates.cost_per_day) | (cuts.shortfalls.slopes < 0).any(axis=0)
    return np.array([pays[twins].any() for twins in candidates.twins], dtype=bool)


def master_model(cuts: Cuts, active: Sequence[Bools], is_free: Bools, allowances: Floats) -> pyo.ConcreteModel:
    """Build the master from the `active` cuts of each pool. Only the candidates that are `is_free` can be built."""
    problem, groups = cuts.problem, range(len(cuts.probability))
    m = pyo.ConcreteModel()
    names.declare(m, names.MASTER)
    m.build = pyo.Var(
        range(len(problem.candidates)), within=pyo.Binary, bounds=lambda _, c: (0, int(is_free[c])), initialize=0
    )
    m.recourse_cost = pyo.Var(range(len(active)), groups)
    constraint_budgets(m, problem)
    m.cuts = pyo.ConstraintList()
    for k, pool in enumerate(cuts.pools.values()):
        for at, group in np.argwhere(active[k]).tolist():
            saved = _dot(-pool.slopes[at, group] * is_free, m.build)
            m.cuts.add(m.recourse_cost[k, group] + saved >= float(pool.intercepts[at, group]))
    parts = [(float(cuts.probability[group]), m.recourse_cost[0, group]) for group in groups]
    charged = [sum(m.recourse_cost[k, :]) - float(allowances[k]) for k in range(1, len(active))]
    tails = [float(tail[0]) + _dot(tail[1:] * is_free, m.build) for tail in cuts.tails]
    recourse = objective_measure(m, problem.measure, parts, cuts.shares, charged, tails)
    m.daily_cost = pyo.Objective(expr=_dot(problem.candidates.cost_per_day, m.build) + recourse)
    if len(cuts.shortfalls.intercepts):
        m.daily_cost.expr += problem.n_minus_1_per_kw * _shortfall_kw(m, cuts.shortfalls, is_free)
    return m


def _shortfall_kw(m: pyo.ConcreteModel, cuts: ShortfallCuts, is_free: Bools) -> Any:
    """Add the cuts of the N-1 criterion, and return the load that it lacks in all."""
    m.shortfall_kw = pyo.Var(np.unique(cuts.requirement).tolist(), within=pyo.NonNegativeReals)
    m.shortfall_cuts = pyo.ConstraintList()
    for r, intercept, slopes in zip(cuts.requirement.tolist(), cuts.intercepts.tolist(), cuts.slopes, strict=True):
        m.shortfall_cuts.add(m.shortfall_kw[r] + _dot(-slopes * is_free, m.build) >= intercept)
    return sum(m.shortfall_kw.values())


def _dot(factors: Floats, build: pyo.Var) -> Any:
    used = np.flatnonzero(np.abs(factors) > 1e-9).tolist()  # HiGHS drops smaller entries itself
    return LinearExpression(constant=0, linear_coefs=factors[used].tolist(), linear_vars=[build[c] for c in used])


def _built(m: pyo.ConcreteModel) -> Floats:
    return np.array([variable.value or 0.0 for variable in m.build.values()], dtype=float).clip(0, 1)

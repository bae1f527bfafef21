"""One way to solve a Pyomo model: with the gap, one thread and the time limit honoured, and a bound only if proven."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs

from dgda.errors import SolveError
from dgda.lp.milp_process import in_helper
from dgda.timing.clock import Clock
from dgda.timing.deadline import Stop


@dataclass(frozen=True)
class Solver:
    """This says how Pyomo reaches one solver, and which Python package must be installed for it."""

    interface: str  # Pyomo's name
    package: str
    node_limit: str  # its own name for that option
    options: dict[str, object] = field(default_factory=dict)
    for_masters: dict[str, object] = field(default_factory=dict)  # further options wherever nodes are limited


# A master has few binaries and dense cuts, so plain branching solves it several times as fast as HiGHS's defaults.
PLAIN_BRANCHING: dict[str, object] = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
SOLVERS = {
    "highs": Solver("highs", "highspy", "mip_max_nodes", for_masters=PLAIN_BRANCHING),
    # By default SCIP ignores a start that gives only the binaries.
    "scip": Solver("scip_direct", "pyscipopt", "limits/nodes", {"heuristics/completesol/maxunknownrate": 1.0}),
    "gurobi": Solver("gurobi_direct", "gurobipy", "NodeLimit"),
}
HELPER_FROM_ROWS = 10_000  # HiGHS calls back between its LPs, which from this size on can take long
_SETUP_S_PER_ROW = 8e-5  # Pyomo's hand-over, which the solver's own clock does not count
_FAILURES = (
    TerminationCondition.error,
    TerminationCondition.provenInfeasible,
    TerminationCondition.infeasibleOrUnbounded,
    TerminationCondition.unbounded,
    TerminationCondition.licensingProblems,
)


@dataclass(frozen=True)
class Answer:
    """An answer is what one solve proved and found."""

    bound: float  # -inf if none was proven
    objective: float | None  # None if no solution was found; otherwise the model holds it
    finished: bool


class Enough(NamedTuple):
    """HiGHS may end once it has proven this bound, if it has a solution and has taken so many nodes."""

    bound: float
    nodes: int


@dataclass(frozen=True)
class _Order:
    """An order says what a solver is asked to do with a model."""

    solver: str
    gap: float
    until: float  # by the machine's clock, which the helper shares
    nodes: int | None
    from_values: bool
    may_fail: bool


class _InterruptibleHighs(Highs):
    """This is Pyomo's interface to HiGHS, with a callback that ends the search on a signal, or at a bound."""

    clock: Clock  # set from outside, since Pyomo calls __init__ again for each model
    enough: Enough | None

    def set_instance(self, model: pyo.ConcreteModel) -> None:
        super().set_instance(model)
        self._solver_model.cbMipInterrupt.subscribe(lambda event: event.interrupt(self._may_end(event.data_out)))

    def _may_end(self, state: Any) -> bool:
        if self.enough and state.mip_node_count >= self.enough.nodes and state.mip_primal_bound < math.inf:
            return bool(state.mip_dual_bound > self.enough.bound) or _is_signalled(self.clock)
        return _is_signalled(self.clock)


def _is_signalled(clock: Clock) -> bool:
    return clock.left_s() <= 0 and clock.interrupted


# Pyomo warns that it does not know this status, which dgda has asked for.
logging.getLogger(Highs.__module__).addFilter(lambda record: "kInterrupt" not in record.getMessage())


def solve_model(
    model: pyo.ConcreteModel,
    solver: str,
    clock: Clock,
    *,
    gap: float,
    time_share: float = 1.0,
    nodes: int | None = None,
    from_values: bool = False,
    may_fail: bool = False,
    is_form: bool = False,
    enough: Enough | None = None,
) -> Answer:
    """Solve a model to `gap`, within `time_share` of the time that is left. The model then holds any solution.

    `from_values` starts from the model's present values, and `may_fail` turns a failure into an answer with no
    solution. Large extensive forms, and all that HiGHS does not solve, go to the helper process, where a signal ends
    them.
    """
    clock.check()
    order = _Order(solver, gap, time.time() + clock.left_s() * time_share, nodes, from_values, may_fail)
    if solver == "highs" and not (is_form and model.nconstraints() >= HELPER_FROM_ROWS):
        interface = _InterruptibleHighs()
        interface.clock, interface.enough = clock, enough
        answer = _solve(interface, model, order)
        if _is_signalled(clock) and not answer.finished:
            raise Stop
        return answer
    answer, values = in_helper(partial(_solve_a_copy, model, order), clock)
    if answer.objective is not None:
        for variable, value in zip(model.component_data_objects(pyo.Var), values, strict=True):
            variable.set_value(value, skip_validation=True)
    return answer


def _solve_a_copy(model: pyo.ConcreteModel, order: _Order) -> tuple[Answer, list[float | None]]:
    """Solve in the helper process, and return the variables' values too, since the model there is a copy."""
    answer = _solve(SolverFactory(SOLVERS[order.solver].interface), model, order)
    return answer, [variable.value for variable in model.component_data_objects(pyo.Var)]


def _solve(interface: Any, model: pyo.ConcreteModel, order: _Order) -> Answer:
    """Each solve gets a new interface, since HiGHS counts its time limit across re-solves."""
    solver = SOLVERS[order.solver]
    left_s = max(order.until - time.time() - _SETUP_S_PER_ROW * model.nconstraints(), 1e-9)
    options = solver.options
    if order.nodes is not None:
        options = options | solver.for_masters | {solver.node_limit: order.nodes}
    results = interface.solve(
        model,
        threads=1,
        rel_gap=order.gap,
        time_limit=left_s if left_s < math.inf else None,
        solver_options=options,
        warmstart_discrete_vars=order.from_values,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    if results.termination_condition in _FAILURES and not order.may_fail:
        raise SolveError(f"{order.solver} stopped with: {results.termination_condition.name}")
    finished = results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    objective, bound = results.incumbent_objective, results.objective_bound
    if objective is not None:
        results.solution_loader.load_vars()
        for variable in model.component_data_objects(pyo.Var):
            if variable.value is None:  # some interfaces leave out a variable whose factors are all nil
                variable.set_value(max(variable.lb or 0, 0), skip_validation=True)
    return Answer(bound if bound is not None and abs(bound) < 1e19 else -math.inf, objective, finished)

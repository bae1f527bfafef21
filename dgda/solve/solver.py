"""One way to solve a Pyomo model: with the gap, one thread and the time limit honoured, and a bound only if proven."""

from __future__ import annotations

import math
import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from dgda.errors import SolveError
from dgda.solve.clock import Clock, Stop

T = TypeVar("T")


@dataclass(frozen=True)
class Solver:
    interface: str  # Pyomo's name
    package: str
    node_limit: str  # its own name for that option
    options: dict[str, object] = field(default_factory=dict)


SOLVERS = {
    "highs": Solver("highs", "highspy", "mip_max_nodes"),
    # By default SCIP ignores a start that gives only the binaries.
    "scip": Solver("scip_direct", "pyscipopt", "limits/nodes", {"heuristics/completesol/maxunknownrate": 1.0}),
    "gurobi": Solver("gurobi_direct", "gurobipy", "NodeLimit"),
}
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
    bound: float  # -inf if none was proven
    objective: float | None  # None if no solution was found; otherwise the model holds it
    finished: bool
    loader: Any  # Pyomo's, for duals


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
) -> Answer:
    """Each solve gets a new solver instance, since HiGHS counts its time limit across re-solves."""
    clock.check()
    left_s = max(clock.left_s() * time_share - _SETUP_S_PER_ROW * model.nconstraints(), 1e-9)
    results = SolverFactory(SOLVERS[solver].interface).solve(
        model,
        threads=1,
        rel_gap=gap,
        time_limit=left_s if left_s < math.inf else None,
        solver_options=SOLVERS[solver].options | ({} if nodes is None else {SOLVERS[solver].node_limit: nodes}),
        warmstart_discrete_vars=from_values,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    if results.termination_condition in _FAILURES and not may_fail:
        raise SolveError(f"{solver} stopped with: {results.termination_condition.name}")
    finished = results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    objective, bound = results.incumbent_objective, results.objective_bound
    if objective is not None:
        results.solution_loader.load_vars()
        for variable in model.component_data_objects(pyo.Var):
            if variable.value is None:  # some interfaces leave out a variable whose factors are all nil
                variable.set_value(max(variable.lb or 0, 0), skip_validation=True)
    return Answer(
        bound if bound is not None and abs(bound) < 1e19 else -math.inf, objective, finished, results.solution_loader
    )


def detached(work: Callable[[], T], clock: Clock) -> T:
    """Do `work` in a forked process, which can be killed: a solver in mid-run heeds neither signals nor the clock."""
    if "fork" not in multiprocessing.get_all_start_methods():
        return work()
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(work, clock, sender, os.getpid()))
    child.start()
    sender.close()
    try:
        while not receiver.poll(0.05):
            # A solver that has just reached its own limit gets a moment to report its bound.
            if clock.left_s() <= (0 if clock.interrupted else -clock.grace_s / 3):
                raise Stop
        answer, error = receiver.recv()
    except EOFError:
        raise SolveError("the solver's process died, perhaps for lack of memory") from None
    finally:
        child.kill()
        child.join()
        receiver.close()
    if error is not None:
        raise error
    return answer


def _child(work: Callable[[], object], clock: Clock, sender: Connection, parent: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    clock.listen = lambda: None  # MPI belongs to the parent
    threading.Thread(target=follow_parent, daemon=True).start()
    try:
        sender.send((work(), None))
    except Stop as stop:
        sender.send((None, stop))
    except Exception as error:
        sender.send((None, SolveError(f"the solver failed: {error}")))

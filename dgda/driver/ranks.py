"""What every rank runs: rank 0 leads the request, and the others serve it."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from dgda.errors import portable, refuse, returned
from dgda.lp.milp_process import stop_helper
from dgda.network.topology import Graph
from dgda.parallel import mpi
from dgda.parallel.environment import launched_ranks, note_error
from dgda.parallel.pool import WorkerPool
from dgda.parallel.request import AnyRequest, ReproduceRequest, Request, SweepRequest
from dgda.timing.clock import Clock
from dgda.timing.deadline import kept_by

# The module whose `lead` does the work. Only rank 0 need import it.
_LEADERS = {Request: "job", SweepRequest: "sweeping", ReproduceRequest: "reproduction"}


def take_part(request: AnyRequest, ranks: int | None, clock: Clock) -> Any:
    """All ranks return rank 0's result, or raise its error."""
    world = mpi.MPI.COMM_WORLD
    size, started = world.Get_size(), launched_ranks()
    if size == 1 and started > 1:
        problem = f"{started} tasks were started but MPI joins only 1, so each would run the whole job alone"
        remedy = "Use the mpiexec of the MPI that mpi4py loads, or srun with --mpi=pmi2 or --mpi=pmix."
        raise refuse("MPI", problem, remedy if mpi.HAS_MPI else 'Load an MPI, or install the "mpich" extra.')
    if ranks not in (None, size):
        raise refuse("--ranks", f"is {ranks}, but the launcher started {size}", "Leave --ranks out.")
    # A copy keeps dgda's messages apart from those of a program that calls it.
    pool = WorkerPool(world.Dup() if size > 1 else world, clock)
    is_planning = not isinstance(request, Request) or request.given is None
    if size > 1:
        is_planning = pool.comm.bcast(is_planning)  # other ranks may not have the request
    if pool.rank:
        _get_ready(is_planning)
        with kept_by(clock, shows_progress=False):
            return returned(pool.serve())
    try:
        result = import_module(f"dgda.driver.{_LEADERS[type(request)]}").lead(request, pool)
    except BaseException as error:
        note_error()
        pool.dismiss(portable(error))
        raise
    finally:
        stop_helper()
    pool.dismiss(result)
    return result


def _get_ready(is_planning: bool) -> None:
    """Starting numba and importing Pyomo take two seconds, which a rank can spend while rank 0 reads the input."""
    Graph(2, np.array([[0, 1]])).forest(np.ones(1, dtype=bool), [0])
    if is_planning:
        import_module("dgda.solve.benders.subproblem")

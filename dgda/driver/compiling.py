"""Compiling the kernels on a new machine: the largest in this process, and the others in a second one beside it."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable

import numpy as np

from dgda.kernel.compiler import cache_folder, is_cached
from dgda.kernel.dispatch import settle
from dgda.model.cones import EXACT
from dgda.operate.ac_check import nodal_flow
from dgda.operate.operation import Operation
from dgda.operate.reconfiguration import descend
from dgda.parallel.worker import Worker
from dgda.problem.loading import load_problem
from dgda.timing import deadline
from dgda.timing.clock import Clock

COMPILING = "Compiling the power flow for this machine. That takes about half a minute, and happens once."


def compile_once(say: Callable[[str], None]) -> None:
    """Compile the kernels unless their machine code is ready. Other ranks then find it, and need not compile."""
    if is_cached(settle):
        return
    say(COMPILING)
    if cache_folder() is None:  # no process can use what another compiles
        return
    command, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet), deadline.kept_by(Clock()):
        worker = _small_worker(outage_rate=0)
        _day_of(worker).offer(worker.dispatcher(0, (), EXACT).normal, [0])


def _small_worker(outage_rate: float) -> Worker:
    """Kernels are compiled for the types of their arguments, which a small study gives as any other would."""
    keys = {"uncertainty.samples": 1, "uncertainty.keep": 1, "uncertainty.outage_rate": outage_rate}
    return Worker(load_problem("ieee33", keys), Clock(), None)


def _day_of(worker: Worker) -> Operation:
    return Operation(worker.dispatcher(0, (), EXACT), worker.mean_day([0]).distinct_periods())


def _compile_the_others() -> None:
    from dgda.solve.benders.radial.cuts import Order, radial_cuts  # Pyomo is slow to import
    from dgda.solve.benders.subproblem import quick_estimate

    healthy = _small_worker(outage_rate=0)
    feeder, candidates = healthy.problem.feeder, healthy.problem.candidates
    descend(_day_of(healthy), [0])
    _day_of(healthy).latest_nodal_prices(0)
    nodal_flow(feeder, feeder.normally_closed, feeder.source, np.ones(1), feeder.ratio, feeder.load_pu[None])
    quick_estimate(_small_worker(outage_rate=0.5), [0], candidates.inside())
    radial_cuts(healthy, [0], Order((), (), is_searched=True), tolerance=0.5)


if __name__ == "__main__":
    _compile_the_others()

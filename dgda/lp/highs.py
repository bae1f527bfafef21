"""HiGHS on one thread and within the run's time, for those who need no Pyomo."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import highspy

from dgda.timing import deadline

_MOST_PIVOTS = 20  # for each row and column; a solve takes about one, unless the simplex method cycles


def quiet_highs() -> highspy.Highs:
    """Return a silent instance of HiGHS on one thread, whose simplex stops when the run's time ends."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    # One thread a rank. HiGHS keeps one pool a process, so every instance must ask for the same.
    highs.setOptionValue("threads", 1)
    # Python sees a signal only while its own code runs, and this is its one chance during a solve.
    highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(deadline.left_s() <= 0))
    return highs


def run_in_time(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Solve, or raise `Stop` if the run's time ends first. A solve that cycles ends at an iteration limit."""
    if (left_s := deadline.left_s()) <= 0:
        raise deadline.Stop
    # HiGHS counts its limit over all the solves of one instance.
    highs.setOptionValue("time_limit", highs.getRunTime() + left_s)
    highs.setOptionValue("simplex_iteration_limit", _MOST_PIVOTS * (highs.getNumRow() + highs.getNumCol() + 50))
    highs.run()
    if (status := highs.getModelStatus()) in (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kInterrupt):
        raise deadline.Stop
    return status


def run_to_optimum(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Solve from the last basis, and if that fails, from scratch."""
    if (status := run_in_time(highs)) == highspy.HighsModelStatus.kOptimal:
        return status
    highs.passModel(highs.getLp())  # `clearSolver` is not enough for an LP that has grown by badly scaled rows
    return run_in_time(highs)


@contextmanager
def own_thread_pool() -> Iterator[None]:
    """HiGHS keeps the pool of its first solve and refuses any other size, so it is cleared before and after."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)

"""The default method: Benders cuts for the bound, and a search on radial cost for the plan."""

from __future__ import annotations

import math

from dgda.candidates import Plan
from dgda.model.cones import EXACT, FAIR, ROUGH
from dgda.model.periods import Day
from dgda.result import Status
from dgda.solve.relaxation import Relaxation
from dgda.solve.run import GAP_TOLERANCE, Run
from dgda.solve.search import Search

# Each level of cuts is dearer and tighter, and is used once the one before has nothing left to
# give. The number is the widest gap at which the little that it adds could still matter.
_LEVELS = ((ROUGH, Day.blocks, math.inf), (FAIR, Day.distinct, math.inf), (EXACT, Day.distinct, 1e-3))
_WORTHWHILE = 0.05  # the share of the gap that further cuts must be able to close
_PATIENCE = 5  # iterations in which they must do so
_SEARCH_AFTER = 4  # iterations at most, or sooner if the relaxation has settled
_SETTLED = 2e-3


def solve_benders(run: Run) -> Status:
    relaxation, search, progress = Relaxation(run), Search(run), run.progress
    relaxation.converge_fractional()
    relaxed: dict[Plan, float] = {}
    bounds: list[float] = []
    while not run.out_of_iterations:
        progress.iterations += 1
        plan = relaxation.integer_master(gap=min(run.settings.gap / 20, 5e-4))
        if progress.settled and run.closed:
            return "gap_reached"
        precision, grouping, _ = _LEVELS[progress.level]
        relaxed[plan] = relaxation.cut_at(run.problem.candidates.vector(plan), precision, grouping)
        favourite = min(relaxed, key=relaxed.__getitem__)
        room = relaxed[favourite] - run.bound  # the most that cuts of this level can still add
        if not search.estimates:
            progress.pending = favourite
        run.step("integer master")
        if not search.estimates and room > _SETTLED * abs(run.bound) and progress.iterations < _SEARCH_AFTER:
            continue
        search.consider(favourite)
        search.consider(plan)
        search.descend()
        if run.closed:
            return "gap_reached"
        bounds.append(run.bound)
        if _spent(run, room, bounds):
            finer = _LEVELS[progress.level + 1 :]
            if not finer or run.best_total - run.bound > finer[0][2] * abs(run.best_total):
                return "stalled"
            progress.level, relaxed, bounds = progress.level + 1, {}, []
    return "iteration_limit"


def _spent(run: Run, room: float, bounds: list[float]) -> bool:
    """Whether more cuts of this level would neither reach the target nor close a fair share of the gap."""
    gap = run.best_total - run.bound
    to_target = gap - run.settings.gap * abs(run.best_total)
    least = max(min(_WORTHWHILE * gap, to_target), GAP_TOLERANCE * abs(run.best_total) / 2)
    recent = bounds[-1] - bounds[-1 - _PATIENCE] if len(bounds) > _PATIENCE else math.inf
    return min(room, recent) <= least

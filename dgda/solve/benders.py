"""The default method: Benders cuts for the bound, and a search on radial cost for the plan."""

from __future__ import annotations

import math

from dgda.model.cones import EXACT, FAIR, ROUGH
from dgda.model.periods import Day
from dgda.result import Status
from dgda.solve.cuts import Cuts
from dgda.solve.relaxation import Relaxation
from dgda.solve.run import GAP_TOLERANCE, Run
from dgda.solve.search import Search

# Each level is dearer and tighter, and is used only when the one before it has nothing left to give.
_LEVELS = ((ROUGH, Day.blocks), (FAIR, Day.blocks), (EXACT, Day.distinct))
_WORTHWHILE = 0.05  # the share of the gap that further cuts must be able to close
_PATIENCE = 10  # iterations in which they must do so
_SEARCH_AFTER = 6  # iterations at most, or sooner if the relaxation has settled
_SETTLED = 2e-3


def solve_benders(run: Run) -> Status:
    cuts = Cuts(run.problem)
    relaxation, search = Relaxation(run, cuts), Search(run, cuts)
    relaxation.converge_fractional()
    level, relaxed, bounds = 0, {}, []
    while not run.out_of_iterations:
        run.iterations += 1
        plan, _ = relaxation.integer_master(gap=min(run.settings.gap / 20, 5e-4))
        if search.estimates and run.closed:
            return "gap_reached"
        relaxed[plan] = relaxation.cut_at(run.problem.candidates.vector(plan), *_LEVELS[level])
        run.step("integer master")
        favourite = min(relaxed, key=relaxed.__getitem__)
        room = relaxed[favourite] - run.bound  # the most that cuts of this level can still add
        if search.estimates or room <= _SETTLED * abs(run.bound) or run.iterations >= _SEARCH_AFTER:
            search.consider(favourite)
            search.descend()
            if run.closed:
                return "gap_reached"
            bounds.append(run.bound)
            if _spent(run, room, bounds):
                if level == len(_LEVELS) - 1 or not _worth_refining(run, level + 1):
                    return "stalled"
                level, relaxed, bounds = level + 1, {}, []
        else:
            run.pending = favourite
    return "iteration_limit"


def _spent(run: Run, room: float, bounds: list[float]) -> bool:
    gap = run.best_total - run.bound
    to_target = gap - run.settings.gap * abs(run.best_total)
    least = max(min(_WORTHWHILE * gap, to_target), GAP_TOLERANCE * abs(run.best_total) / 2)
    recent = bounds[-1] - bounds[-1 - _PATIENCE] if len(bounds) > _PATIENCE else math.inf
    return min(room, recent) < least


def _worth_refining(run: Run, level: int) -> bool:
    return True

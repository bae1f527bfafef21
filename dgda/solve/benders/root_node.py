"""The root node: Benders decomposition with fractional investments."""

from __future__ import annotations

import math
from collections.abc import Iterator

from dgda.parallel.worker import enforcing
from dgda.solve import tuning
from dgda.solve.benders.fractional import FractionalMaster
from dgda.solve.benders.passes import Passes
from dgda.solve.benders.subproblem import approach_to, reach_cut
from dgda.solve.state import Run


def _bound_without_limits(run: Run, fractional: FractionalMaster) -> None:
    """Bound the study by cuts from reachability alone, which take no LP.

    Wires remove most of what limits cost, so that bound is often near. The LP's first cuts overrate them by far.
    """
    query, least = run.problem.candidates.inside(), math.inf
    for _ in range(tuning.MOST_ROOT_PASSES):
        cuts = {each: run.pool.each(enforcing(each, reach_cut), query) for each in run.cuts.pools}
        least, master = min(least, run.cuts.add(cuts, query)), fractional.solve()
        run.prove(master.bound)
        if run.closed or least - master.bound <= tuning.REACH_GAP * abs(least):
            break
        query = query + tuning.IN_OUT_STEP * (master.built - query)
    run.step("reachability")


def solve_root(run: Run, passes: Passes) -> None:
    for _ in root_passes(run, passes):
        pass


def root_passes(run: Run, passes: Passes) -> Iterator[bool]:
    """Take cuts until the fractional master's bound settles, and yield after each pass whether it is near that.

    They are stabilised in-out (Ben-Ameur and Neto, 2007). Queries trail the master's solution from a point inside the
    budgets. Cuts taken there describe many plans at once, where a cut at a corner describes little more than itself.
    """
    state, candidates, approach = run.progress.benders, run.problem.candidates, approach_to(run.problem)
    if state.is_root_solved:
        return
    query, least, bound, count = candidates.inside(), math.inf, -math.inf, 0
    fractional = FractionalMaster(run)
    if approach.starts_without_limits:
        _bound_without_limits(run, fractional)
        state.is_root_solved = run.closed
    while not state.is_root_solved:
        is_far = math.isfinite(least) and least - bound > tuning.FAR_GAP * abs(least)
        cuts = passes.take(query, is_crude=is_far)
        least, count = min(least, run.cuts.add(cuts, query)), count + 1
        if is_far and approach.is_by_lp and least - bound < 3 * tuning.FAR_GAP * abs(least):
            passes.refine_costly([cut.at(query) for cut in cuts[max(cuts)]])
        master = fractional.solve()
        run.prove(master.bound)
        allowed = max(approach.pace.least_gap, approach.pace.root_gap * run.gap_asked) * abs(least)
        has_stopped_rising = master.bound - bound < allowed / 2
        if has_stopped_rising:  # the queries' cost trails the bound
            allowed *= 3
        is_settled = not is_far and least - master.bound <= allowed
        if candidates.wires and run.closed:  # with wires the last passes gain little, and each is costly
            is_settled = True
        state.is_root_solved = is_settled or count >= approach.pace.root_passes
        if not run.progress.search.estimates:
            run.suggest(candidates.rounded(master.built, tuning.LIKELY_SHARE))
        run.step("relaxation")
        # Once the bound settles, trailing only wastes passes.
        query = master.built if has_stopped_rising else query + tuning.IN_OUT_STEP * (master.built - query)
        bound = master.bound
        yield least - bound <= tuning.FAR_GAP * abs(least)

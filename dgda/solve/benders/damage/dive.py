"""A plan from the fractional master, by fixing its candidates a few at a time. It proves nothing.

With storms, dozens of upgrades are built and every cut is dense. An integer master then takes minutes, and picks a
plan where the cuts are weakest. A dive takes cuts along its way, so it ends at a plan whose cost they know.
"""

from __future__ import annotations

import numpy as np

from dgda.candidates import Plan
from dgda.solve import tuning
from dgda.solve.benders.fractional import FractionalMaster
from dgda.solve.benders.neighbours import lowest_neighbours
from dgda.solve.benders.passes import Passes
from dgda.solve.state import Run

_WHOLE = 0.99
_TRIALS_A_STEP = 10  # of the run's history


def dive(run: Run, passes: Passes) -> list[Plan]:
    """Return the plan at which the dive ends, and the one before it first rounded up less than half a candidate."""
    candidates, plans = run.problem.candidates, list[Plan]()
    master = FractionalMaster(run)
    built = master.solve().built
    for steps_left in range(tuning.DIVE_STEPS, 0, -1):
        fixed = list(candidates.rounded(built, _WHOLE))
        order = [c for c in np.argsort(-built, kind="stable").tolist() if c not in fixed]
        order = [c for c in order if built[c] > tuning.DIVE_LEAST_SHARE and candidates.affordable((*fixed, c))]
        if not order:
            break
        count = max(round(built[order].sum() * max(tuning.DIVE_SHARE, 1 / steps_left)), 1)
        if built[order[0]] < 0.5 and not plans:
            plans.append(candidates.rounded(built))
        for c in order[:count]:
            if candidates.affordable((*fixed, c)):
                fixed.append(c)
        fixed = list(candidates.plan_of(fixed))
        built = query = master.solve(fixed).built
        for _ in range(tuning.DIVE_PASSES):
            run.cuts.add(passes.take(query), query)
            built = master.solve(fixed).built
            query = query + tuning.IN_OUT_STEP * (built - query)
        run.suggest(candidates.rounded(built))
        run.step("dive")
    return [candidates.rounded(built), *plans]


def polished(run: Run, passes: Passes, plans: list[Plan]) -> Plan:
    """Return the best of these plans by their own cuts, after adding, dropping and swapping candidates one at a time.

    At a whole plan those cuts are nearly its cost, and much quicker to find. The others say which move to try next.
    """
    tried: set[Plan] = set()

    def cost(plan: Plan) -> float:
        tried.add(plan)
        passes.cut_at(plan)
        return run.cuts.cost_of(plan)

    least, best = min((cost(plan), plan) for plan in dict.fromkeys(plans))
    underrated = 0.0  # what the cuts leave out of a plan's cost
    for trials in range(tuning.POLISHING_TRIALS if run.problem.measure.is_mean else 0):
        run.suggest(best)
        if least + underrated - run.bound <= run.best_total - run.target:
            run.cost(best)
            if run.closed:
                break
            underrated = run.best_total - least
        if trials % _TRIALS_A_STEP == 0:
            run.step("polishing")
        promising = lowest_neighbours(run.cuts, best, least - tuning.LEAST_GAIN * abs(least))
        trial = next((plan for plan in promising if plan not in tried), None)
        if trial is None:
            break
        least, best = min((least, best), (cost(trial), trial))
    run.prove(FractionalMaster(run).solve().bound)
    run.suggest(best)
    run.step("polishing")
    return best

"""Which radial cuts to take next. Those for a set of ties bound every plan with fewer, so few sets are needed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from dgda.candidates import Plan
from dgda.model.structure import Structure
from dgda.problem.problem import Problem
from dgda.solve import tuning
from dgda.solve.benders.neighbours import lowest_neighbours
from dgda.solve.benders.passes import take_pass
from dgda.solve.benders.radial.cuts import Order, is_bank, radial_cuts
from dgda.solve.benders.radial.mesh import RadialStates
from dgda.solve.state import Run


def radial_passes(run: Run) -> RadialPasses | None:
    """Return them if they hold for the study, and its network has few enough loops."""
    problem = run.problem
    if not is_passive(problem):
        return None
    states = RadialStates(problem, Structure(problem).possible, problem.feeder.source)
    return RadialPasses(run) if states.is_searchable else None


def is_passive(problem: Problem) -> bool:
    """Return whether the proof of radial cuts holds: outages last the day, wires are fixed, and buses only draw."""
    feeder, study = problem.feeder, problem.study
    if problem.records or problem.candidates.batteries or feeder.has_ratios or feeder.has_controls or feeder.has_shunts:
        return False
    if study.storms.events or problem.candidates.wires:  # the proof takes each scenario's lines as fixed
        return False
    loads = (scenario.load_pu(study, feeder) for scenario in problem.scenarios)
    return all(min(each.real.min(), each.imag.min()) >= 0 for each in itertools.chain([feeder.z_pu], loads))


class RadialPasses:
    """Rank 0's side of the radial cuts."""

    def __init__(self, run: Run) -> None:
        self._run, self._candidates = run, run.problem.candidates
        self._ties = tuple(np.flatnonzero(self._candidates.is_line).tolist())
        self._tolerance = float(np.clip(run.gap_asked, *tuning.RADIAL_TOLERANCE))
        self._taken: set[Order] = set()

    def strengthen(self, plan: Plan) -> bool:
        """Take the cheapest pass that could still raise the plan's cuts. Return False if none is left."""
        run = self._run
        order = next((order for order in self._orders(plan) if order not in self._taken), None)
        if order is None:
            return False
        cuts = take_pass(run, {}, radial_cuts, order, self._tolerance)
        run.cuts.add(cuts, self._candidates.vector(plan))
        self._taken.add(order)
        run.step("radial cuts")
        return True

    def cut_neighbours(self, plan: Plan) -> Iterator[Plan]:
        """After a plan with banks, cut off others that lie below the target by the cuts, and yield each.

        Banks can stand in many places that are nearly as good, and an integer master for each would take longer than
        its cuts.
        """
        run, problem = self._run, self._run.problem
        is_exact = self._candidates.is_line | [is_bank(row) for row in self._candidates.rows]
        if not (problem.measure.is_mean and is_exact[list(plan)].all()) or self._candidates.is_line[list(plan)].all():
            return
        seen, high_enough = {plan}, run.target + tuning.BANK_MARGIN * (run.best_total - run.target)
        for _ in range(tuning.BANK_WORK // (len(problem.feeder.bus_ids) * len(problem.scenarios))):
            to_beat = math.inf
            while lower := next(
                (p for p in lowest_neighbours(run.cuts, plan, to_beat, is_exact) if p not in seen), None
            ):
                plan, to_beat = lower, run.cuts.cost_of(lower) - tuning.LEAST_GAIN * abs(run.target)
            if plan in seen or run.cuts.cost_of(plan) >= high_enough or not self.strengthen(plan):
                return
            seen.add(plan)
            yield plan

    def _orders(self, plan: Plan) -> Iterator[Order]:
        """Yield them for every tie; for the buses that the plan's ties miss; for all ties but one; for its own."""
        rows = self._candidates.rows
        own, devices = tuple(c for c in plan if rows[c].is_line), tuple(c for c in plan if not rows[c].is_line)
        if devices:
            yield Order(own, devices, is_searched=True)
            return
        yield Order(self._ties, (), is_searched=True)
        if own != self._ties:
            yield Order(own, (), is_searched=False)
        best = self._run.progress.best or ()
        for missing in (c for c in best if c in self._ties):
            # A tie that is built earlier does all that this one does.
            without = {
                c for c in self._ties if rows[c].site == rows[missing].site and rows[c].year <= rows[missing].year
            }
            if not without & set(own):
                yield Order(tuple(c for c in self._ties if c not in without), (), is_searched=True)
        yield Order(own, (), is_searched=True)

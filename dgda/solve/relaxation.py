"""Benders decomposition of the model with fractional switching: the source of the bound."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dgda.arrays import Floats
from dgda.candidates import Plan
from dgda.model.cones import ROUGH, Precision
from dgda.model.periods import Day
from dgda.solve.clock import Stop
from dgda.solve.cuts import built_in
from dgda.solve.run import Run
from dgda.solve.solver import detached, solve_model
from dgda.solve.worker import Grouping, Worker

_IN_OUT = 0.5  # how far each query moves from the last one towards the master's solution
_LIKELY = 0.3  # a candidate built this far goes into the first guess at a plan
_FRACTIONAL_GAP = 2e-3
_MOST_FRACTIONAL_PASSES = 30
_MASTER_NODES = 2000  # a limit in nodes, not seconds, so that a rerun takes the same path


@dataclass(frozen=True)
class Fractional:
    """The master's optimum with fractional investments, and the weight that it puts on each cut."""

    bound: float
    built: Floats
    weights: Floats  # by pass and group
    reduced_costs: Floats  # moving a candidate off its limit by 1 raises the bound by at least this much


class Relaxation:
    def __init__(self, run: Run) -> None:
        self.run, self.cuts = run, run.progress.cuts

    def cut_at(self, built: Floats, precision: Precision = ROUGH, grouping: Grouping = Day.blocks) -> float:
        """One pass over all scenarios; returns the relaxed daily cost of `built`."""
        return self.cuts.add(self.run.team.each(Worker.relax, built, precision, grouping), built)

    def fractional_master(self) -> Fractional:
        m = self.cuts.master(integer=False)
        answer = solve_model(m, "highs", self.run.clock, gap=0)
        if not answer.finished:
            raise Stop
        duals, reduced = answer.loader.get_duals(), answer.loader.get_reduced_costs()
        weights = np.array([duals[row] for row in m.cuts.values()]).reshape(self.cuts.intercepts.shape)
        return Fractional(answer.bound, built_in(m), weights, np.array([reduced.get(v, 0.0) for v in m.build.values()]))

    def converge_fractional(self) -> None:
        """Cut with fractional investments, stabilised in-out (Ben-Ameur and Neto, 2007).

        Queries trail the master's solution from a point inside the budgets. Cuts taken there
        describe many plans at once, where a cut at a corner describes little more than itself.
        """
        run, query = self.run, self.run.problem.candidates.inside()
        least, pull, bound = math.inf, _IN_OUT, -math.inf
        if len(self.cuts.intercepts) and not run.progress.fractional_done:
            query = query + _IN_OUT * (self.fractional_master().built - query)
        while not run.progress.fractional_done:
            least = min(least, self.cut_at(query))
            master = self.fractional_master()
            run.prove(master.bound)
            settled = least - master.bound <= _FRACTIONAL_GAP * abs(least)
            run.progress.fractional_done = settled or len(self.cuts.intercepts) >= _MOST_FRACTIONAL_PASSES
            if not run.progress.estimates:
                run.progress.pending = run.problem.candidates.rounded(master.built, _LIKELY)
            run.step("relaxation")
            # Once the bound settles, trailing only wastes passes.
            pull = 1.0 if master.bound - bound <= _FRACTIONAL_GAP * abs(least) / 2 else _IN_OUT
            query, bound = query + pull * (master.built - query), master.bound

    def integer_master(self, gap: float) -> Plan:
        """The plan that the cuts favour. Proves a bound on every plan."""
        run = self.run

        def work() -> tuple[Floats | None, float]:
            m = self.cuts.master(integer=True)
            answer = solve_model(m, run.settings.solver, run.clock, gap=gap, nodes=_MASTER_NODES)
            return None if answer.objective is None else built_in(m), answer.bound

        built, bound = detached(work, run.clock)
        run.prove(bound)
        if built is None:
            raise Stop
        return run.problem.candidates.rounded(built)

"""The master loop of Benders decomposition: cuts give the bound, and a local search on the true cost gives the plan."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from dgda.arrays import Floats
from dgda.candidates import Plan
from dgda.result import Status
from dgda.solve import tuning
from dgda.solve.benders.cap_margins import CapMargins
from dgda.solve.benders.damage.dive import dive, polished
from dgda.solve.benders.master import solve_integer
from dgda.solve.benders.passes import Passes
from dgda.solve.benders.plan_table import TableMaster, table_master
from dgda.solve.benders.radial.passes import radial_passes
from dgda.solve.benders.root_node import root_passes, solve_root
from dgda.solve.benders.subproblem import approach_to
from dgda.solve.benders.switch_bnb.rounds import Rounds
from dgda.solve.local_search import LocalSearch
from dgda.solve.state import Run


def solve_benders(run: Run) -> Status:
    return MasterLoop(run, LocalSearch(run)).solve()


class MasterLoop:
    """Each iteration solves the master, takes cuts at the plan that it proposes, and tries that plan.

    Where those cuts gain too little, costlier kinds follow. With `most_iterations` none do, and it ends after so many.
    """

    def __init__(self, run: Run, search: LocalSearch, most_iterations: float = math.inf) -> None:
        self.run, self._search, self._approach = run, search, approach_to(run.problem)
        if run.problem.study.switching.shared:  # cuts let each scenario switch for itself, so none closes this gap
            most_iterations = min(most_iterations, tuning.PATIENCE)
        self._most_iterations, self._is_brief = most_iterations, most_iterations < math.inf
        self._passes = Passes(run)
        self._margins = CapMargins(self._passes, search)
        self._radial = None if self._is_brief else radial_passes(run)
        self._rounds = [Rounds(self._passes, enforced) for enforced in run.cuts.pools]
        self._proposed: list[Plan] = []  # before the local search has begun
        self._shortfalls: list[float] = []  # by iteration since then, from the bound to the target
        self._has_refined = self._is_stuck = False
        self._has_tried_all = False  # every kind of cut has had its turn
        self._repaired: set[Plan] = set()

    def solve(self) -> Status:
        run, plan = self.run, self.run.progress.best or ()
        if not self._should_stop() and not self._cut_radially(()):
            self._solve_root()
        if self._approach.dives and not self._search.has_begun:
            plan = polished(run, self._passes, [*dive(run, self._passes), plan])
            self._search.begin([plan])
        while not self._should_stop():
            margins = self._margins.after(plan) if self._search.has_begun else None
            plan = self._propose(margins)
            if self._search.has_begun and run.closed:
                break
            if not (run.progress.benders.is_root_solved or self._is_exact(plan)):
                # Radial cuts do not tell where a device should stand, so this plan is not worth a pass.
                self._solve_root()
                continue
            before, passes = run.cuts.cost_of(plan), run.cuts.passes
            is_radial = self._cut_radially(plan)
            if not self._is_exact(plan):
                self._passes.cut_at(plan)
            if not self._search.has_begun:
                plan = self._begin_search_if_due(plan)
                continue
            self._search.improve_from(plan)
            self._repair(plan)
            if margins is not None or run.closed:
                continue
            self._shortfalls.append(run.target - run.bound)
            has_more = not self._is_brief
            if has_more and not is_radial and not self._gained_enough(plan, before):
                has_more = self._strengthen(plan)
            self._has_tried_all |= not has_more
            self._is_stuck = not has_more and run.cuts.passes == passes
        if run.closed and self._search.has_begun and not (self._is_brief or self._approach.dives):
            self._search.polish()
        return run.ending

    def _solve_root(self) -> None:
        """Solve the root node. A quick local search runs midway, since its plan may spare the last passes."""
        run, search = self.run, self._search
        self._proposed = []
        is_early = self._approach.moves_on_core and not search.has_begun
        for is_near in root_passes(run, self._passes):
            if is_early and is_near and not search.has_begun:
                search.begin([self._propose(None), run.progress.best or ()])
            if is_early and search.has_begun and run.closed:
                break

    def _repair(self, plan: Plan) -> None:
        """Search from a plan that breaks the N-1 criterion, once enough has been added to it."""
        criterion = self.run.n_minus_1
        if criterion and len(self._repaired) < tuning.MOST_REPAIRS and criterion.penalty(plan):
            self._repaired.add(plan)
            self._search.improve_from(criterion.repaired(plan))

    def _should_stop(self) -> bool:
        """The stop rule. The local search always runs once, since a plan within the gap can often be bettered."""
        run = self.run
        if not self._search.has_begun:  # but with wires, a large study's LPs would take minutes for that
            return self._approach.starts_without_limits and self._search.is_large and run.closed
        if run.closed or run.out_of_iterations or self._is_stuck or len(self._shortfalls) >= self._most_iterations:
            return True
        if run.settings.time_limit_s is not None:
            return self._is_slow(tuning.PATIENCE_WITH_TIME_LIMIT, tuning.WORTHWHILE_WITH_TIME_LIMIT)
        return self._has_tried_all and self._is_slow(tuning.PATIENCE, tuning.WORTHWHILE)

    def _is_slow(self, patience: int, worthwhile: float) -> bool:
        shortfalls = self._shortfalls
        return len(shortfalls) > patience and shortfalls[-1] > (1 - worthwhile) * shortfalls[-1 - patience]

    @cached_property
    def _table(self) -> TableMaster | None:
        return table_master(self._passes)

    @property
    def _pace(self) -> tuning.Pace:
        return self._approach.pace if self.run.progress.benders.is_root_solved else tuning.CORE_PACE

    def _propose(self, margins: Floats | None) -> Plan:
        run = self.run
        if margins is not None:
            plan = solve_integer(run, 0, margins)
            run.step("caps")
            return plan
        run.count_iteration()
        if not self._search.has_begun:
            plan = solve_integer(run, self._pace.master_gap)
        elif run.progress.benders.is_root_solved and self._table:
            plan = self._table.solve()
        else:
            plan = solve_integer(run, tuning.MASTER_GAP_SHARE)
        run.step("integer master")
        return plan

    def _is_exact(self, plan: Plan) -> bool:
        """Return whether radial cuts can reach the plan's cost, which they can if it builds only ties."""
        return self._radial is not None and bool(self.run.problem.candidates.is_line[list(plan)].all())

    def _cut_radially(self, plan: Plan) -> bool:
        """Take the next radial cuts for a plan that builds only ties. Return False if there are none."""
        return self._radial is not None and self._is_exact(plan) and self._radial.strengthen(plan)

    def _begin_search_if_due(self, plan: Plan) -> Plan:
        """Searching costs more than cutting, so it starts from the best of a few proposals. Return the plan in hand."""
        run, pace = self.run, self._pace
        self._proposed.append(plan)
        favourite = min(self._proposed, key=run.cuts.cost_of)
        run.suggest(favourite)
        allowed = max(pace.least_gap, pace.settled_gap * run.gap_asked) * abs(run.bound)
        is_settled = run.cuts.cost_of(favourite) - run.bound <= allowed
        most = tuning.LP_PACE.iterations if run.closed else pace.iterations
        if not (is_settled or len(self._proposed) >= most or run.out_of_iterations):
            return plan
        self._search.begin([favourite, plan, run.progress.best or ()])
        return run.progress.best or ()

    def _gained_enough(self, plan: Plan, before: float) -> bool:
        """Return whether the plan's cuts have come a fair part of the way to the target, and the bound keeps rising."""
        if self._is_slow(tuning.PATIENCE, tuning.WORTHWHILE):
            if not self._has_tried_all:
                self._shortfalls = []  # the costlier cuts get their own time
            return False
        return self.run.cuts.cost_of(plan) - before > tuning.FAIR_GAIN * (self.run.target - before) > 0

    def _strengthen(self, plan: Plan) -> bool:
        """Take costlier cuts at a plan, the cheapest kind first, until one gains enough. False if none is left."""
        run, before = self.run, self.run.cuts.cost_of(plan)
        solve_root(run, self._passes)
        if not self._has_refined:
            self._has_refined = True
            self._passes.refine_loose(only_if_short=self._approach.is_by_lp)
            self._passes.cut_at(plan)
            if not self._approach.is_by_lp or self._gained_enough(plan, before):
                return True
        if self._radial and self._radial.strengthen(plan):
            for near in self._radial.cut_neighbours(plan):
                self._search.improve_from(near)
            if self._gained_enough(plan, before):
                return True
        # A plan that passes a cap is cut on that cap's cost, whatever the cuts say of it.
        rounds = self._rounds[np.argmax([0, *self._search.excess(plan)])]
        if self._approach.is_by_lp and rounds.strengthen(plan):
            run.step("branch and bound")
            self._has_tried_all = True
            return True
        return self._passes.refine_all()

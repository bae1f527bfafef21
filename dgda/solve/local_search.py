"""A local search over plans, by their cost with radial switching.

The master judges plans by cuts, which underprice faults near the feeder's head, so it can leave out a tie that pays.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from dgda.arrays import Floats
from dgda.candidates import Plan
from dgda.parallel.worker import Worker, enforcing
from dgda.solve import tuning
from dgda.solve.benders.subproblem import approach_to, estimate_near
from dgda.solve.cut_pool import Cuts
from dgda.solve.state import Run


class LocalSearch:
    """The search estimates plans on aggregated days. The run's cuts rank its moves, or rule them out."""

    def __init__(self, run: Run) -> None:
        self._run, self._candidates, problem = run, run.problem.candidates, run.problem
        self._estimates, self._settled = run.progress.search.estimates, run.progress.search.settled
        self._capped: dict[Plan, Floats] = {}  # the estimated mean of what each cap limits
        self._repaired: set[Plan] = set()
        self._spare_trials = tuning.SPARE_WORK // (len(problem.feeder.bus_ids) * len(problem.scenarios))
        self.is_large = self._spare_trials <= tuning.FEW_TRIALS
        has_near_cuts = approach_to(problem).has_near_cuts
        self._is_left_to_master = has_near_cuts and not self._spare_trials and problem.measure.is_mean

    @property
    def has_begun(self) -> bool:
        return bool(self._estimates)

    @property
    def leader(self) -> Plan:
        """The plan with the least estimate."""
        return min(self._estimates, key=self._estimates.__getitem__)

    def begin(self, plans: Iterable[Plan]) -> None:
        """Search from the best of these plans."""
        for plan in plans:
            self.consider(plan)
        self.descend()

    def improve_from(self, plan: Plan) -> None:
        """Search from a plan if it takes the lead, as it is or once it is repaired to keep the caps."""
        if self.consider(plan) or self._repair(plan):
            self.descend()

    def consider(self, plan: Plan) -> bool:
        """Estimate a plan unless the cuts rule it out. Return whether it takes the lead."""
        if plan in self._estimates or self._run.cuts.cost_of(plan) >= self._to_beat():
            return False
        run, began = self._run, self._run.clock.seconds
        if not self.is_large:
            run.schedule(plan)  # a larger study goes by a guess at any shared schedule
        self._estimates[plan] = self._estimate(plan)
        if self._estimates[plan] == math.inf and () not in self._estimates:
            self._estimates[()] = self._estimate(())  # the search needs a plan that works
        run.suggest(self.leader)
        if self.leader != plan:
            return False
        scenarios_a_bunch = len(run.problem.scenarios) / len(run.pool.bunches)
        run.clock.reserve(tuning.EVALUATION_PER_ESTIMATE * (run.clock.seconds - began) * scenarios_a_bunch)
        return True

    def excess(self, plan: Plan) -> Floats:
        """Return how far a plan passes each cap, at the cap's price. That is estimated unless it was evaluated."""
        run, caps = self._run, self._run.problem.caps
        if caps and plan not in run.evaluated and plan not in self._capped:
            self._estimate(plan)
        means = run.evaluated.get(plan, self._capped.get(plan, ()))
        return np.array([cap.price * (mean - cap.limit) for cap, mean in zip(caps, means, strict=True)])

    def descend(self) -> None:
        """Search until the leader has no better neighbour. Go on if its evaluation shows a fault that was hidden."""
        for _ in range(tuning.MOST_RESTARTS):
            self._descend()
            if self.leader in self._run.evaluated or self._run.closed:
                break

    def polish(self) -> None:
        """Try other lines and switches in a search that was left to the master, which stops at any plan in the gap."""
        run = self._run
        if not self._is_left_to_master or run.best_total - run.bound <= tuning.POLISHED * abs(run.best_total):
            return
        trials = tuning.POLISHING_WORK // (len(run.problem.feeder.bus_ids) * len(run.problem.scenarios))
        if trials < tuning.MOST_LINE_MOVES:
            return
        last = len(self._estimates) + trials
        while len(self._estimates) < last and self._try_neighbours(self.leader):
            run.step("plan search")
        self.evaluate(self.leader)

    def evaluate(self, plan: Plan) -> None:
        """Evaluate a plan in full, and correct its estimate if it breaks a cap or cannot be operated."""
        self._run.cost(plan)
        if plan in self._estimates and plan in self._run.rejected:
            self._estimates[plan] = self._run.rejected[plan]

    def _estimate(self, plan: Plan) -> float:
        run = self._run
        figures = np.array(run.pool.by_scenario(run.pool.each_bunch(Worker.estimate, plan)))
        self._capped[plan] = run.problem.probabilities @ figures[:, 2:]
        return run.standing(plan, figures[:, 0], figures[:, 2:])

    def _to_beat(self) -> float:
        """Return what a plan's cuts must lie under. Estimates run low, by about as much as that of the best plan."""
        least, best = min(self._estimates.values(), default=math.inf), self._run.best
        if least == math.inf:
            return least
        bias = best.total - self._estimates.get(best.plan, math.inf) if best and best.meets else 0
        return least + max(bias, 0) - tuning.LEAST_GAIN * abs(least)

    def _repair(self, plan: Plan) -> bool:
        """Move the devices of a plan that passes a cap, until it may not. Return whether that takes the lead."""
        if plan in self._repaired or not (self.excess(plan) > 0).any():
            return False
        before = self.leader
        self._repaired.add(plan)
        self._move_devices(plan)
        return self.leader != before

    def _descend(self) -> None:
        """Add, drop and move candidates, and then evaluate the finalists.

        Moving devices is costly, so a large study leaves them where they are if that can gain only half the gap.
        """
        run = self._run
        if self._is_left_to_master:
            self._settled.add(self.leader)
        if self.is_large:
            while self.leader not in self._settled and self._seems_enough() and self._try_neighbours(self.leader):
                run.step("plan search")
            if self._seems_enough():
                run.clock.check()
                self.evaluate(self.leader)
                if run.closed:
                    return
        while self.leader not in self._settled:
            before = self._estimates[self.leader]
            self._move_devices(self.leader)
            # After a small gain, moving the devices again would find a smaller one.
            is_small = before - self._estimates[self.leader] <= 3 * self._least_move(before)
            if is_small and not self._try_neighbours(self.leader):
                self._settled.add(self.leader)
            run.step("plan search")
        leader, *others = sorted(self._estimates, key=self._estimates.__getitem__)[: tuning.MOST_FINALISTS]
        for plan in [leader, *filter(self._is_close_call, others)]:
            run.clock.check()
            self.evaluate(plan)

    def _seems_enough(self) -> bool:
        least = self._estimates[self.leader]
        return least - self._run.bound <= self._run.gap_asked / 2 * abs(least)

    def _least_move(self, cost: float) -> float:
        return max(tuning.LEAST_GAIN, tuning.DEVICE_MOVE_SHARE * self._run.gap_asked) * abs(cost)

    def _is_close_call(self, plan: Plan) -> bool:
        """Return whether the estimates' error could hide that this plan is better, and the study can afford to ask."""
        least = self._estimates[self.leader]
        differs_in_lines = any(self._candidates.is_line[c] for c in set(plan) ^ set(self.leader))
        is_affordable = self._spare_trials > 0 if differs_in_lines else not self.is_large
        return is_affordable and self._estimates[plan] <= least + tuning.CLOSE_CALL * abs(least)

    def _neighbours(self, plan: Plan, movable: list[int]) -> Iterator[Plan]:
        """Yield the plans that add, drop or swap one of these candidates. Like units are taken in their order."""
        twins = self._candidates.twins
        last = [c for c in plan if c in movable and not any(twin > c and twin in plan for twin in twins[c])]
        for dropped in [None, *last]:
            rest = tuple(c for c in plan if c != dropped)
            if dropped is not None:
                yield rest
            for added in movable:
                is_next = added not in plan and all(twin in rest for twin in twins[added] if twin < added)
                if is_next and self._candidates.affordable((*rest, added)):
                    yield tuple(sorted((*rest, added)))

    def _ranked(self, cuts: Cuts, plan: Plan, movable: list[int]) -> list[tuple[float, Plan]]:
        return sorted((cuts.cost_of(neighbour), neighbour) for neighbour in self._neighbours(plan, movable))

    def _move_devices(self, start: Plan) -> None:
        """With the switches held, cost is convex in the devices, so each trial's subgradient guides the next."""
        guide, devices = self._run.cuts.copy(), [*self._candidates.devices, *self._candidates.wires]
        if not any(cost < self._to_beat() for cost, _ in self._ranked(guide, start, devices)):
            return
        tried = {start: self._guided(guide, start, start)}
        best, misses = start, 0
        while misses < tuning.MOST_MISSES:
            options = (option for option in self._ranked(guide, best, devices) if option[1] not in tried)
            promise, trial = next(options, (math.inf, start))
            if not promise < tried[best] - self._least_move(tried[best]):
                break
            tried[trial] = self._guided(guide, start, trial)
            misses += 1
            if tried[trial] < tried[best]:
                best, misses = trial, 0
        self.consider(best)

    def _guided(self, guide: Cuts, of_plan: Plan, plan: Plan) -> float:
        """Add a plan's subgradients in the switch states of `of_plan` to the guide, and return its cost there."""
        pool = self._run.pool
        found = {each: pool.each_bunch(enforcing(each, estimate_near), of_plan, plan) for each in guide.pools}
        if not all(map(all, found.values())):
            return math.inf
        cuts = {each: [cut for cut in pool.by_scenario(found[each]) if cut] for each in found}
        return guide.add(cuts, self._candidates.vector(plan))

    def _try_neighbours(self, plan: Plan) -> bool:
        """Estimate plans with other lines or wires until one takes the lead. No subgradient tells their worth well."""
        cuts, by_kind = self._run.cuts, dict[str, list[int]]()
        for c in [*np.flatnonzero(self._candidates.is_line).tolist(), *self._candidates.wires]:
            by_kind.setdefault(self._candidates.rows[c].kind, []).append(c)
        trials = []
        for lines in by_kind.values():
            trials += self._ranked(cuts, plan, lines)[: tuning.MOST_LINE_MOVES]
        trials.sort()
        if self._spare_trials:
            trials += self._ranked(cuts, plan, list(range(len(self._candidates))))[: self._spare_trials]
        return any(self.consider(trial) for _, trial in trials)

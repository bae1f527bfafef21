"""A master problem by enumeration, for studies with few plans and quick subproblems.

A cut says little about plans that place large devices elsewhere, so such a study needs thousands of cuts. An integer
program cannot take that many, while a table of every plan takes each in microseconds.
"""

from __future__ import annotations

import numpy as np

from dgda.arrays import Floats, Ints
from dgda.candidates import Candidates, Plan
from dgda.model.periods import Day
from dgda.solve import tuning
from dgda.solve.benders.passes import Passes

_MOST_ENTRIES = 2_000_000  # plans times groups of scenarios


def every_plan(candidates: Candidates, groups: int) -> Ints | None:
    """A row for each plan within the budgets, padded with -1. None if they are too many."""
    numbers = {site: number for number, site in enumerate(candidates.at_site)}
    site = np.array([numbers[row.site] for row in candidates.rows], dtype=int)
    room = np.array([candidates.room[row.kind] for row in candidates.rows], dtype=int)
    by_size, left = [np.zeros((1, 0), dtype=int)], _MOST_ENTRIES // groups
    while len(shorter := by_size[-1]):
        spare, longer = candidates.budget_dollars * (1 + 1e-12) - candidates.spending.T[shorter].sum(axis=1), []
        last = shorter.max(axis=1, initial=-1)
        for c in range(len(candidates)):
            fits = (last < c) & (spare >= candidates.spending[:, c]).all(axis=1)
            plans = shorter[fits & ((site[shorter] == site[c]).sum(axis=1) < room[c])]
            for way in (way for way in candidates.series if c in way.members):
                plans = plans[np.isin(plans, way.rows).sum(axis=1) < way.room]
            if (left := left - len(plans)) < 0:
                return None
            longer.append(np.column_stack([plans, np.full(len(plans), c)]))
        by_size.append(np.concatenate([np.zeros((0, shorter.shape[1] + 1), dtype=int), *longer]))
    width = len(by_size) - 1
    return np.concatenate([np.pad(each, ((0, 0), (0, width - each.shape[1])), constant_values=-1) for each in by_size])


def table_master(passes: Passes) -> TableMaster | None:
    """Return one if it pays: passes are quick, and plans are too many for the integer master to visit."""
    run, problem = passes.run, passes.run.problem
    periods = len(Day(problem, problem.scenarios[0]).blocks())
    passes_an_iteration = tuning.TABLE_WORK // (len(problem.feeder.bus_ids) * len(problem.scenarios) * periods)
    if not problem.measure.is_mean or passes_an_iteration < tuning.LEAST_TABLE_PASSES:
        return None
    plans = every_plan(problem.candidates, len(run.cuts.probability))
    if plans is None or len(plans) <= run.settings.max_iterations:
        return None
    return TableMaster(passes, plans, passes_an_iteration)


class TableMaster:
    """A master that holds, for every plan and group of scenarios, the highest cut so far."""

    def __init__(self, passes: Passes, plans: Ints, passes_an_iteration: int) -> None:
        self._passes, self._run, self._candidates = passes, passes.run, passes.run.problem.candidates
        self._plans, self._passes_an_iteration = plans, passes_an_iteration
        self._recourse = np.full((len(plans), len(passes.run.cuts.probability)), -np.inf)
        self._investment = np.append(self._candidates.cost_per_day, 0)[plans].sum(axis=1)
        self._entered: set[bytes] = set()  # the run's cuts that the table holds

    def solve(self) -> Plan:
        """Prove a bound and cut off the plan behind it, many times over. Return the last such plan."""
        run, pool = self._run, self._run.cuts.pools[()]
        for intercepts, slopes in zip(pool.intercepts, pool.slopes, strict=True):
            if (key := intercepts.tobytes() + slopes.tobytes()) not in self._entered:
                self._entered.add(key)
                self._add(intercepts, slopes)
        visited, plan = self._passes.plans, self._least()
        for _ in range(self._passes_an_iteration):
            if plan in visited or run.closed:
                break
            visited.add(plan)
            summed = run.cuts.summed(self._passes.take(self._candidates.vector(plan))[()])
            self._add(summed[:, 0], summed[:, 1:])
            plan = self._least()
        return plan

    def _add(self, intercepts: Floats, slopes: Floats) -> None:
        by_candidate = np.vstack([slopes.T, np.zeros(len(intercepts))])
        np.maximum(self._recourse, intercepts + by_candidate[self._plans].sum(axis=1), out=self._recourse)

    def _least(self) -> Plan:
        """Prove the least total, and return its plan. Plans that lie above the best cost are dropped for good."""
        totals = self._investment + self._recourse.sum(axis=1)
        best = int(totals.argmin())
        plan = self._candidates.plan_of(c for c in self._plans[best].tolist() if c >= 0)
        self._run.prove(float(totals[best]))
        kept = totals <= max(self._run.best_total, totals[best])
        if kept.mean() < 0.9:  # copying the table is slow
            self._plans, self._investment = self._plans[kept], self._investment[kept]
            self._recourse = self._recourse[kept]
        return plan

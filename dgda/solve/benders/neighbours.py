"""The plans one move away, in the order of their cuts. They are far quicker to find than the master's plan."""

from __future__ import annotations

import heapq
from collections.abc import Iterator

import numpy as np

from dgda.arrays import Bools
from dgda.candidates import Plan
from dgda.solve.cut_pool import Cuts


def lowest_neighbours(cuts: Cuts, plan: Plan, to_beat: float, may_add: Bools | None = None) -> Iterator[Plan]:
    """Yield the affordable plans that add, drop or swap one candidate, and whose cuts' mean is below `to_beat`.

    The lowest comes first. Two cuts of each group bound a move from below: the highest after its drop alone, and the
    highest after its addition alone. All cuts are asked only about the moves that come up in that order.
    """
    candidates, pool = cuts.problem.candidates, cuts.pools[()]
    nothing = len(candidates)  # a last column stands for adding or dropping nothing
    slopes, prices = np.pad(pool.slopes, ((0, 0), (0, 0), (0, 1))), np.append(candidates.cost_per_day, 0)
    here, drops = pool.intercepts + pool.slopes @ candidates.vector(plan), [*plan, nothing]
    groups, added = np.arange(here.shape[1]), here[:, :, None] + slopes
    highest_added, after_adding = added.argmax(axis=0), added.max(axis=0)
    investment = candidates.investment_per_day(plan) - prices[drops, None] + prices
    least = investment.copy()
    for row, c in enumerate(drops):
        highest = (here - slopes[:, :, c]).argmax(axis=0)
        by_drop = added[highest, groups] - slopes[highest, groups, c, None]
        least[row] += np.maximum(by_drop, after_adding - slopes[highest_added, groups[:, None], c]).sum(axis=0)
    least[:, list(plan)] = least[-1, -1] = np.inf
    if may_add is not None:
        least[:, np.flatnonzero(~may_add)] = np.inf
    moves = [(float(least[row, c]), False, row, c) for row, c in np.argwhere(least < to_beat).tolist()]
    heapq.heapify(moves)
    while moves:
        _, is_exact, row, c = heapq.heappop(moves)
        if not is_exact:
            cost = investment[row, c] + (added[:, :, c] - slopes[:, :, drops[row]]).max(axis=0).sum()
            if cost < to_beat:
                heapq.heappush(moves, (float(cost), True, row, c))
        elif candidates.affordable(trial := tuple(sorted({*plan, c} - {drops[row], nothing}))):
            yield candidates.plan_of(trial)

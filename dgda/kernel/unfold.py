"""Which nodes may no longer be folded: those that break a limit, and those at which load would give way."""

from __future__ import annotations

import numpy as np

from dgda.arrays import Floats, Ints
from dgda.kernel.compiler import allocating, dot, inner
from dgda.kernel.data import FOLDED, KEPT, UNFOLDED, Controls, Demand, Multipliers, State, Tree
from dgda.kernel.fold import seen_by_limit
from dgda.kernel.prices import adjoint

LIMIT_TOLERANCE = 2e-6  # in w, and in power
_LUMPED_MARGIN = 1.25  # how much more than VOLL a lumped load may cost to serve
_PRICE_TOLERANCE = 1e-3
_ROUGH_MARGIN = 3.0  # on the marginal losses, which one pass finds without the effect of the voltages


@inner
def unfold_all(tree: Tree, state: State) -> None:
    for j in tree.order:
        if state.kept[j] == FOLDED:
            state.kept[j] = UNFOLDED


@allocating
def unfold_shedding(
    tree: Tree, demand: Demand, state: State, members: Ints, host: Ints, small: Controls, origin: Ints, setting: Floats
) -> bool:
    """Where folded load or generation would give way, part it into lumps of about `grain`. True if there is any.

    A load that is worth more than others is never lumped.
    """
    size, gathered, found = np.zeros(len(members)), np.zeros(len(tree.parent)), False
    for k in range(len(setting)):
        if origin[k] < 0 and setting[k] > 0:
            size[small.node[k]] += abs(small.draw[k])
    for place in range(len(tree.order) - 1, -1, -1):
        j = tree.order[place]
        if size[host[j]] and members[host[j]] != j:
            gathered[j] += abs(demand.load[j].real) + abs(demand.generation[j].real) + abs(demand.generation[j].imag)
            is_apart = demand.load[j].real < 0 or (demand.load[j].real > 0 and demand.voll[j] > demand.least_voll)
            if is_apart or (gathered[j] > demand.grain and size[host[j]] > 3 * demand.grain):
                state.kept[j], found = UNFOLDED, True
            else:
                gathered[tree.parent[j]] += gathered[j]
    return found


@inner
def carried_sqr(tree: Tree, state: State, j: int) -> float:
    received = dot(state.s[j], state.s[j])
    sent = state.s[j] + tree.z[j] * (received / state.w[j])
    return max(received, dot(sent, sent))


@allocating
def keep_broken(tree: Tree, state: State, solved: int) -> bool:
    """Whether any limit is broken. Keeps the worst voltage and the worst overload below each kept node.

    Once the tree has been `solved` a few times, it keeps all that are still broken.
    """
    size, is_broken = len(tree.parent), False
    host, worst, excess = np.full(size, 0), np.full((2, size), -1), np.zeros((2, size))
    for j in tree.order:
        i = tree.parent[j]
        host[j] = j if i < 0 or state.kept[j] else host[i]
        if tree.limit[j] < np.inf:
            is_broken |= seen_by_limit(tree, state, j) > tree.limit[j] + LIMIT_TOLERANCE
        outside = max(tree.w_low[j] - state.w[j], state.w[j] - tree.w_high[j]) - LIMIT_TOLERANCE
        overload = 0.0
        if tree.rating[j] < np.inf:
            overload = carried_sqr(tree, state, j) / (tree.rating[j] + LIMIT_TOLERANCE) ** 2 - 1
        if outside > 0 and not tree.source_w[j]:
            k = j if solved > 1 else host[j]
            if outside > excess[0, k]:
                worst[0, k], excess[0, k], is_broken = j, outside, True
        if overload > 0:
            k = j if solved > 1 or i < 0 else host[i]
            if overload > excess[1, k]:
                worst[1, k], excess[1, k], is_broken = j, overload, True
    if not is_broken:
        return False
    for j in tree.order:
        if worst[0, j] >= 0:
            state.kept[worst[0, j]] = KEPT
        if worst[1, j] >= 0:
            state.kept[worst[1, j]] = KEPT
            if tree.parent[worst[1, j]] >= 0:
                state.kept[tree.parent[worst[1, j]]] = KEPT
    return True


@inner
def may_give_way(tree: Tree, demand: Demand, state: State, duals: Multipliers) -> bool:
    """Whether shedding or curtailing might pay where no limit binds. It takes rough prices, with a wide margin."""
    found, grid_price = demand.price < 0, (1 + demand.loss_penalty) * demand.price
    for j in tree.order:
        if tree.parent[j] >= 0:
            above, s = duals.price[tree.parent[j]], state.s[j]
            by_loss = max(dot(above, tree.z[j]), 0.0) * (2 / state.w[j])
            duals.price[j] = complex(above.real + s.real * by_loss, above.imag + s.imag * by_loss)
        elif tree.source_w[j]:
            duals.price[j] = grid_price
        for_losses = duals.price[j] - grid_price
        load, worth = demand.load[j], demand.price + _ROUGH_MARGIN * for_losses
        found |= load.real != 0 and dot(worth, load) > demand.voll[j] * max(load.real, 0.0)
        found |= dot(worth, demand.generation[j]) < 0 or (load.real > 0 and demand.voll[j] < demand.price)
    return found


@allocating
def unfold_costly(tree: Tree, demand: Demand, state: State, duals: Multipliers, solved: int) -> bool:
    """Unfold the buses at which the nodal price says that shedding or curtailing pays. True if there is any.

    A kept bus gives way only together with all that it has taken, so where it should, those are unfolded instead.
    """
    price, found, pays = demand.price, False, np.full(len(tree.parent), 0)
    adjoint(tree, state, duals, (1 + demand.loss_penalty) * price, _PRICE_TOLERANCE)
    margin = _LUMPED_MARGIN if demand.grain and solved else 1.0
    for j in tree.order:
        load, worth = demand.load[j], duals.price[j] - demand.loss_penalty * price
        sheds = load.real != 0 and dot(worth, load) > margin * demand.voll[j] * max(load.real, 0.0)
        curtails = dot(worth, demand.generation[j]) < 0
        is_costly = (sheds and state.unserved[j] < 1) or (curtails and not state.curtailed[j])
        if state.kept[j] and solved:
            pays[j] = is_costly
            continue
        if tree.parent[j] >= 0:
            pays[j] = pays[tree.parent[j]]
        if is_costly or (pays[j] and (load.real != 0 or demand.generation[j] != 0)):
            state.kept[j], found = state.kept[j] or UNFOLDED, True
    return found

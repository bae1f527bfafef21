"""Branch and bound over the radial states of a passive network, for many hours that share their search.

A node is a set of states in which the same chains of lines are open, each somewhere in a range of its lines. It holds
the tangents of one of those states, weakened until they hold for all. docs/cuts.md has the proof, under "Radial cuts".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgda.arrays import Bools, Complexes, Floats, Ints
from dgda.kernel.compiler import allocating, compiled, dot, inner
from dgda.kernel.forest import span
from dgda.kernel.tangents import LIMITS, LOSS, Leaf, limit_tangent, loss_tangent

FIRST, LAST, CHOSEN = range(3)  # a node's range of open points in a chain, and the one of its leaf; -1 if it is closed
BOUND, ESTIMATE, P_PRICE, Q_PRICE = range(4)  # what the search tells of an hour
COUNT, BEST = range(2)
LEAST_P, LEAST_Q, MOST_Q = range(3)  # a bus's prices over the states of a node
ADDED, REMOVED = range(2)  # the most that more Q from banks saves, and the least that less Q costs


class Mesh(NamedTuple):
    """The lines that can be closed. An open point is a line with a switch, counted along its chain."""

    starts: Ints  # with the next two, the graph as `span` takes it
    others: Ints
    lines: Ints
    usable: Bools
    sources: Ints
    z: Complexes  # by line
    rating: Floats  # by line
    source_rating: Floats  # by bus
    open_points: Ints  # by chain and open point: the line, its bus nearer the chain's start, and its other bus
    chain: Ints  # by bus, the chain inside which it lies or from which it hangs, or -1
    points_before: Ints  # by bus, the open points between the start of that chain and the bus


class Nodes(NamedTuple):
    """The nodes that together hold every radial state. The last index of `prices` and `constants` is the node."""

    ranges: Ints  # by node and chain: FIRST, LAST and CHOSEN
    prices: Floats  # by inequality, kind of price and bus; those of LIMITS are for each dollar that shedding costs
    constants: Floats  # by inequality
    steepest: Floats  # by inequality and P or Q, the highest price at any bus
    bounds: Floats  # in the present hour
    solved_in: Ints  # the hour
    tally: Ints  # COUNT, and the node with the BEST leaf


class Hour(NamedTuple):
    """The cost of an hour beyond its energy bill is `loss_price` times the losses, plus that of the load shed."""

    load: Complexes
    shed_cost: Floats  # by bus, of shedding all its load
    bank: Floats
    loss_price: float
    shed_price: float  # the highest at any bus
    number: int


@compiled
def bound_hours(
    mesh: Mesh,
    leaf: Leaf,
    nodes: Nodes,
    loads: Complexes,
    shed_prices: Floats,
    loss_prices: Floats,
    tolerance: float,
    found: Floats,
    bank_prices: Floats,
) -> None:
    """Bound each hour's cost in every radial state, to within the share `tolerance` of its best leaf's.

    `found` gets BOUND, the ESTIMATE from that leaf, and the prices at which power from anywhere else lowers the bound.
    `bank_prices` gets them for Q that is ADDED or REMOVED at each bus, unless it has no room for any bus.
    Like hours should follow each other, since each starts from the nodes that the last one left.
    """
    shed_cost = np.zeros(loads.shape[1])
    nodes.solved_in.fill(-1)
    for t in range(len(loads)):
        shed_price = 1e-9
        for b in leaf.order:
            shed_cost[b], shed_price = shed_prices[t, b] * loads[t, b].real, max(shed_price, shed_prices[t, b])
        hour = Hour(loads[t], shed_cost, leaf.bank, loss_prices[t], shed_price, t)
        _bound_nodes(nodes, hour)
        n, best = nodes.tally[BEST], np.inf
        while nodes.solved_in[n] != t and nodes.bounds[n] < (1 - tolerance) * best:
            value = _solve_leaf(mesh, leaf, nodes.ranges[n], hour, best)
            if value < best:
                best, nodes.tally[BEST] = value, n
            _branch(mesh, leaf, nodes, hour, n, value - (1 - tolerance) * best)
            for other in range(nodes.tally[COUNT]):
                if nodes.bounds[other] < nodes.bounds[n]:
                    n = other
        found[t, ESTIMATE] = best
        _sum_up(nodes, hour, found[t], bank_prices[t])


@inner
def _bound_nodes(nodes: Nodes, hour: Hour) -> None:
    """Price each load by each node's inequalities, or shed it if that is cheaper."""
    bounds, for_loss, for_limits = nodes.bounds[: nodes.tally[COUNT]], hour.loss_price, hour.shed_price
    on_loss, on_limits = nodes.constants[LOSS], nodes.constants[LIMITS]
    for n in range(len(bounds)):
        bounds[n] = for_loss * on_loss[n] + for_limits * on_limits[n]
    for b, load in enumerate(hour.load):
        shed = hour.shed_cost[b]
        if shed > 0:
            loss_p, loss_q = nodes.prices[LOSS, LEAST_P, b], nodes.prices[LOSS, LEAST_Q, b]
            limit_p, limit_q = nodes.prices[LIMITS, LEAST_P, b], nodes.prices[LIMITS, LEAST_Q, b]
            for n in range(len(bounds)):
                served = (for_loss * loss_p[n] + for_limits * limit_p[n]) * load.real
                served += (for_loss * loss_q[n] + for_limits * limit_q[n]) * load.imag
                bounds[n] += min(served, shed)
        if hour.bank[b] > 0:
            for n in range(len(bounds)):
                bounds[n] -= hour.bank[b] * _bank_price(nodes, hour, n, b)


@inner
def _bank_price(nodes: Nodes, hour: Hour, n: int, b: int) -> float:
    return hour.loss_price * nodes.prices[LOSS, MOST_Q, b, n] + hour.shed_price * nodes.prices[LIMITS, MOST_Q, b, n]


@allocating
def _solve_leaf(mesh: Mesh, leaf: Leaf, ranges: Ints, hour: Hour, best: float) -> float:
    """Take the tangents of a node's chosen state, and return their bound on that state.

    The limits are left out if the losses alone cost more than the `best` leaf.
    """
    closed = mesh.usable.copy()
    for chain in range(len(ranges)):
        if ranges[chain, CHOSEN] >= 0:
            closed[mesh.open_points[chain, ranges[chain, CHOSEN], 0]] = False
    order, parent, via, _, _, _ = span(mesh.starts, mesh.others, mesh.lines, closed, mesh.sources, len(mesh.sources))
    for place in range(len(leaf.order)):
        b = leaf.order[place] = order[place]
        leaf.parent[b] = parent[b]
        leaf.z[b] = mesh.z[via[b]] if via[b] >= 0 else 0j
        leaf.rating[b] = mesh.rating[via[b]] if via[b] >= 0 else mesh.source_rating[b]
    if loss_tangent(leaf, hour.load) and _value(leaf, hour) < best:
        limit_tangent(leaf, hour.load, hour.loss_price, hour.shed_cost)
    return _value(leaf, hour)


@inner
def _charge(hour: Hour, leaf: Leaf, b: int, other: int) -> float:
    """Return what a bus adds to the leaf's bound, if its load and its banks may meet the prices of `other` instead."""
    least, most_q = 0j, 0.0
    for row in range(2):
        own, there, weight = leaf.prices[row, b], leaf.prices[row, other], hour.loss_price if row == LOSS else 1.0
        least += complex(weight * min(own.real, there.real), weight * min(own.imag, there.imag))
        most_q += weight * max(own.imag, there.imag)
    return min(dot(least, hour.load[b]), hour.shed_cost[b]) - most_q * hour.bank[b]


@inner
def _value(leaf: Leaf, hour: Hour) -> float:
    value = hour.loss_price * leaf.constants[LOSS] + leaf.constants[LIMITS]
    for b in leaf.order:
        value += _charge(hour, leaf, b, b)
    return value


@inner
def _other_side(mesh: Mesh, ranges: Ints, b: int) -> int:
    """Return the bus across the leaf's open point, if a state of the node feeds `b` through it, or else `b`."""
    chain = mesh.chain[b]
    if chain < 0 or ranges[chain, CHOSEN] < 0:
        return b
    chosen, before = ranges[chain, CHOSEN], mesh.points_before[b]
    if ranges[chain, FIRST] < before <= chosen:
        return mesh.open_points[chain, chosen, 2]
    if chosen < before <= ranges[chain, LAST]:
        return mesh.open_points[chain, chosen, 1]
    return b


@allocating
def _branch(mesh: Mesh, leaf: Leaf, nodes: Nodes, hour: Hour, n: int, allowed: float) -> None:
    """Split ranges off a node until the leaf's tangents lose no more than `allowed` on what is left of it."""
    ranges = nodes.ranges[n]
    lost, total = np.zeros(2 * len(ranges)), 0.0  # by chain, for open points before and after the chosen one
    for b in leaf.order:
        other = _other_side(mesh, ranges, b)
        if other != b:
            less = _charge(hour, leaf, b, b) - _charge(hour, leaf, b, other)
            lost[2 * mesh.chain[b] + (1 if mesh.points_before[b] > ranges[mesh.chain[b], CHOSEN] else 0)] += less
            total += less
    while total > allowed + 1e-12 and nodes.tally[COUNT] < len(nodes.bounds):
        worst, child = 0, nodes.tally[COUNT]
        for side in range(len(lost)):
            if lost[side] > lost[worst]:
                worst = side
        if lost[worst] <= 0:
            break
        for chain in range(len(ranges)):
            for column in range(3):
                nodes.ranges[child, chain, column] = ranges[chain, column]
        kept, split = ranges[worst // 2], nodes.ranges[child, worst // 2]
        if worst % 2:
            split[FIRST], kept[LAST] = kept[CHOSEN] + 1, kept[CHOSEN]
        else:
            split[LAST], kept[FIRST] = kept[CHOSEN] - 1, kept[CHOSEN]
        _store(mesh, leaf, nodes, hour, child)
        split[CHOSEN] = (split[FIRST] + split[LAST]) // 2
        total, lost[worst], nodes.tally[COUNT] = total - lost[worst], 0.0, child + 1
    _store(mesh, leaf, nodes, hour, n)
    nodes.solved_in[n] = hour.number


@inner
def _store(mesh: Mesh, leaf: Leaf, nodes: Nodes, hour: Hour, n: int) -> None:
    """Give a node the leaf's tangents, at prices that hold for all of its states, and bound it."""
    ranges = nodes.ranges[n]
    bound = hour.loss_price * leaf.constants[LOSS] + leaf.constants[LIMITS]
    nodes.steepest[n].fill(0.0)
    nodes.constants[LOSS, n], nodes.constants[LIMITS, n] = (
        leaf.constants[LOSS],
        leaf.constants[LIMITS] / hour.shed_price,
    )
    for b in leaf.order:
        other = _other_side(mesh, ranges, b)
        bound += _charge(hour, leaf, b, other)
        for row in range(2):
            scale = 1.0 if row == LOSS else 1 / hour.shed_price
            own, there = leaf.prices[row, b], leaf.prices[row, other]
            nodes.prices[row, LEAST_P, b, n] = min(own.real, there.real) * scale
            nodes.prices[row, LEAST_Q, b, n] = min(own.imag, there.imag) * scale
            nodes.prices[row, MOST_Q, b, n] = max(own.imag, there.imag) * scale
            nodes.steepest[n, row, 0] = max(nodes.steepest[n, row, 0], own.real * scale)
            nodes.steepest[n, row, 1] = max(nodes.steepest[n, row, 1], own.imag * scale)
    nodes.bounds[n] = bound


@inner
def _sum_up(nodes: Nodes, hour: Hour, found: Floats, bank_prices: Floats) -> None:
    """A node that lies above the least bound can scale its inequalities down, which lowers its prices too."""
    lowest, buses = 0, bank_prices.shape[1]
    for n in range(nodes.tally[COUNT]):
        if nodes.bounds[n] < nodes.bounds[lowest]:
            lowest = n
    least = nodes.bounds[lowest]
    if least <= 0:
        return
    found[BOUND] = least
    for b in range(buses):
        bank_prices[REMOVED, b] = _bank_price(nodes, hour, lowest, b)
    for n in range(nodes.tally[COUNT]):
        scale = _least_scale(nodes, hour, n, least, bank_prices[REMOVED])
        for part in range(2):
            price = hour.loss_price * nodes.steepest[n, LOSS, part] + hour.shed_price * nodes.steepest[n, LIMITS, part]
            found[P_PRICE + part] = max(found[P_PRICE + part], price * scale)
        for b in range(buses):
            bank_prices[ADDED, b] = max(bank_prices[ADDED, b], _bank_price(nodes, hour, n, b) * scale)


@inner
def _least_scale(nodes: Nodes, hour: Hour, n: int, least: float, removed: Floats) -> float:
    """Return a small factor at which a node proves `least`, plus the prices `removed` for any banks that go.

    Where even the whole inequality does not, those prices are lowered until it does.
    """
    scale, lead = least / nodes.bounds[n], nodes.bounds[n] - least
    short_if_scaled = short_if_whole = 0.0
    for b in range(len(removed)):
        if hour.bank[b] > 0:
            short_if_scaled += hour.bank[b] * max(removed[b] - scale * _bank_price(nodes, hour, n, b), 0.0)
            short_if_whole += hour.bank[b] * max(removed[b] - _bank_price(nodes, hour, n, b), 0.0)
    if short_if_scaled == 0:
        return scale
    if short_if_whole <= lead:
        return scale + (1 - scale) * short_if_scaled / (short_if_scaled + lead - short_if_whole)
    for b in range(len(removed)):
        removed[b] -= max(removed[b] - _bank_price(nodes, hour, n, b), 0.0) * (1 - lead / short_if_whole)
    return 1.0

"""Linear inequalities in the loads that hold at every operating point of one radial state of a passive network.

docs/cuts.md derives them, under "Radial cuts". They are tangents at a power flow, which need not be exact.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgda.arrays import Complexes, Floats, Ints
from dgda.kernel.compiler import allocating, dot, inner
from dgda.kernel.flow import sweep
from dgda.kernel.simplex import cover

LOSS, LIMITS = range(2)  # the two inequalities of a state
MOST_LIMITS = 12  # tangents of voltage limits and ratings in one state's LP
_FLOW_TOLERANCE = 2e-5
_BROKEN = 2e-5  # in w, or as a share of a rating
_ADJOINT_SWEEPS = 4  # each gains about a digit
_BANK_SWEEPS = 8  # of coordinate descent on the losses


class Leaf(NamedTuple):
    """One radial state and the room to work on it. All is by bus, which also stands for the line above it."""

    order: Ints  # of the buses that a substation feeds, parents first
    parent: Ints
    z: Complexes
    rating: Floats  # at a root, the substation's
    source_w: Floats
    w_low: float
    w_high: float
    bank: Floats  # the most Q that the plan's banks give
    bank_q: Floats
    gain: Floats  # always 1
    shunt: Complexes  # always 0
    drawn: Complexes
    s: Complexes
    w: Floats
    shed: Floats  # as a share of the load
    by_drop: Floats  # the multiplier of the line's voltage equation
    by_w: Floats
    prices: Complexes  # by inequality and bus; after LOSS and LIMITS come the tangents of single limits
    constants: Floats  # by inequality


@allocating
def loss_tangent(leaf: Leaf, load: Complexes) -> bool:
    """Set the inequality LOSS at the full load, and leave LIMITS empty. Return whether a limit is broken there."""
    leaf.shed.fill(0.0)
    leaf.prices[LIMITS].fill(0.0)
    leaf.constants[LIMITS] = 0.0
    is_whole = _flow(leaf, load)
    if _set_banks(leaf):
        is_whole = _flow(leaf, load)
    _take_losses(leaf)
    low, overloaded = _worst_limits(leaf)
    return not is_whole or low >= 0 or overloaded >= 0


@allocating
def limit_tangent(leaf: Leaf, load: Complexes, loss_price: float, shed_cost: Floats) -> None:
    """After `loss_tangent`, set both inequalities at the cheapest shedding, by Kelley's cutting planes.

    LIMITS is the sum of the broken limits' tangents, each times its multiplier. Banks give all that they can first.
    """
    if _raise_banks(leaf) and _flow(leaf, load) and _worst_limits(leaf) == (-1, -1):
        return
    count, rows, first = len(load), 0, LIMITS + 1
    matrix, needed = np.zeros((MOST_LIMITS, count)), np.zeros(MOST_LIMITS)
    cost, multipliers = np.zeros(count), np.zeros(MOST_LIMITS)
    low, overloaded = _worst_limits(leaf)
    while rows < MOST_LIMITS:
        if low < 0 and overloaded < 0:
            if rows:
                break
            low = _lowest(leaf)  # the voltage had collapsed at the full load
        if low >= 0 and (overloaded < 0 or rows % 2):
            overloaded = -1
        else:
            low = -1
        _tangent(leaf, first + rows, 0.0, low, overloaded)
        needed[rows] = leaf.constants[first + rows]
        for b in leaf.order:
            matrix[rows, b] = dot(leaf.prices[first + rows, b], load[b])
            needed[rows] += matrix[rows, b] - leaf.prices[first + rows, b].imag * leaf.bank[b]
            cost[b] = max(shed_cost[b] - loss_price * dot(leaf.prices[LOSS, b], load[b]), 0.0)
        rows += 1
        cover(cost, matrix, needed[:rows], leaf.shed, multipliers)
        _flow(leaf, load)
        _take_losses(leaf)
        low, overloaded = _worst_limits(leaf)
    for row in range(rows):
        leaf.constants[LIMITS] += multipliers[row] * leaf.constants[first + row]
        for b in leaf.order:
            leaf.prices[LIMITS, b] += multipliers[row] * leaf.prices[first + row, b]


@allocating
def _flow(leaf: Leaf, load: Complexes) -> bool:
    """Solve the power flow of the load that is not shed. If the voltage collapses, take less and return False."""
    share = 1.0
    while share > 1e-9:
        for b in leaf.order:
            leaf.drawn[b] = load[b] * (share * (1 - leaf.shed[b])) - complex(0.0, share * leaf.bank_q[b])
            leaf.w[b] = leaf.source_w[b] if leaf.parent[b] < 0 else leaf.w[leaf.parent[b]]
        if sweep(leaf.order, leaf.parent, leaf.z, leaf.gain, leaf.drawn, leaf.shunt, leaf.w, leaf.s, _FLOW_TOLERANCE):
            break
        share /= 2
    return share == 1


@inner
def _set_banks(leaf: Leaf) -> bool:
    """Move each bank to where the present flows lose least. Return whether there is any."""
    has_banks = False
    for b in leaf.order:
        has_banks |= leaf.bank[b] > 0
    for _ in range(_BANK_SWEEPS if has_banks else 0):
        for b in leaf.order:
            if leaf.bank[b] > 0:
                slope, curvature, j = 0.0, 1e-12, b
                while j >= 0:
                    weight = leaf.z[j].real / leaf.w[j]
                    slope, curvature, j = slope + weight * leaf.s[j].imag, curvature + weight, leaf.parent[j]
                more, j = min(max(slope / curvature, -leaf.bank_q[b]), leaf.bank[b] - leaf.bank_q[b]), b
                leaf.bank_q[b] += more
                while j >= 0:
                    leaf.s[j] -= complex(0.0, more)
                    j = leaf.parent[j]
    return has_banks


@inner
def _raise_banks(leaf: Leaf) -> bool:
    """Have each bank give its most. Return whether any gave less."""
    has_moved = False
    for b in leaf.order:
        has_moved |= leaf.bank_q[b] < leaf.bank[b]
        leaf.bank_q[b] = leaf.bank[b]
    return has_moved


@inner
def _take_losses(leaf: Leaf) -> None:
    none = int(np.intp(-1))  # a literal would have numba compile its callee twice
    _tangent(leaf, none + 1 + LOSS, 1.0, none, none)


@inner
def _sent(leaf: Leaf, b: int) -> complex:
    return leaf.s[b] + leaf.z[b] * (dot(leaf.s[b], leaf.s[b]) / leaf.w[b])


@inner
def _lowest(leaf: Leaf) -> int:
    lowest = leaf.order[0]
    for b in leaf.order:
        if leaf.w[b] < leaf.w[lowest]:
            lowest = b
    return lowest


@inner
def _worst_limits(leaf: Leaf) -> tuple[int, int]:
    """Return the bus farthest below the voltage limit and the one whose line is most overloaded, each or -1."""
    low, overloaded, worst = _lowest(leaf), -1, (1 + _BROKEN) ** 2
    for b in leaf.order:
        if leaf.rating[b] < np.inf:
            loading = dot(_sent(leaf, b), _sent(leaf, b)) / leaf.rating[b] ** 2
            if loading > worst:
                overloaded, worst = b, loading
    return (low if leaf.w[low] < leaf.w_low - _BROKEN else -1), overloaded


@inner
def _tangent(leaf: Leaf, row: int, loss_weight: float, low: int, overloaded: int) -> None:
    """Set one inequality: `prices` · loads + `constants` is at most `loss_weight` times the losses.

    It takes in the voltage limit of the bus `low` and the rating above the bus `overloaded`, unless they are -1.
    """
    prices, by_drop, by_w = leaf.prices[row], leaf.by_drop, leaf.by_w
    constant, direction = 0.0, 0j
    if overloaded >= 0:
        sent = _sent(leaf, overloaded)
        sent = complex(sent.real, max(sent.imag, 0.0))  # a bank whose Q overloads a line would give less
        direction = sent * (1 / np.sqrt(dot(sent, sent) + 1e-24))
        constant = -leaf.rating[overloaded]
    by_w.fill(0.0)
    for _ in range(_ADJOINT_SWEEPS):
        # Up: the multipliers at which no voltage but that of `low` appears in the Lagrangian.
        by_drop.fill(0.0)
        for place in range(len(leaf.order) - 1, -1, -1):
            b = leaf.order[place]
            by_drop[b] += by_w[b] + (1.0 if b == low else 0.0)
            if leaf.parent[b] >= 0:
                by_drop[leaf.parent[b]] += by_drop[b]
        # Down: the prices at which no flow appears in it. `by_w` is how the losses' tangent falls with w.
        for b in leaf.order:
            above = direction if b == overloaded else 0j
            if leaf.parent[b] >= 0:
                z, a = leaf.z[b], leaf.s[b] * (1 / leaf.w[b])
                above += prices[leaf.parent[b]]
                by_current = loss_weight * z.real + dot(above, z) + by_drop[b] * dot(z, z)
                above += z * (2 * by_drop[b])
                if above.imag + 2 * by_current * a.imag < 0:  # Q flows back from a bank, but no price may be negative
                    a = complex(a.real, -above.imag / (2 * by_current))
                above += a * (2 * by_current)
                by_w[b] = by_current * dot(a, a)
            prices[b] = above
    # Whatever factor is left on a voltage is charged at its worst limit, so the inequality holds exactly.
    for b in leaf.order:
        by_w[b] = by_drop[b] - by_w[b] if leaf.parent[b] >= 0 else 0.0
        if leaf.parent[b] >= 0:
            by_w[leaf.parent[b]] -= by_drop[b]
    for b in leaf.order:
        if leaf.parent[b] < 0:
            constant += by_w[b] * leaf.source_w[b]
        else:
            constant += by_w[b] * (leaf.w_low if by_w[b] > 0 else leaf.w_high)
    leaf.constants[row] = constant

"""Optimal power flow on a tree, by a primal-dual interior point method.

The equations are those of `flow.py`, so a solution is an AC power flow. Each Newton step eliminates
the nodes from the leaves up and substitutes back down, which takes time in proportion to their number.
Where losses would earn money their curvature is left out, and the result is a local optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgda.arrays import Complexes, Floats, Ints
from dgda.kernel.compiler import allocating, dot, inner
from dgda.kernel.data import ADMITTANCE, ROUND, TAP, Controls

# A node's unknowns: the power that it receives, its w, the price of its parent's w, and those of its P and Q.
P, Q, W, MU, PRICE_P, PRICE_Q = range(6)
# Its limits.
LOW, HIGH, RECEIVED, SENT, LINEAR = range(5)

_MOST_STEPS = 80
_ROOM = 5e-8  # by which limits are widened, so that even a point that is held against one has an interior
_TO_BOUNDARY = 0.995
_GAP = 1e-8  # as a share of the cost
_FEASIBLE = 3e-8
# Where settings are all but equally good, such as Q in an island, they creep on after the cost has settled.
_CREEPING, _CREEPING_FROM_STEP = 1e-6, 25
_MOST_CONDITION = 1e13


class Nodes(NamedTuple):
    """A tree whose nodes follow their parents, with the meanings of `Tree`.

    A node draws `demand` + `shunt` · w beside its controls, and `offset` is added to the w that it asks of its parent.
    """

    parent: Ints
    z: Complexes
    gain: Floats
    offset: Floats
    demand: Complexes
    shunt: Complexes
    rating: Floats
    w_low: Floats
    w_high: Floats
    source_w: Floats
    limit_w: Floats
    limit_s: Complexes
    limit: Floats


class _Iterate(NamedTuple):
    """Each root has a parent of its own in the second half of `x`: the grid, or the balance of its island."""

    x: Floats  # by node and unknown
    slack: Floats  # by node and limit; 0 for a limit that is not there
    dual: Floats
    setting: Floats  # by control
    bound_dual: Floats  # by control, of its lower and its upper bound
    disk: Floats  # by control that is ROUND, the slack and the multiplier of its disk


class _Step(NamedTuple):
    """A Newton step, and the room to work it out."""

    x: Floats
    setting: Floats
    limits: Floats  # by node and limit: its gradient in P, Q and W, and then its value
    response: Floats  # by node: its P, Q and price of w, as affine in the change of its two prices and its w
    solution: Floats  # by node: its step, as affine in the change of its parent's two prices and w
    answer: Floats  # by control: its step, as affine in the change of its node's two prices; and its curvature
    tap: Ints  # by node, its control or -1
    rows: Floats


@allocating
def minimise(nodes: Nodes, controls: Controls, price: float) -> tuple[bool, Floats, Floats, Floats]:
    """Least `price` · P at the substations + the controls' costs. Every control must have a range.

    Returns whether it converged, the unknowns and the limits' multipliers by node, and the settings.
    """
    count, width = len(nodes.parent), len(controls.node)
    point = _Iterate(
        np.zeros((2 * count, 6)),
        np.zeros((count, 5)),
        np.zeros((count, 5)),
        np.zeros(width),
        np.zeros((width, 2)),
        np.zeros((width, 2)),
    )
    step = _Step(
        np.zeros((2 * count, 6)),
        np.zeros(width),
        np.zeros((count, 5, 4)),
        np.zeros((2 * count, 3, 4)),
        np.zeros((count, 6, 4)),
        np.zeros((width, 4)),
        np.full(count, -1),
        np.zeros((7, 8)),
    )
    scale, barrier, pairs = _start(nodes, controls, price, point, step)
    left = 1.0  # about the residual of the equations: a step removes its share, and adds its square
    for steps in range(_MOST_STEPS):
        _eliminate_controls(nodes, controls, point, step, barrier)
        _eliminate_nodes(nodes, point, step, barrier)
        _substitute(nodes, controls, point, step)
        length, moved, gap = _advance(controls, point, step, barrier)
        cost = scale
        for k in range(width):
            cost += abs(controls.cost[k] * point.setting[k])
        left = left * (1 - length) + moved * moved
        if not gap < 1e30:
            break
        if gap < _GAP * cost and left < (_FEASIBLE if steps < _CREEPING_FROM_STEP else _CREEPING):
            return True, point.x, point.dual, point.setting
        barrier = max(min(max((1 - length) ** 2, 0.01), 0.5) * gap, 0.2 * _GAP * cost) / pairs
    return False, point.x, point.dual, point.setting


@inner
def _start(nodes: Nodes, controls: Controls, price: float, point: _Iterate, step: _Step) -> tuple[float, float, int]:
    """Controls at the middle of their range, and flows with no losses.

    Returns the size of the energy bill, the first barrier, and the number of limits.
    """
    count, x = len(nodes.parent), point.x
    size = stake = 1e-6
    for j in range(count):
        x[j, P], x[j, Q] = nodes.demand[j].real, nodes.demand[j].imag
        size += abs(nodes.demand[j])
    for k, j in enumerate(controls.node):
        point.setting[k] = (controls.low[k] + controls.high[k]) / 2
        x[j, P] += controls.draw[k].real * point.setting[k]
        x[j, Q] += controls.draw[k].imag * point.setting[k]
        stake += abs(controls.cost[k]) * (controls.high[k] - controls.low[k])
        if controls.kind[k] == TAP:
            step.tap[j] = k
    for j in range(count - 1, -1, -1):
        if nodes.parent[j] >= 0:
            x[nodes.parent[j], P] += x[j, P]
            x[nodes.parent[j], Q] += x[j, Q]
    pairs = 2 * len(controls.node)
    for j in range(count):
        x[j, W] = nodes.source_w[j] if nodes.source_w[j] else min(max(1.0, nodes.w_low[j]), nodes.w_high[j])
        x[count + j, W], x[count + j, PRICE_P], x[j, PRICE_P] = x[j, W], price, price
        _evaluate_limits(nodes, x, j, step.limits)
        for c in range(5):
            if step.limits[j, c, 3] < np.inf:
                point.slack[j, c] = max(step.limits[j, c, 3], 0.1)
                pairs += 1
    pairs = max(pairs, 1)
    barrier = (abs(price) * size + stake) / pairs / 10
    for j in range(count):
        for c in range(5):
            if point.slack[j, c]:
                point.dual[j, c] = barrier / point.slack[j, c]
    for k in range(len(controls.node)):
        if controls.kind[k] == ROUND:
            point.disk[k, 0], point.disk[k, 1] = 0.4, barrier / 0.4
        least = 2 * barrier / (controls.high[k] - controls.low[k])
        pull = controls.cost[k] + price * controls.draw[k].real
        point.bound_dual[k, 0], point.bound_dual[k, 1] = least + max(pull, 0.0), least + max(-pull, 0.0)
    return abs(price) * size, barrier, pairs


@inner
def _evaluate_limits(nodes: Nodes, x: Floats, j: int, limits: Floats) -> None:
    """Each is a value that must not be negative. A rating's is (R² - |S|²) / 2R, the margin in power."""
    p, q, w, rating = x[j, P], x[j, Q], x[j, W], nodes.rating[j]
    limits[j, LOW, W], limits[j, LOW, 3] = 1.0, w - nodes.w_low[j] + _ROOM
    limits[j, HIGH, W], limits[j, HIGH, 3] = -1.0, nodes.w_high[j] - w + _ROOM
    if nodes.source_w[j]:
        limits[j, LOW, 3] = limits[j, HIGH, 3] = np.inf
    along, by_w = nodes.limit_s[j], nodes.limit_w[j]
    limits[j, LINEAR, P], limits[j, LINEAR, Q], limits[j, LINEAR, W] = -along.real, -along.imag, -by_w
    limits[j, LINEAR, 3] = nodes.limit[j] - by_w * w - along.real * p - along.imag * q + _ROOM * (by_w + 0.01)
    limits[j, RECEIVED, 3] = limits[j, SENT, 3] = np.inf
    if rating == np.inf:
        return
    limits[j, RECEIVED, P], limits[j, RECEIVED, Q] = -p / rating, -q / rating
    limits[j, RECEIVED, 3] = (rating - (p * p + q * q) / rating) / 2
    if nodes.z[j] != 0:
        current_sqr = (p * p + q * q) / w
        sent = complex(p, q) + nodes.z[j] * current_sqr
        by_current = -dot(sent, nodes.z[j]) / rating / w
        limits[j, SENT, P] = -sent.real / rating + 2 * p * by_current
        limits[j, SENT, Q] = -sent.imag / rating + 2 * q * by_current
        limits[j, SENT, W] = -current_sqr * by_current
        limits[j, SENT, 3] = (rating - dot(sent, sent) / rating) / 2


@inner
def _eliminate_controls(nodes: Nodes, controls: Controls, point: _Iterate, step: _Step, barrier: float) -> None:
    """Begin each node's response with what it draws itself, and how its controls answer its prices."""
    x, response, count = point.x, step.response, len(nodes.parent)
    response.fill(0.0)
    for j in range(count):
        _add_draw(response, x, j, nodes.shunt[j])
        response[j, P, 3] += nodes.demand[j].real
        response[j, Q, 3] += nodes.demand[j].imag
    answer = step.answer
    for k, j in enumerate(controls.node):
        below, above = point.setting[k] - controls.low[k], controls.high[k] - point.setting[k]
        draw = controls.draw[k] * (x[j, W] if controls.kind[k] == ADMITTANCE else 1.0)
        gradient = controls.cost[k] + x[j, PRICE_P] * draw.real + x[j, PRICE_Q] * draw.imag
        gradient += barrier / above - barrier / below
        curvature = point.bound_dual[k, 0] / below + point.bound_dual[k, 1] / above
        # A limit that pins this control weighs about worth² / barrier, and must not swamp the other equations.
        worth = abs(x[j, PRICE_P] * draw.real) + abs(x[j, PRICE_Q] * draw.imag)
        answer[k, 0], answer[k, 1], answer[k, 2] = draw.real, draw.imag, gradient
        answer[k, 3] = curvature + worth * worth / barrier / _MOST_CONDITION
    for k, j in enumerate(controls.node):
        if controls.kind[k] == ROUND:
            _answer_within_disk(point, answer, k, barrier)
        elif not (k and controls.kind[k - 1] == ROUND):
            for column in range(3):
                answer[k, column] /= -answer[k, 3]
        draw = controls.draw[k]
        if controls.kind[k] == ADMITTANCE:
            _add_draw(response, x, j, draw * point.setting[k])
            draw *= x[j, W]
        for row in range(2):
            part = draw.real if row == P else draw.imag
            response[j, row, 0] += part * answer[k, 0]
            response[j, row, 1] += part * answer[k, 1]
            response[j, row, 3] += part * (answer[k, 2] + (0.0 if controls.kind[k] == ADMITTANCE else point.setting[k]))


@inner
def _answer_within_disk(point: _Iterate, answer: Floats, k: int, barrier: float) -> None:
    """For the pair of controls k and k + 1, whose limit is (1 - p² - q²) / 2 ≥ 0."""
    p, q, slack, dual = point.setting[k], point.setting[k + 1], point.disk[k, 0], point.disk[k, 1]
    weight, for_p, for_q = dual / slack, answer[k, 3] + dual, answer[k + 1, 3] + dual
    aim = barrier / slack - weight * ((1 - p * p - q * q) / 2 - slack)
    determinant = for_p * for_q + weight * (for_p * q * q + for_q * p * p)
    for column in range(3):
        on_p, on_q = answer[k, column], answer[k + 1, column]
        turning = weight * (q * on_p - p * on_q)
        if column == 2:
            on_p, on_q = on_p + aim * p, on_q + aim * q
        answer[k, column] = -(for_q * on_p + q * turning) / determinant
        answer[k + 1, column] = -(for_p * on_q - p * turning) / determinant


@inner
def _add_draw(response: Floats, x: Floats, j: int, shunt: complex) -> None:
    response[j, P, 2] += shunt.real
    response[j, Q, 2] += shunt.imag
    response[j, P, 3] += shunt.real * x[j, W]
    response[j, Q, 3] += shunt.imag * x[j, W]
    response[j, W, 0] += shunt.real
    response[j, W, 1] += shunt.imag
    response[j, W, 3] += shunt.real * x[j, PRICE_P] + shunt.imag * x[j, PRICE_Q]


@inner
def _eliminate_nodes(nodes: Nodes, point: _Iterate, step: _Step, barrier: float) -> None:
    """From the leaves up, express each node's step by its parent's, and add what it then draws to the parent.

    The columns of `rows` are the changes in P, Q, W and MU, in the parent's two prices and w, and a constant.
    Rows 0 to 3 are the node's equations. Rows 4 to 6 are the Lagrangian's gradient in P, Q and W along the edge.
    """
    x, response, rows, solution, limits = point.x, step.response, step.rows, step.solution, step.limits
    count = len(nodes.parent)
    for j in range(count - 1, -1, -1):
        i = nodes.parent[j] if nodes.parent[j] >= 0 else count + j
        p, q, w, mu, tap = x[j, P], x[j, Q], x[j, W], x[j, MU], step.tap[j]
        r, reactance, z_sqr = nodes.z[j].real, nodes.z[j].imag, dot(nodes.z[j], nodes.z[j])
        gain = nodes.gain[j] if tap < 0 else point.setting[tap]
        current_sqr = (p * p + q * q) / w
        by_current = (2 * p / w, 2 * q / w, -current_sqr / w)
        by_drop = (2 * r, 2 * reactance, 1.0)
        direction = (-p / w, -q / w)
        loss_price = x[i, PRICE_P] * r + x[i, PRICE_Q] * reactance - mu * gain * z_sqr
        bend = 2 * max(loss_price, 0.0) / w

        rows[4, P], rows[4, Q], rows[4, W] = bend, 0.0, bend * direction[0]
        rows[5, P], rows[5, Q], rows[5, W] = 0.0, bend, bend * direction[1]
        rows[6, P], rows[6, Q], rows[6, W] = rows[4, W], rows[5, W], bend * current_sqr / w
        for a in range(3):
            rows[3, a] = gain * (by_drop[a] + z_sqr * by_current[a])
            rows[4 + a, MU], rows[4 + a, 6] = -rows[3, a], 0.0
            rows[4 + a, 4], rows[4 + a, 5] = r * by_current[a], reactance * by_current[a]
            rows[4 + a, 7] = loss_price * by_current[a] - mu * gain * by_drop[a]
        for a in range(2):
            rows[4 + a, 4 + a] += 1.0
            rows[4 + a, 7] += x[i, PRICE_P + a] - x[j, PRICE_P + a]
        _evaluate_limits(nodes, x, j, limits)
        for c in range(5):
            slack = point.slack[j, c]
            if slack:
                weight = point.dual[j, c] / slack
                aim = barrier / slack - weight * (limits[j, c, 3] - slack)
                for a in range(3):
                    rows[4 + a, 7] -= aim * limits[j, c, a]
                    for b in range(3):
                        rows[4 + a, b] += weight * limits[j, c, a] * limits[j, c, b]
                if RECEIVED <= c <= SENT:
                    rows[4, P] += point.dual[j, c] / nodes.rating[j]
                    rows[5, Q] += point.dual[j, c] / nodes.rating[j]

        for a in range(3):
            for b in range(8):
                rows[a, b] = response[j, a, 0] * rows[4, b] + response[j, a, 1] * rows[5, b]
            rows[a, W] += response[j, a, 2]
            rows[a, 7] += response[j, a, 3]
        for a in range(2):
            rows[a, a] -= 1.0
            rows[a, 7] -= x[j, a]
        for b in range(8):
            rows[W, b] += rows[6, b]
        asked = w + 2 * (r * p + reactance * q) + z_sqr * current_sqr
        rows[3, MU], rows[3, 4], rows[3, 5], rows[3, 6] = 0.0, 0.0, 0.0, -1.0
        rows[3, 7] = gain * asked + nodes.offset[j] - x[i, W]
        if tap >= 0:
            rows[3, MU] = w * w / step.answer[tap, 3]
            rows[3, 7] += w * (mu * w / step.answer[tap, 3] + step.answer[tap, 2])
        _solve_four(rows)

        for b in range(4):
            for a in range(4):
                solution[j, a, b] = -rows[a, 4 + b]
            for a in range(2):
                change = rows[4 + a, 4 + b]
                for c in range(4):
                    change -= rows[4 + a, c] * rows[c, 4 + b]
                solution[j, PRICE_P + a, b] = change
            more_current = 0.0
            for a in range(3):
                more_current += by_current[a] * solution[j, a, b]
            response[i, P, b] += solution[j, P, b] + r * more_current
            response[i, Q, b] += solution[j, Q, b] + reactance * more_current
            response[i, W, b] += solution[j, MU, b]
        response[i, P, 3] += p + r * current_sqr
        response[i, Q, 3] += q + reactance * current_sqr
        response[i, W, 3] += mu


@inner
def _solve_four(rows: Floats) -> None:
    """Gauss-Jordan elimination on the first four rows and columns, with scaled partial pivoting."""
    for a in range(4):
        scale = 1 / (max(abs(rows[a, 0]), abs(rows[a, 1]), abs(rows[a, 2]), abs(rows[a, 3])) + 1e-300)
        for b in range(8):
            rows[a, b] *= scale
    for a in range(4):
        pivot = a
        for other in range(a + 1, 4):
            if abs(rows[other, a]) > abs(rows[pivot, a]):
                pivot = other
        scale = 1 / rows[pivot, a]
        for b in range(8):
            value = rows[pivot, b]
            rows[pivot, b] = rows[a, b]
            rows[a, b] = value * scale
        for other in range(4):
            if other != a:
                factor = rows[other, a]
                for b in range(8):
                    rows[other, b] -= factor * rows[a, b]


@inner
def _substitute(nodes: Nodes, controls: Controls, point: _Iterate, step: _Step) -> None:
    """From the roots down. An island's prices and voltage are those at which it needs nothing from above."""
    count, change, rows = len(nodes.parent), step.x, step.rows
    for j in range(count):
        i = nodes.parent[j] if nodes.parent[j] >= 0 else count + j
        if i >= count and not nodes.source_w[j]:
            rows.fill(0.0)
            for a in range(3):
                for b in range(3):
                    rows[a, b] = step.response[i, a, b]
                rows[a, 7] = step.response[i, a, 3]
            rows[Q, Q], rows[3, 3] = rows[Q, Q] - 1e-14, 1.0  # it may have no control of Q
            _solve_four(rows)
            change[i, PRICE_P], change[i, PRICE_Q], change[i, W] = -rows[0, 7], -rows[1, 7], -rows[2, 7]
        for a in range(6):
            by_prices = step.solution[j, a, 0] * change[i, PRICE_P] + step.solution[j, a, 1] * change[i, PRICE_Q]
            change[j, a] = by_prices + step.solution[j, a, 2] * change[i, W] + step.solution[j, a, 3]
    for k, j in enumerate(controls.node):
        step.setting[k] = (
            step.answer[k, 2] + step.answer[k, 0] * change[j, PRICE_P] + step.answer[k, 1] * change[j, PRICE_Q]
        )
        if controls.kind[k] == TAP:
            step.setting[k] += (point.x[j, MU] + change[j, MU]) * point.x[j, W] / step.answer[k, 3]


@inner
def _disk_slack_after(point: _Iterate, step: _Step, k: int) -> float:
    p, q = point.setting[k], point.setting[k + 1]
    return (1 - p * p - q * q) / 2 - p * step.setting[k] - q * step.setting[k + 1]


@inner
def _advance(controls: Controls, point: _Iterate, step: _Step, barrier: float) -> tuple[float, float, float]:
    """Go as far as slacks and multipliers stay positive. Returns that share, the largest move and the duality gap."""
    count, x, change, limits = len(point.slack), point.x, step.x, step.limits
    primal = dual = _TO_BOUNDARY  # the fastest fall of any, as a share of its value
    for j in range(count):
        primal = max(primal, -3 * change[j, W] / x[j, W])
        for c in range(5):
            slack = point.slack[j, c]
            if slack:
                for a in range(3):
                    limits[j, c, 3] += limits[j, c, a] * change[j, a]
                growth = limits[j, c, 3] / slack - 1
                primal, dual = max(primal, -growth), max(dual, 1 + growth - barrier / slack / point.dual[j, c])
    for k in range(len(controls.node)):
        for side in range(2):
            slack = controls.high[k] - point.setting[k] if side else point.setting[k] - controls.low[k]
            growth = (-step.setting[k] if side else step.setting[k]) / slack
            primal, dual = max(primal, -growth), max(dual, 1 + growth - barrier / slack / point.bound_dual[k, side])
        if controls.kind[k] == ROUND:
            growth = _disk_slack_after(point, step, k) / point.disk[k, 0] - 1
            primal, dual = max(primal, -growth), max(dual, 1 + growth - barrier / point.disk[k, 0] / point.disk[k, 1])
    primal, dual = _TO_BOUNDARY / primal, _TO_BOUNDARY / dual

    gap = moved = 0.0
    for j in range(2 * count):
        for a in range(3):
            x[j, a] += primal * change[j, a]
            x[j, MU + a] += dual * change[j, MU + a]
        moved = max(moved, abs(change[j, W]))
    for j in range(count):
        moved = max(moved, abs(change[j, P]), abs(change[j, Q]))
        for c in range(5):
            slack = point.slack[j, c]
            if slack:
                point.dual[j, c] += dual * (barrier - point.dual[j, c] * limits[j, c, 3]) / slack
                point.slack[j, c] += primal * (limits[j, c, 3] - slack)
                gap += point.dual[j, c] * point.slack[j, c]
    for k in range(len(controls.node)):
        for side in range(2):
            slack = controls.high[k] - point.setting[k] if side else point.setting[k] - controls.low[k]
            more = -step.setting[k] if side else step.setting[k]
            point.bound_dual[k, side] += dual * (barrier - point.bound_dual[k, side] * (slack + more)) / slack
            gap += point.bound_dual[k, side] * (slack + primal * more)
        if controls.kind[k] == ROUND:
            slack, after = point.disk[k, 0], _disk_slack_after(point, step, k)
            point.disk[k, 1] += dual * (barrier - point.disk[k, 1] * after) / slack
            point.disk[k, 0] += primal * (after - slack)
            gap += point.disk[k, 0] * point.disk[k, 1]
            moved = max(moved, abs(step.setting[k]), abs(step.setting[k + 1]))
        point.setting[k] += primal * step.setting[k]
    return min(primal, dual), primal * moved, gap

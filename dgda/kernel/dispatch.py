"""The cheapest operating point of one radial switch state: optimised on the folded tree, confirmed on the whole.

With κ the loss penalty, losses are what is bought and generated less what is served. So the cost is
(1 + κ) · price for each unit bought, κ · price more for each unit generated, and κ · price less for each served.
"""

from __future__ import annotations

import numpy as np

from dgda.arrays import Bools, Floats, Ints
from dgda.kernel.compiler import compiled, dot, inlined, inner
from dgda.kernel.data import (
    ADMITTANCE,
    FOLDED,
    TAP,
    UNFOLDED,
    Controls,
    Demand,
    Inputs,
    Multipliers,
    Points,
    State,
    Tree,
)
from dgda.kernel.flow import sweep
from dgda.kernel.fold import folded, partition, seen_by_limit
from dgda.kernel.interior import HIGH, LINEAR, LOW, PRICE_P, PRICE_Q, RECEIVED, SENT, Nodes, P, Q, W, minimise
from dgda.kernel.lumps import apply, free_admittances, small_controls, snap
from dgda.kernel.points import LOSS, OPERATION, RELIABILITY, cost_to_beat, costs_at, store
from dgda.kernel.screening import least_change
from dgda.kernel.unfold import LIMIT_TOLERANCE, keep_broken, may_give_way, unfold_all, unfold_costly, unfold_shedding

# What a switch state gives in a period: no better point than the one known, a better one, or none at all.
NO_BETTER, BETTER, FAILED = range(3)

_MOST_ROUNDS = 14
_MOST_REFITS = 4
_WHOLE_FROM_ROUND = 10
_FLOW_TOLERANCE = 3e-8  # the last change in w, which is about ten times its error
_FIRST_TOLERANCE = 1e-5  # for a flow that only starts the search
_FIT_TOLERANCE = 3e-4  # between the w that the folded tree foresaw and the whole tree's
_BINDING = 1e-4  # a limit's multiplier, as a share of the price
_MOST_ROOM = 1e-4


@compiled
def settle(tree: Tree, inputs: Inputs, periods: Ints, state: State, duals: Multipliers, points: Points) -> Ints:
    """Operate one switch state in these periods, and put each point that beats the one known into `points`.

    Returns the outcome by period. Each period starts from `state`, and leaves its power flow there and its
    multipliers in `duals`. After a failure both are flat.
    """
    size, outcomes = len(tree.parent), np.full(len(periods), NO_BETTER)
    live, by_node, by_control = (
        np.full(size, False),
        np.zeros((2, size), np.complex128),
        np.zeros((3, len(inputs.node))),
    )
    controls = Controls(inputs.node, inputs.kind, inputs.draw, by_control[0], by_control[1], by_control[2])
    for j in tree.order:
        live[j], state.gain[j] = True, tree.gain_low[j]
    for place, t in enumerate(periods):
        price = inputs.price[t] if abs(inputs.price[t]) >= inputs.least_price else inputs.least_price
        demand = Demand(
            by_node[0],
            by_node[1],
            inputs.shunt,
            inputs.voll,
            inputs.least_voll,
            inputs.grain,
            price,
            inputs.loss_penalty,
        )
        to_beat = cost_to_beat(inputs, points, t)
        is_free = _begin(tree, inputs, controls, demand, state, live, points, t)
        outcome = _optimise(tree, inputs, controls, demand, state, duals, live, t, is_free, to_beat)
        if outcome == FAILED:
            outcomes[place] = FAILED
            _flatten(tree, state, duals)
        elif outcome == BETTER:
            operation, loss, reliability, lost = costs_at(tree, inputs, demand, state, live, t)
            if operation + loss + reliability < to_beat:
                outcomes[place], points.lost[t], points.costs[t, OPERATION] = BETTER, lost, operation
                points.costs[t, LOSS], points.costs[t, RELIABILITY] = loss, reliability
                store(tree, inputs, demand, state, duals, live, points, t)
    return outcomes


@inner
def _begin(
    tree: Tree, inputs: Inputs, controls: Controls, demand: Demand, state: State, live: Bools, points: Points, t: int
) -> bool:
    """Fill in period t, and start from its known point if it has one. Returns whether any control is free."""
    has_point, is_free = points.costs[t, OPERATION] < np.inf, False
    for j in range(inputs.load.shape[1]):
        demand.load[j], demand.generation[j] = inputs.load[t, j], inputs.generation[j] * inputs.level[t]
        if has_point:
            state.w[j] = points.v_sqr[t, j]
            state.unserved[j] = points.unserved[t, j] if points.energised[t, j] else 0.0
        if tree.source_w[j]:
            state.w[j] = tree.source_w[j]
    for k, j in enumerate(controls.node):
        low, high = inputs.low[t, k], inputs.high[t, k]
        if not live[j]:
            low = high = 0.0
        elif controls.kind[k] == TAP:
            low, high = tree.gain_low[j], tree.gain_high[j]
        controls.low[k], controls.high[k] = low, high
        controls.cost[k] = inputs.cost[t, k] - demand.loss_penalty * demand.price * controls.draw[k].real
        state.setting[k] = min(max(state.setting[k], low), high)
        is_free |= low < high
    return is_free


@inner
def _flatten(tree: Tree, state: State, duals: Multipliers) -> None:
    _clear(tree, duals)
    for j in tree.order:
        state.w[j] = tree.source_w[j] if tree.source_w[j] else 1.0
        state.s[j] = duals.price[j] = 0j
        state.unserved[j] = state.curtailed[j] = 0.0


@inlined
def _optimise(
    tree: Tree,
    inputs: Inputs,
    controls: Controls,
    demand: Demand,
    state: State,
    duals: Multipliers,
    live: Bools,
    t: int,
    is_free: bool,
    to_beat: float,
) -> int:
    """Leave the best point of one period in `state`, unless it is soon seen not to cost less than `to_beat`.

    `state` brings the settings, the voltages and the kept nodes of a like period. A node is kept once it breaks a
    limit, and a part is unfolded once it would shed.
    """
    grid_price, must_solve = (1 + demand.loss_penalty) * demand.price, _fold_again(tree, state) or is_free
    solved = int(np.intp(0))  # a literal would have numba compile its callees twice
    _clear(tree, duals)
    if not _flow(tree, controls, demand, state, _FIRST_TOLERANCE if must_solve else _FLOW_TOLERANCE):
        if not _flow_unloaded(tree, controls, demand, state):
            return FAILED
        must_solve = True
    if not (must_solve or keep_broken(tree, state, solved)):
        if _is_plain(demand, grid_price) or not may_give_way(tree, demand, state, duals):
            return BETTER
        if not unfold_costly(tree, demand, state, duals, solved):
            return BETTER
    if to_beat < np.inf and inputs.price[t] > 0 and not is_free:
        operation, loss, reliability, _ = costs_at(tree, inputs, demand, state, live, t)
        if operation + loss + reliability + least_change(tree, demand, state, duals) >= to_beat:
            return NO_BETTER
    misfit, was_whole = state.misfit[0], False
    for turn in range(_MOST_ROUNDS):
        members, host, run = partition(tree, state.kept)
        small, origin, own = small_controls(tree, controls, demand, state, members, host)
        nodes, is_whole = folded(tree, state, members, host, run, own), len(members) == len(tree.order)
        free_admittances(controls, state, host, nodes)
        is_exact = is_whole or (not demand.grain and _gives_way(tree, state))
        room = 0.0 if is_exact else min(1.5 * misfit, _MOST_ROOM * 2**solved)
        _leave_room(nodes, room)
        converged, x, multipliers, setting = minimise(nodes, small, grid_price)
        if not converged and is_whole:
            return FAILED
        if not converged and room:
            misfit = 0.0
            continue
        if not converged or (turn >= _WHOLE_FROM_ROUND and not is_whole):
            unfold_all(tree, state)
            continue
        if not was_whole:  # or else many tiny snaps have upset an island's balance
            snap(small, setting)
        was_whole = is_whole
        if unfold_shedding(tree, demand, state, members, host, small, origin, setting):
            continue
        apply(tree, demand, state, members, host, x, small, origin, setting)
        if not _flow(tree, controls, demand, state, _FLOW_TOLERANCE):
            if is_whole or not _flow_unloaded(tree, controls, demand, state):
                return FAILED
            unfold_all(tree, state)  # the folded tree was fitted too far from here to foresee the collapse
            continue
        misfit, solved = _take_multipliers(tree, state, duals, members, x, multipliers), solved + 1
        if solved == 1:
            state.misfit[0] = misfit
        if keep_broken(tree, state, solved) or misfit > _FIT_TOLERANCE:
            continue
        if not demand.grain and solved < _MOST_REFITS and _misses_set_point(tree, state, duals, grid_price, room):
            continue
        is_plain = True
        for k in range(len(members)):
            is_plain &= _is_plain(demand, x[k, PRICE_P])
        if not (is_whole or demand.grain) and max(misfit, room) > LIMIT_TOLERANCE and _gives_way(tree, state):
            continue  # any slack that is left at a limit costs load
        if is_plain or not unfold_costly(tree, demand, state, duals, solved):
            return BETTER
    return FAILED


@inner
def _misses_set_point(tree: Tree, state: State, duals: Multipliers, price: float, room: float) -> bool:
    """Whether a regulator's limit bound the solve but is not reached. It was fitted to the flow before that."""
    found = False
    for j in tree.order:
        if tree.limit_w[j] and duals.on_limit[j] > _BINDING * abs(price):
            found |= seen_by_limit(tree, state, j) < tree.limit[j] - room - LIMIT_TOLERANCE
    return found


@inner
def _gives_way(tree: Tree, state: State) -> bool:
    found = False
    for j in tree.order:
        found |= state.unserved[j] > 0 or state.curtailed[j] > 0
    return found


@inner
def _fold_again(tree: Tree, state: State) -> bool:
    """Fold what was unfolded, unless load or generation gave way in the last period. Returns whether any did."""
    if _gives_way(tree, state):
        return True
    for j in tree.order:
        if state.kept[j] == UNFOLDED:
            state.kept[j] = FOLDED
    return False


@inner
def _leave_room(nodes: Nodes, room: float) -> None:
    """Aim inside the limits by as much as the folded tree may be off, which often saves a second round.

    At the lower limit that sheds load, so it gets far less.
    """
    for k in range(len(nodes.parent)):
        nodes.w_low[k] += min(room, _MOST_ROOM / 10)
        nodes.w_high[k] -= room
        nodes.limit[k] -= room * nodes.limit_w[k]


@inner
def _is_plain(demand: Demand, price: float) -> bool:
    """Whether a nodal price is so near the grid's, and so far below VOLL, that nothing near it should give way."""
    grid_price = (1 + demand.loss_penalty) * demand.price
    return demand.loss_penalty <= 2 and abs(price - grid_price) < grid_price / 8 < demand.least_voll / 32


@inner
def _clear(tree: Tree, duals: Multipliers) -> None:
    for j in tree.order:
        duals.on_w[j] = duals.on_limit[j] = duals.voltage[j] = 0.0
        duals.on_received[j] = duals.on_sent[j] = 0.0


@inner
def _flow(tree: Tree, controls: Controls, demand: Demand, state: State, tolerance: float) -> bool:
    """The whole tree's power flow at the settings in `state`. Load with no active part cannot be shed."""
    for j in tree.order:
        served = 1 - state.unserved[j] if demand.load[j].real else 1.0
        state.drawn[j] = demand.load[j] * served - demand.generation[j] * (1 - state.curtailed[j])
        state.shunt[j] = demand.shunt[j]
    for k, j in enumerate(controls.node):
        if controls.kind[k] == TAP:
            state.gain[j] = state.setting[k]
        elif controls.kind[k] == ADMITTANCE:
            state.shunt[j] += controls.draw[k] * state.setting[k]
        else:
            state.drawn[j] += controls.draw[k] * state.setting[k]
    if sweep(tree.order, tree.parent, tree.z, state.gain, state.drawn, state.shunt, state.w, state.s, tolerance):
        return True
    for j in tree.order:
        if tree.parent[j] >= 0:
            state.w[j] = state.w[tree.parent[j]] / state.gain[j]
    return False


@inner
def _flow_unloaded(tree: Tree, controls: Controls, demand: Demand, state: State) -> bool:
    """Where the voltage collapses, start from the power flow with all load shed."""
    for j in tree.order:
        state.unserved[j] = state.curtailed[j] = 1.0
    return _flow(tree, controls, demand, state, _FIRST_TOLERANCE)


@inner
def _take_multipliers(tree: Tree, state: State, duals: Multipliers, members: Ints, x: Floats, found: Floats) -> float:
    """Returns how far the whole tree's w, rated flows and islands' balances lie from what the folded tree foresaw."""
    _clear(tree, duals)
    misfit = 0.0
    for k, j in enumerate(members):
        s = complex(x[k, P], x[k, Q])
        duals.price[j] = complex(x[k, PRICE_P], x[k, PRICE_Q])
        duals.on_w[j], duals.on_limit[j] = found[k, HIGH] - found[k, LOW], found[k, LINEAR]
        duals.on_received[j] = s * (found[k, RECEIVED] / tree.rating[j])
        duals.on_sent[j] = (s + tree.z[j] * (dot(s, s) / x[k, W])) * (found[k, SENT] / tree.rating[j])
        misfit = max(misfit, abs(state.w[j] - x[k, W]))
        if found[k, RECEIVED] + found[k, SENT] > _BINDING * abs(x[k, PRICE_P]):
            misfit = max(misfit, abs(state.s[j] - s))
        if tree.parent[j] < 0 and not tree.source_w[j]:
            misfit = max(misfit, abs(state.s[j]) * _FIT_TOLERANCE / LIMIT_TOLERANCE)
    return misfit

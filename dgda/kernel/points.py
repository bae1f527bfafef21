"""The cost of an operating point, and its place among the best points of a day."""

from __future__ import annotations

import numpy as np
from numba.extending import register_jitable

from dgda.arrays import Bools
from dgda.kernel.compiler import allocating, dot, inner
from dgda.kernel.data import ADMITTANCE, TAP, Demand, Inputs, Multipliers, Points, State, Tree
from dgda.kernel.unfold import carried_sqr

OPERATION, LOSS, RELIABILITY = range(3)
AT_LIMIT = 1e-3
_LEAST_GAIN = 1e-6  # as a share of the cost; smaller gains are not worth a switch operation
_LUMP_NOISE = 5e-3  # as a share of the value of what is shed


@register_jitable
def hourly_costs(
    price: float, loss_penalty: float, bought: float, fuel: float, lost: float, value_shed: float
) -> tuple[float, float, float]:
    """Return the costs of operation, losses and lost load. Kernels and Python both take them from here."""
    return price * bought + fuel, loss_penalty * price * lost, value_shed


@inner
def costs_at(tree: Tree, inputs: Inputs, demand: Demand, state: State, live: Bools, t: int) -> tuple[float, ...]:
    """Return the three costs of the power flow in `state`, and then its losses."""
    bought = lost = fuel = value_shed = 0.0
    for j in tree.order:
        if tree.source_w[j]:
            bought += state.s[j].real
        lost += tree.z[j].real * dot(state.s[j], state.s[j]) / state.w[j] + demand.shunt[j].real * state.w[j]
    for j in range(len(live)):
        value_shed += demand.voll[j] * max(demand.load[j].real, 0.0) * (state.unserved[j] if live[j] else 1.0)
    for k in range(len(inputs.fuel)):
        fuel += inputs.fuel[k] * state.setting[k]
    operation, loss, reliability = hourly_costs(inputs.price[t], inputs.loss_penalty, bought, fuel, lost, value_shed)
    return operation, loss, reliability, lost


@inner
def cost_to_beat(inputs: Inputs, points: Points, t: int) -> float:
    """A large network sheds in lumps, so there a small gain in what it sheds is only noise."""
    cost = points.costs[t, OPERATION] + points.costs[t, LOSS] + points.costs[t, RELIABILITY]
    if cost == np.inf:
        return cost
    is_short = False
    for j in range(inputs.load.shape[1] if inputs.grain else 0):
        is_short |= points.energised[t, j] and points.unserved[t, j] * inputs.load[t, j].real > 1e-9
    return cost - _LEAST_GAIN * abs(cost) - (_LUMP_NOISE * points.costs[t, RELIABILITY] if is_short else 0.0)


@allocating
def store(
    tree: Tree, inputs: Inputs, demand: Demand, state: State, duals: Multipliers, live: Bools, points: Points, t: int
) -> None:
    """Make the power flow in `state` the point of period t, in all but its costs."""
    count = inputs.load.shape[1]
    for j in range(count):
        points.energised[t, j] = live[j]
        if not live[j]:
            points.v_sqr[t, j] = points.unserved[t, j] = 1.0
            points.received[t, j] = points.shunt[t, j] = points.generated[t, j] = points.current[t, j] = 0j
    per_power, on_grid = np.zeros(len(live), dtype=np.complex128), False  # one over the conjugate voltage
    for j in tree.order:
        w, s, i = state.w[j], state.s[j], tree.parent[j]
        if i < 0:
            per_power[j], on_grid = 1 / np.sqrt(w), tree.source_w[j] > 0
        else:
            drop, scale = tree.z[j].conjugate() * s, 1.0 if state.gain[j] == 1 else np.sqrt(state.gain[j])
            per_power[j] = per_power[i] * complex(scale * (1 + drop.real / w), scale * drop.imag / w)
        if j < count:
            points.v_sqr[t, j], points.unserved[t, j], points.received[t, j] = w, state.unserved[j], s
            points.shunt[t, j] = state.shunt[j] * w
            points.generated[t, j] = demand.generation[j] * (1 - state.curtailed[j])
            wanted = state.drawn[j] + points.shunt[t, j]
            if on_grid and demand.load[j].real > 0:
                wanted += demand.load[j] * state.unserved[j]
            points.current[t, j] = wanted.conjugate() * per_power[j]
    devices_run = _store_outputs(inputs, state, duals, live, points, t)
    points.constrained[t], points.repaired[t] = _is_constrained(tree, demand, state, devices_run), False


@inner
def _store_outputs(inputs: Inputs, state: State, duals: Multipliers, live: Bools, points: Points, t: int) -> bool:
    """A new bank's Q is its output, so it is taken out of the shunts. Returns whether any new device runs."""
    devices_run = False
    for d in range(points.output.shape[1]):
        points.output[t, d], points.worth[t, d] = 0j, np.nan
    for k, j in enumerate(inputs.node):
        owner, given = inputs.owner[k], -inputs.draw[k] * state.setting[k]
        if inputs.kind[k] == TAP:
            points.ratio[t, owner] = state.setting[k]
        elif owner >= 0 and live[j]:
            if inputs.kind[k] == ADMITTANCE:
                given *= state.w[j]
                points.shunt[t, j] += given
            points.output[t, owner] += given
            points.worth[t, owner] = duals.price[j].real - inputs.loss_penalty * inputs.price[t]
            devices_run |= given != 0
    return devices_run


@inner
def _is_constrained(tree: Tree, demand: Demand, state: State, devices_run: bool) -> bool:
    """Whether a limit is near, generation is curtailed, or devices hold back so that one of several substations
    does not export. An island's upper voltage limit does not count, since its devices always run up to it.
    """
    found, on_grid, substations, may_export = False, False, 0, False
    for j in tree.order:
        if tree.parent[j] < 0:
            on_grid = tree.source_w[j] > 0
            substations += 1 if on_grid else 0
            may_export |= tree.limit[j] < np.inf and state.s[j].real < AT_LIMIT
        elif on_grid:
            found |= tree.w_high[j] - state.w[j] < 2 * AT_LIMIT
        found |= state.w[j] - tree.w_low[j] < 2 * AT_LIMIT
        found |= state.curtailed[j] > AT_LIMIT or state.unserved[j] * demand.load[j].real < 0
        if tree.rating[j] < np.inf:
            found |= carried_sqr(tree, state, j) > (1 - 2 * AT_LIMIT) * tree.rating[j] ** 2
    return found or (devices_run and may_export and substations > 1)

"""How an AC power flow moves with each bus's demand, for networks without ratios or shunts.

Each function gives m such that the quantity changes by Re(m · change in demand), by bus.
"""

from __future__ import annotations

import numpy as np

from dgda.arrays import Complexes, Ints
from dgda.network.powerflow import Flow

_SWEEPS = 4  # each gains about a digit


def of_power_bought(flow: Flow, demand: Complexes) -> Complexes:
    return _adjoint(flow, demand, flow.v[..., flow.forest.root])


def of_power_and_voltages(flow: Flow, demand: Complexes, buses: Ints) -> Complexes:
    """The first row is for the power bought, and the others for the voltage at each of `buses`."""
    shared = _drops(flow, np.equal.outer(buses, np.arange(len(demand))).astype(complex))
    direction = flow.v[buses] / np.abs(flow.v[buses])
    return _adjoint(flow, demand, np.vstack([flow.v[flow.forest.root], -direction[:, None] * shared.conj()]))


def _drops(flow: Flow, currents: Complexes) -> Complexes:
    return flow.forest.above((flow.z * flow.forest.below(currents.T).T).T).T


def _adjoint(flow: Flow, demand: Complexes, weights: Complexes) -> Complexes:
    """For Re(weights · c), where each bus draws the current conj(c) = conj(demand / v)."""
    feedback, total = demand / flow.v**2, weights
    for _ in range(_SWEEPS):
        total = weights + _drops(flow, total * feedback).conj()
    return total / flow.v

"""Balanced AC power flow on a radial network, by backward-forward sweep."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dgda.arrays import Complexes, Floats
from dgda.errors import refuse
from dgda.network.feeder import Feeder
from dgda.network.topology import Forest

_TOLERANCE_PU = 1e-10
_MOST_SWEEPS = 200


@dataclass(frozen=True)
class Flow:
    """Per unit, by bus: its voltage, and the current and impedance of the line that feeds it.

    At a root, the current is all that its tree draws and the impedance is zero.
    """

    forest: Forest
    v: Complexes
    current: Complexes
    z: Complexes

    @property
    def received(self) -> Complexes:
        return self.v * self.current.conj()

    @property
    def sent(self) -> Complexes:
        return self.received + self.z * np.abs(self.current) ** 2

    @property
    def loss(self) -> Floats:
        return self.z.real * np.abs(self.current) ** 2


def feeding_impedance(feeder: Feeder, forest: Forest) -> Complexes:
    return np.where(forest.via >= 0, feeder.z_pu[forest.via], 0)


def power_flow(feeder: Feeder, forest: Forest, demand: Complexes, v_set: Floats) -> Flow | None:
    """Constant-power `demand` by bus, with each root held at its `v_set`. None if the voltage collapses."""
    z = feeding_impedance(feeder, forest)
    v = v_root = v_set[forest.root].astype(complex)
    for _ in range(_MOST_SWEEPS):
        current = forest.below((demand / v).conj())
        v, before = v_root - forest.above(z * current), v
        moved = np.abs(v - before).max()
        if moved < _TOLERANCE_PU:
            return Flow(forest, v, current, z)
        if not moved < 1:
            break
    return None


@dataclass(frozen=True)
class Inspection:
    """The network at peak load in its normal state."""

    buses: int
    lines: int
    open_lines: int
    candidate_lines: int
    sources: int
    load_kw: float
    load_kvar: float
    loss_kw: float
    v_min_pu: float
    v_min_bus: str


def inspect_feeder(feeder: Feeder) -> Inspection:
    forest = feeder.graph.forest(feeder.normally_closed, np.flatnonzero(feeder.source))
    flow = power_flow(feeder, forest, feeder.load_pu, feeder.source_v_pu)
    if flow is None:
        problem = "the lines cannot carry the peak load: the voltage collapses"
        raise refuse(feeder.network.buses_file, problem, "Check that loads are in kW, kv in kV and lines in ohms.")
    load_kva, lowest = feeder.load_pu.sum() * feeder.base_kva, int(np.abs(flow.v).argmin())
    return Inspection(
        buses=len(feeder.bus_ids),
        lines=int(feeder.exists.sum()),
        open_lines=int((feeder.exists & ~feeder.normally_closed).sum()),
        candidate_lines=int((~feeder.exists).sum()),
        sources=int(feeder.source.sum()),
        load_kw=round(float(load_kva.real), 6),
        load_kvar=round(float(load_kva.imag), 6),
        loss_kw=float(flow.loss.sum() * feeder.base_kva),
        v_min_pu=float(abs(flow.v[lowest])),
        v_min_bus=feeder.bus_ids[lowest],
    )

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

    At a root, the current is all that its tree draws and the impedance is zero. Several flows
    on one forest are held by period and bus.
    """

    forest: Forest
    v: Complexes
    current: Complexes
    z: Complexes
    shunt: Complexes  # the power that the bus's shunt draws
    ratio: Floats  # by line

    def __getitem__(self, period: int) -> Flow:
        return Flow(self.forest, self.v[period], self.current[period], self.z, self.shunt[period], self.ratio)

    @property
    def carried(self) -> Floats:
        return np.maximum(np.abs(self.sent), np.abs(self.received))

    @property
    def total_loss(self) -> float:
        return float(self.loss.sum() + self.shunt.real.sum())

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


def power_flow(
    feeder: Feeder,
    forest: Forest,
    demand: Complexes,
    v_set: Floats,
    shunt: Complexes | None = None,
    ratio: Floats | None = None,
    start: Flow | None = None,
) -> Flow | None:
    """Constant-power `demand` by bus, with each root held at its `v_set`. None if the voltage collapses.

    A `demand` by period and bus gives all periods at once. `shunt` is the power drawn at 1 pu.
    All is referred to each root's side of the ratios, where they vanish.
    """
    ratio = feeder.ratio if ratio is None else ratio
    z, gain = feeding_impedance(feeder, forest), np.ones(len(v_set))
    if feeder.has_ratios:
        from_bus = feeder.graph.ends[forest.via, 0]
        steps = np.where(from_bus == forest.parent, 1, -1) * np.log(ratio[forest.via]) * (forest.via >= 0)
        gain = np.exp(forest.above(steps))
        z = z / gain[from_bus] ** 2
    admittance = None if shunt is None else shunt.conj() * gain**2
    v_root = v_set[forest.root].astype(complex)
    v = start.v / gain if start else v_root
    for _ in range(_MOST_SWEEPS):
        drawn = (demand / v).conj()
        current = forest.below((drawn if admittance is None else drawn + admittance * v).T).T
        v, before = v_root - forest.above((z * current).T).T, v
        moved = np.abs(v - before).max()
        if moved < _TOLERANCE_PU:
            v = v * gain
            return Flow(forest, v, current / gain, z * gain**2, 0 * v if shunt is None else shunt * abs(v) ** 2, ratio)
        if not moved < 1:
            break
    return None


def relay_excess(feeder: Feeder, flow: Flow) -> Floats:
    """By bus, how far the voltage that a closed regulator's relay sees there lies above its set point."""
    excess = np.zeros(len(flow.v))
    for k in feeder.regulators[flow.forest.in_tree[feeder.regulators]]:
        a, b = feeder.graph.ends[k]
        fed, sign = (b, 1) if flow.forest.via[b] == k else (a, -1)
        through = sign * (flow.sent[fed] + flow.received[fed]) / 2
        seen = abs(flow.v[b]) ** 2 - 2 * (feeder.compensation_pu[k].conjugate() * through).real
        excess[b] = max(excess[b], (seen - feeder.v_set_pu[k] ** 2) / 2)
    return excess


def peak_flow(feeder: Feeder) -> Flow:
    """The normal state, with existing generation and capacitors at their full output and taps as given."""
    forest = feeder.normal
    demand, shunt = feeder.load_pu - feeder.generation_pu, feeder.shunt_pu - 1j * feeder.capacitor_pu
    if flow := power_flow(feeder, forest, demand, feeder.source_v_pu, shunt):
        return flow
    problem = f"the lines cannot carry the peak load of {feeder.load_pu.real.sum() * feeder.base_kva:,.0f} kW"
    remedy = "Check that loads are in kW and not W, kv in kV and lines in ohms."
    raise refuse(feeder.network.buses_file, f"{problem}: the voltage collapses", remedy)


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
    v_max_pu: float = 1.0
    v_max_bus: str = ""
    generation_kw: float = 0.0
    notes: tuple[str, ...] = ()  # what reading approximated or left out


def inspect_feeder(feeder: Feeder) -> Inspection:
    flow = peak_flow(feeder)
    load_kva, lowest = feeder.load_pu.sum() * feeder.base_kva, int(np.abs(flow.v).argmin())
    return Inspection(
        buses=len(feeder.bus_ids),
        lines=int(feeder.exists.sum()),
        open_lines=int((feeder.exists & ~feeder.normally_closed).sum()),
        candidate_lines=int((~feeder.exists).sum()),
        sources=int(feeder.source.sum()),
        load_kw=round(float(load_kva.real), 6),
        load_kvar=round(float(load_kva.imag), 6),
        loss_kw=flow.total_loss * feeder.base_kva,
        v_min_pu=float(abs(flow.v[lowest])),
        v_min_bus=feeder.bus_ids[lowest],
        v_max_pu=float(np.abs(flow.v).max()),
        v_max_bus=feeder.bus_ids[int(np.abs(flow.v).argmax())],
        generation_kw=round(float(feeder.generation_pu.real.sum() * feeder.base_kva), 6),
        notes=feeder.network.notes,
    )

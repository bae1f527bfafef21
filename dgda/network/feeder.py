"""The network as per-unit arrays: the one place where units change.

Loads and shunts are positive when they consume. A line's flow is positive from its from-bus to
its to-bus. Its impedance comes first, in ohms at the from-bus's voltage, and then any ratio.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from dgda.arrays import Complexes, Floats
from dgda.network.data import Network
from dgda.network.topology import Forest, Graph


def filled(values: Iterable[float | None], default: float) -> Floats:
    return np.array([default if value is None else value for value in values], dtype=float)


def _paired(real: Iterable[float | None], imaginary: Iterable[float | None]) -> Complexes:
    return (filled(real, 0) + 1j * filled(imaginary, 0)).astype(complex)


class Feeder:
    def __init__(self, network: Network) -> None:
        buses, lines = network.buses, network.lines
        self.network, self.graph = network, Graph.of(network)
        self.bus_ids = [bus.bus for bus in buses]
        self.line_ids = [line.line for line in lines]
        self.bus_index = {name: b for b, name in enumerate(self.bus_ids)}
        self.line_index = {name: k for k, name in enumerate(self.line_ids)}

        load_kva = np.array([complex(bus.p_kw, bus.q_kvar) for bus in buses])
        generation_kva = _paired((bus.generation_kw for bus in buses), (bus.generation_kvar for bus in buses))
        size_kva = max(np.abs(load_kva).sum(), np.abs(generation_kva).sum(), 1.0)
        # With the whole load between 1 and 10 per unit, solver tolerances mean the same on any feeder.
        self.base_kva = 10.0 ** math.floor(math.log10(size_kva))
        self.base_mva = self.base_kva / 1000
        self.load_pu: Complexes = (load_kva / self.base_kva).astype(complex)
        self.generation_pu = generation_kva / self.base_kva
        self.capacitor_pu = filled((bus.capacitor_kvar for bus in buses), 0) / self.base_kva
        self.shunt_pu = _paired((bus.shunt_kw for bus in buses), (bus.shunt_kvar for bus in buses)) / self.base_kva
        self.source = np.array([bus.source for bus in buses])
        self.source_v_pu = filled((bus.v_pu for bus in buses), 1.0)
        self.source_rating_pu = filled((b.rating_kva if b.source else None for b in buses), np.inf) / self.base_kva

        base_ohm = np.array([bus.kv for bus in buses])[self.graph.ends] ** 2 / self.base_mva
        self.z_pu = _paired((line.r_ohm for line in lines), (line.x_ohm for line in lines)) / base_ohm[:, 0]
        self.rating_pu = filled((line.rating_kva for line in lines), np.inf) / self.base_kva
        self.normally_closed = np.array([line.status == "closed" for line in lines])
        self.exists = np.array([line.status != "candidate" for line in lines])
        self.switchable = np.array([line.switchable for line in lines])

        self.ratio = filled((line.ratio for line in lines), 1)
        self.ratio_min = filled((line.ratio_min or line.ratio for line in lines), 1)
        self.ratio_max = filled((line.ratio_max or line.ratio for line in lines), 1)
        self.regulators = np.flatnonzero(self.ratio_min < self.ratio_max)
        self.v_set_pu = filled((line.v_set_pu for line in lines), np.inf)
        compensation = _paired((k.compensation_r_ohm for k in lines), (k.compensation_x_ohm for k in lines))
        self.compensation_pu = compensation / base_ohm[:, 1]

        self.has_ratios = bool((self.ratio_min != 1).any() or (self.ratio_max != 1).any())
        self.has_shunts = bool(self.shunt_pu.any())
        self.has_controls = bool(len(self.regulators) or self.capacitor_pu.any() or self.generation_pu.any())

    @cached_property
    def normal(self) -> Forest:
        """The normal state, from the substations."""
        return self.graph.forest(self.normally_closed, np.flatnonzero(self.source))

    def ratings_along(self, forest: Forest) -> Floats:
        """By bus, the rating of the line or substation that feeds it."""
        return np.where(forest.via >= 0, self.rating_pu[forest.via], self.source_rating_pu)

"""The network as per-unit arrays: the one place where units change.

Load is positive when consumed, so existing generation is a negative load. A line's flow is
positive from its from-bus to its to-bus.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from dgda.arrays import Complexes, Floats
from dgda.network.data import Network
from dgda.network.topology import Graph


def filled(values: Iterable[float | None], default: float) -> Floats:
    return np.array([default if value is None else value for value in values], dtype=float)


class Feeder:
    def __init__(self, network: Network) -> None:
        buses, lines = network.buses, network.lines
        self.network, self.graph = network, Graph.of(network)
        self.bus_ids = [bus.bus for bus in buses]
        self.line_ids = [line.line for line in lines]
        self.bus_index = {name: b for b, name in enumerate(self.bus_ids)}
        self.line_index = {name: k for k, name in enumerate(self.line_ids)}

        load_kva = np.array([complex(bus.p_kw, bus.q_kvar) for bus in buses])
        # With the whole load between 1 and 10 per unit, solver tolerances mean the same on any feeder.
        self.base_kva = 10.0 ** math.floor(math.log10(max(np.abs(load_kva).sum(), 1.0)))
        self.base_mva = self.base_kva / 1000
        self.load_pu: Complexes = (load_kva / self.base_kva).astype(complex)
        self.source = np.array([bus.source for bus in buses])
        self.source_v_pu = filled((bus.v_pu for bus in buses), 1.0)
        self.source_rating_pu = filled((b.rating_kva if b.source else None for b in buses), np.inf) / self.base_kva

        base_ohm = np.array([bus.kv for bus in buses])[self.graph.ends[:, 0]] ** 2 / self.base_mva
        self.z_pu: Complexes = (np.array([complex(line.r_ohm, line.x_ohm) for line in lines]) / base_ohm).astype(
            complex
        )
        self.rating_pu = filled((line.rating_kva for line in lines), np.inf) / self.base_kva
        self.normally_closed = np.array([line.status == "closed" for line in lines])
        self.exists = np.array([line.status != "candidate" for line in lines])
        self.switchable = np.array([line.switchable for line in lines])

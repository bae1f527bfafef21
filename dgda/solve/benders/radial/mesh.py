"""The radial states of a set of lines, laid out for the kernel that searches them."""

from __future__ import annotations

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np

from dgda.arrays import Bools, Floats, Ints
from dgda.kernel.radial_search import CHOSEN, FIRST, LAST, Mesh, Nodes
from dgda.kernel.tangents import LIMITS, MOST_LIMITS, Leaf
from dgda.kernel.unfold import LIMIT_TOLERANCE
from dgda.network.chains import Chain, Chains
from dgda.problem.problem import Problem

_MOST_CHOICES = 20_000  # of chains to open, which are tried one by one; six loops stay below that
_ROOM = 2 * LIMIT_TOLERANCE  # an evaluated day may pass a limit by that tolerance, and must not undercut the bound
_MOST_PRICES = 2_000_000  # nodes times buses, in 96 MB


def room_for_prices(buses: int) -> Floats:
    """Return an array that one search after another can use for its nodes, since fresh memory is slow."""
    return np.zeros((2, 3, buses, min(_MOST_PRICES // buses, _MOST_CHOICES) | 1))  # an even stride crowds the cache


class RadialStates:
    """The radial states in which the `usable` lines feed every bus that they can reach from a working substation."""

    def __init__(self, problem: Problem, usable: Bools, sources_up: Bools) -> None:
        self._problem, self.usable, self._sources_up = problem, usable, sources_up
        graph, sources = problem.feeder.graph, np.flatnonzero(sources_up)
        self.forest = forest = graph.forest(usable, sources)
        self.is_reached: Bools = sources_up[forest.root]
        # Chains run through the loops and along the lines that lead to them, so that only laterals hang from them.
        loops = usable & ~forest.in_tree & self.is_reached[graph.ends[:, 0]]
        self._loop_count = int(loops.sum())
        leads_to_loop = forest.below(np.bincount(graph.ends[loops].ravel(), minlength=graph.bus_count) * 1.0) > 0.5
        self._is_in_chain = loops.copy()
        self._is_in_chain[forest.via[leads_to_loop & (forest.via >= 0)]] = True
        self._chains = Chains(forest, self._is_in_chain).chains

    @property
    def is_searchable(self) -> bool:
        choices = math.comb(len(self._chains), self._loop_count)
        return choices <= min(_MOST_CHOICES, _MOST_PRICES // len(self.is_reached))

    def for_kernel(self, prices: Floats, bank_pu: Floats) -> tuple[Mesh, Leaf, Nodes]:
        """Return the kernel's arrays, with one node for each way to choose the chains that are open."""
        feeder, count = self._problem.feeder, len(self.is_reached)
        longest = max((len(chain.lines) for chain in self._chains), default=0)
        open_points, points = np.zeros((len(self._chains), longest, 3), dtype=int), np.zeros(len(self._chains), int)
        chain_of, points_before = np.full(count, -1), np.zeros(count, dtype=int)
        for c, chain in enumerate(self._chains):
            has_switch = feeder.switchable[chain.lines]
            points[c] = has_switch.sum()
            open_points[c, : points[c]] = np.column_stack([chain.lines, chain.buses[:-1], chain.buses[1:]])[has_switch]
            chain_of[chain.buses[1:-1]], points_before[chain.buses[1:-1]] = c, has_switch.cumsum()[:-1]
        for bus in self.forest.order[: self.is_reached.sum()].tolist():
            if (via := self.forest.via[bus]) >= 0 and not self._is_in_chain[via]:
                parent = self.forest.parent[bus]
                chain_of[bus], points_before[bus] = chain_of[parent], points_before[parent]
        mesh = Mesh(
            *feeder.graph.adjacency,
            usable=self.usable,
            sources=np.flatnonzero(self._sources_up),
            z=feeder.z_pu,
            rating=feeder.rating_pu + _ROOM,
            source_rating=feeder.source_rating_pu + _ROOM,
            open_points=open_points,
            chain=chain_of,
            points_before=points_before,
        )
        return mesh, self._leaf(bank_pu), self._nodes(points, prices)

    def _junctions(self, chain: Chain) -> tuple[int, int]:
        """All working substations count as the one junction -1."""
        first, last = (-1 if self._sources_up[bus] else int(bus) for bus in chain.buses[[0, -1]])
        return first, last

    def _nodes(self, points: Ints, prices: Floats) -> Nodes:
        is_open = _open_chains(tuple(map(self._junctions, self._chains)))
        is_open = is_open[~is_open[:, points == 0].any(axis=1)]
        room = prices.shape[-1]
        prices[..., : len(is_open)] = 0
        ranges = np.empty((room, len(points), 3), dtype=int)
        for column, values in ((FIRST, 0), (LAST, points - 1), (CHOSEN, (points - 1) // 2)):
            ranges[: len(is_open), :, column] = np.where(is_open, values, -1)
        return Nodes(
            ranges,
            prices,
            constants=np.zeros((2, room)),
            steepest=np.zeros((room, 2, 2)),
            bounds=np.zeros(room),
            solved_in=np.zeros(room, dtype=int),
            tally=np.array([len(is_open), 0]),
        )

    def _leaf(self, bank_pu: Floats) -> Leaf:
        problem, count, rows = self._problem, len(self.is_reached), LIMITS + 1 + MOST_LIMITS
        scratch: dict[str, Any] = {name: np.zeros(count, dtype=complex) for name in ("z", "shunt", "drawn", "s")}
        scratch |= {name: np.zeros(count) for name in ("rating", "w", "shed", "bank_q", "by_drop", "by_w")}
        return Leaf(
            order=self.forest.order[: self.is_reached.sum()].copy(),
            parent=np.zeros(count, dtype=int),
            source_w=problem.feeder.source_v_pu**2,
            w_low=float(problem.limits.low_pu**2) - _ROOM,
            w_high=float(problem.limits.top_pu**2),
            bank=bank_pu * self.is_reached,
            gain=np.ones(count),
            prices=np.zeros((rows, count), dtype=complex),
            constants=np.zeros(rows),
            **scratch,
        )


@lru_cache(maxsize=512)
def _open_chains(ends: tuple[tuple[int, int], ...]) -> Bools:
    """Return, for each spanning tree of the junctions, which chains it leaves out.

    A set of chains is a spanning tree if its incidence matrix, without the substation's column, is regular.
    """
    junctions = sorted({end for pair in ends for end in pair} - {-1})
    incidence = np.array([[(end == a) - (end == b) for end in junctions] for a, b in ends], dtype=float)
    choices = np.array(list(itertools.combinations(range(len(ends)), len(junctions))), dtype=int)
    if junctions:
        choices = choices[np.abs(np.linalg.det(incidence[choices])) > 0.5]
    is_open = np.ones((len(choices), len(ends)), dtype=bool)
    np.put_along_axis(is_open, choices, False, axis=1)
    return is_open

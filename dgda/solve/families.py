"""Scenarios with the same outages, which can share their linear programs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dgda.arrays import Complexes, Floats, Ints
from dgda.model.periods import Day
from dgda.problem import Problem
from dgda.uncertainty.scenarios import Scenario

_ALONE_UP_TO = 60  # scenarios; so few are each worth their own programs
_MOST_LOADS = 20_000  # scenarios times buses in one family
_FEW_PRICES = 4


def by_outages(scenarios: Sequence[Scenario]) -> list[list[int]]:
    found: dict[object, list[int]] = {}
    for s, scenario in enumerate(scenarios):
        found.setdefault(frozenset(scenario.outages), []).append(s)
    return list(found.values())


def same_outages(problem: Problem) -> list[list[int]]:
    """Those that cut off the most load come first, as they take longest. A large family is split by load."""
    scenarios, feeder = problem.scenarios, problem.feeder
    families, most = [], max(_MOST_LOADS // len(feeder.bus_ids), 1)
    for members in sorted(
        by_outages(scenarios), key=lambda m: -np.abs(feeder.load_pu) @ scenarios[m[0]].cut_off(feeder)
    ):
        members.sort(key=lambda s: float((scenarios[s].p_factor @ feeder.load_pu.real).mean()))
        families += [part.tolist() for part in np.array_split(members, math.ceil(len(members) / most))]
    return families


def sharing(families: list[list[int]]) -> list[list[int]]:
    """The families that passes and estimates treat as one."""
    return families if sum(map(len, families)) > _ALONE_UP_TO else [[s] for family in families for s in family]


def mean_scenario(problem: Problem, members: Sequence[int]) -> Scenario:
    if len(members) == 1:
        return problem.scenarios[members[0]]
    scenarios, weights = [problem.scenarios[s] for s in members], problem.probabilities[list(members)] + 1e-300

    def mean(name: str) -> Floats:
        return np.average(np.broadcast_arrays(*(getattr(each, name) for each in scenarios)), axis=0, weights=weights)

    first = scenarios[0]
    return Scenario(first.name, weights.sum(), mean("p_factor"), mean("q_factor"), mean("price_factor"), first.outages)


@dataclass(frozen=True)
class Cells:
    """A family's periods as seen at one price.

    Cost is concave in price, so a period between two prices costs at least the mix of its costs at those two.
    """

    price_per_mwh: float
    member: Ints  # by cell, its scenario's place in the family
    hours: Floats  # its share of the mix, times the hours of its period
    weight: Floats  # and times its probability
    load_pu: Complexes  # by cell and bus
    level: Floats
    size: Floats  # the total load

    def by_member(self, values: Floats, count: int) -> Floats:
        """Hourly `values` by cell, summed over each scenario's day."""
        return csr_array((self.hours, (self.member, np.arange(len(self.hours)))), (count, len(self.hours))) @ values


def cells_of(problem: Problem, members: Sequence[int], nodes: Floats) -> Iterator[Cells]:
    """One for each price in `nodes`."""
    days = [Day(problem, problem.scenarios[s]) for s in members]
    periods = [(m, hours[0], len(hours)) for m, day in enumerate(days) for hours in day.distinct_hours()]
    member, hour, length = np.array(periods).T
    price, load, level = (
        np.array([getattr(day, name) for day in days])[member, hour] for name in ("price", "load", "level")
    )
    probability = problem.probabilities[list(members)][member] + 1e-300
    size = np.abs(load).sum(axis=1) + level * np.abs(problem.feeder.generation_pu).sum()
    for node, hours in zip(nodes.tolist(), _mixes(price, nodes) * length, strict=True):
        k = np.flatnonzero(hours)
        yield Cells(node, member[k], hours[k], hours[k] * probability[k], load[k], level[k], size[k])


def price_nodes(problem: Problem, members: Sequence[int], built: Floats) -> tuple[Floats, Floats]:
    """The prices at which to solve, and each one's share of the hours.

    Cost is nearly straight in price, but for a bend at 0 and, with generators, a curve round the price of fuel.
    """
    prices = np.ravel([problem.scenarios[s].price_per_mwh(problem.study) for s in members])
    nodes, fuels = np.unique(prices), np.array([row.fuel_per_mwh for row in problem.candidates.rows])
    if len(nodes) > _FEW_PRICES:
        count = min(round(1.5 * math.sqrt(len(nodes))), 12) if built @ (fuels > 0) > 0.5 else 2
        bends = np.clip([0.0, *fuels], nodes[0], nodes[-1])
        nodes = np.unique([*np.quantile(nodes, np.linspace(0, 1, count)), *bends])
    shares = _mixes(prices, nodes).mean(axis=1)
    return nodes[shares > 0], shares[shares > 0]


def _mixes(prices: Floats, nodes: Floats) -> Floats:
    return np.array([np.interp(prices, nodes, corner) for corner in np.eye(len(nodes))])

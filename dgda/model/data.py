"""The numbers that differ between scenarios, by the name of their Pyomo parameter."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgda.arrays import Complexes, Floats
from dgda.model.periods import Period
from dgda.network.chains import Chains
from dgda.problem import Problem
from dgda.uncertainty.scenarios import Scenario

Data = dict[str, NDArray[Any]]


class Structure:
    """What the network's shape implies for every scenario of a problem."""

    def __init__(self, problem: Problem) -> None:
        feeder, candidates = problem.feeder, problem.candidates
        self.problem = problem
        self.possible = feeder.exists.copy()
        self.possible[[row.place for row in candidates.rows if row.is_line]] = True
        self.possible &= feeder.normally_closed | feeder.switchable
        sources = np.flatnonzero(feeder.source)
        self.normal = feeder.normal
        self.on_loop = feeder.graph.on_loops(self.possible, sources)
        self.fed_bus = np.zeros(len(feeder.line_ids), dtype=int)
        self.fed_bus[self.normal.via[~feeder.source]] = np.flatnonzero(~feeder.source)

        devices = [candidates.rows[c] for c in candidates.devices]
        self._device_pu = np.bincount(
            [row.place for row in devices], [row.size_pu for row in devices], len(feeder.bus_ids)
        )
        self._most_device_pu = 0.0
        for spending, budget in zip(candidates.spending, candidates.budgets, strict=True):
            if paid := [(row.size_pu, cost) for row, cost in zip(candidates.rows, spending, strict=True) if cost]:
                self._most_device_pu += budget * max(size / cost for size, cost in paid)
        self._most_device_pu += sum(row.size_pu for row in devices if not row.cost)

        # Each ratio on a path can raise the current. A path leaves the loops at most once at each end.
        steps = np.log(np.maximum(feeder.ratio_max, 1 / feeder.ratio_min))
        off_loops = self.normal.above((steps * ~self.on_loop)[self.normal.via] * ~feeder.source)
        self.current_gain = float(np.exp(steps[self.on_loop].sum() + 2 * off_loops.max()))
        self._shunt_pu = (np.abs(feeder.shunt_pu) + feeder.capacitor_pu) * problem.limits.top_pu**2
        self.is_passive = not (feeder.has_ratios or feeder.has_controls or (feeder.shunt_pu.imag < 0).any())
        self.sheds_freely = not (feeder.has_ratios or feeder.has_shunts)

    @cached_property
    def chains(self) -> Chains:
        return Chains(self.normal, self.on_loop)

    @cached_property
    def unbranched(self) -> Data:
        """Data for the rows of branch and bound at which they say nothing."""
        buses, lines = np.zeros(len(self.normal.via)), np.zeros(len(self.on_loop))
        return {
            "must_feed": buses,
            "never_fed": buses,
            "holds_opening": lines,
            "openings": np.zeros(len(self.chains.chains)),
        }

    def size_pu(self, load_pu: Complexes, level: float) -> Floats:
        """By bus, the most apparent power that its load and existing equipment can draw or inject."""
        return np.abs(load_pu) + np.abs(self.problem.feeder.generation_pu) * level + self._shunt_pu

    def reach_pu(self, load_size_pu: Floats) -> Floats:
        """By line, the most apparent power that buses on its far side can draw or inject."""
        load, devices = (
            np.where(self.on_loop, values.sum(), self.normal.below(values)[self.fed_bus])
            for values in (load_size_pu, self._device_pu)
        )
        return load + np.minimum(devices, self._most_device_pu)

    def total_pu(self, load_size_pu: Floats) -> Floats:
        """The most apparent power that all buses together can draw or inject."""
        return load_size_pu.sum(axis=0) + min(self._device_pu.sum(), self._most_device_pu)

    @cached_property
    def tracks_supply(self) -> bool:
        """Whether the model must know which buses are live. Plain loads go dark by their balance alone."""
        problem = self.problem
        if not problem.study.generators.islanding or problem.feeder.has_shunts or problem.feeder.generation_pu.any():
            return True
        loads = (scenario.load_pu(problem.study, problem.feeder) for scenario in problem.scenarios)
        return any(((load.real <= 0) & (load != 0)).any() for load in loads)


class Conditions:
    """What works in one scenario, and so which lines are forced open, forced closed or free."""

    def __init__(self, structure: Structure, scenario: Scenario) -> None:
        feeder, candidates = structure.problem.feeder, structure.problem.candidates
        self.structure = structure
        self.lines_up, self.sources_up = scenario.lines_up(feeder), scenario.sources_up(feeder)
        self.ceiling_pu = structure.problem.limits.ceiling_pu(scenario)
        self.available = np.array(
            [(row.kind, row.place) not in scenario.outages for row in candidates.rows], dtype=bool
        )
        self.may_close = structure.possible & self.lines_up
        self.normal = feeder.normally_closed & self.lines_up
        on_loop = feeder.graph.on_loops(self.may_close, np.flatnonzero(self.sources_up))
        if structure.problem.study.switching.shared:
            on_loop = structure.on_loop
        self.must_close = self.normal & ~(on_loop & feeder.switchable)

    def widest(self, loads_pu: Complexes, levels: Floats) -> Data:
        """For one period, the limits that derive from its load, wide enough for each of these."""
        structure, problem = self.structure, self.structure.problem
        low, top = problem.limits.low_pu, problem.limits.top_pu
        size = structure.size_pu(np.abs(loads_pu).max(axis=0), levels.max())
        outward = structure.is_passive and loads_pu.real.min() >= 0 and loads_pu.imag.min() >= 0
        return {
            "sheddable": ((loads_pu.real != 0) | (loads_pu == 0)).any(axis=0),
            # Kirchhoff: a line carries the currents of the buses on one side, each at most S / v_min.
            "current_cap_pu": structure.reach_pu(size) * structure.current_gain / low,
            "source_cap_pu": np.array(structure.total_pu(size) * structure.current_gain * top / low),
            "passive_v_sqr_pu": np.array(problem.feeder.source_v_pu[problem.feeder.source].max() if outward else top)
            ** 2,
        }

    def data(self, periods: Sequence[Period]) -> Data:
        load = np.array([period.load_pu for period in periods]).T
        limits = [self.widest(period.load_pu[None], np.array(period.level)) for period in periods]
        return {
            "hours": np.array([len(period.hours) for period in periods]),
            "price_per_mwh": np.array([period.price_per_mwh for period in periods]),
            "demand_pu": np.maximum(load.real, 0),
            "supply_pu": np.maximum(-load.real, 0),
            "load_q_pu": load.imag,
            "load_level": np.array([period.level for period in periods]),
            **{name: np.array([each[name] for each in limits]).T for name in limits[0]},
            "demand_share": np.ones(len(load)),
            "ceiling_sqr_pu": self.ceiling_pu**2,
            "line_up": self.lines_up,
            "may_close": self.may_close,
            "must_close": self.must_close,
            "source_up": self.sources_up,
            "available": self.available,
            **self.structure.unbranched,
        }

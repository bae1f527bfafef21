"""The best operating points of one day, which improve as switch states are tried."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dgda.arrays import Complexes, Floats, Ints
from dgda.errors import Inoperable
from dgda.kernel.dispatch import BETTER, FAILED, settle
from dgda.kernel.prices import network_bound
from dgda.model.periods import Periods
from dgda.network.powerflow import Flow
from dgda.operate.dispatch import Dispatcher, SwitchState
from dgda.operate.general import GeneralCase
from dgda.operate.point import Hour, Point


class Operation:
    """An operation holds a switch state and an operating point for each period of a day.

    The points come from the compiled core, or else from the Pyomo model. A period is known by its number, t.
    """

    def __init__(self, dispatcher: Dispatcher, periods: Periods) -> None:
        self.dispatcher, self.periods, core = dispatcher, periods, dispatcher.core
        self.points, self.states = core.no_points(len(periods)), [dispatcher.normal] * len(periods)
        self._inputs, self._start = core.inputs(periods), core.flat_start()
        self._tried: dict[SwitchState, set[int]] = {}

    @property
    def costs(self) -> Floats:
        """By period, in dollars an hour; infinite where there is no point."""
        return self.dispatcher.feeder.base_mva * self.points.costs.sum(axis=1)

    @property
    def shed_pu(self) -> Floats:
        """By period and bus."""
        return np.maximum(self.periods.load_pu.real, 0) * self.points.unserved

    def has_point(self, t: int) -> bool:
        return bool(self.points.costs[t, 0] < np.inf)

    def require(self, periods: Iterable[int], reason: str = "") -> None:
        """Raise `Inoperable` unless each of these periods has a point."""
        if np.count_nonzero(self.points.costs == np.inf):
            for t in periods:
                if not self.has_point(t):
                    raise Inoperable(f"no operating point holds in hour {self.periods.hours[t][0] + 1}{reason}")

    def offer(self, state: SwitchState, periods: Iterable[int]) -> list[int]:
        """Try a switch state in these periods. Returns those in which it beat the point before, and took its place."""
        tried = self._tried.setdefault(state, set())
        if not (periods := [t for t in periods if t not in tried]):
            return []
        tried.update(periods)
        better, failed = self._solve(state, periods)
        # An island whose reactive load is too much for its generators stays dark.
        if state.islands and (failed := [t for t in failed if not self.has_point(t)]):
            better += self._solve(self.dispatcher.part_of(state, state.fed), failed)[0]
        return better

    def impose(self, states: Sequence[SwitchState], periods: Iterable[int]) -> None:
        """Offer each of these periods its own state. `states` are by period."""
        for state, alike in by_state(states, periods).items():
            self.offer(state, alike)

    def adopt(self, periods: list[int], other: Operation, theirs: list[int]) -> None:
        """Take over some points of another operation."""
        for mine, given in zip(self.points, other.points, strict=True):
            mine[periods] = given[theirs]
        for t, u in zip(periods, theirs, strict=True):
            self.states[t] = other.states[u]

    def _solve(self, state: SwitchState, periods: list[int]) -> tuple[list[int], list[int]]:
        """Return the periods that got a better point, and those in which the state gave none."""
        self.dispatcher.check()
        outcomes = self._settle(state, periods)
        better = [t for t, outcome in zip(periods, outcomes, strict=True) if outcome == BETTER]
        for t in better:
            self.states[t] = state
        if better and len(lines := self.dispatcher.feeder.regulators):
            gains, layout = self.points.ratio[better], self.dispatcher.core.layout
            in_use = state.tree.parent[layout.taps] >= 0
            ratios = np.where(in_use, gains, 1) ** layout.tap_powers(state.forest)
            self.points.ratio[better] = np.where(in_use, ratios, layout.feeder.ratio[lines])
        for root in state.islands if better else ():
            self._balance_island(state, root, np.array(better))
        failed: list[int] = []
        if FAILED in outcomes:
            for t in (t for t, outcome in zip(periods, outcomes, strict=True) if outcome == FAILED):
                (better if self._ask_model(state, t) else failed).append(t)
        return better, failed

    def _settle(self, state: SwitchState, periods: list[int]) -> list[int]:
        """Return the core's outcome in each period. A floor that rises with the load takes one call for each."""
        if not self.dispatcher.conditions.floor_rises:
            return settle(state.tree, self._inputs, np.array(periods), *self._start, self.points).tolist()
        trees = (self.dispatcher.core.layout.under_load(state.tree, self.periods.load_pu[t]) for t in periods)
        pairs = zip(trees, periods, strict=True)
        return [int(settle(tree, self._inputs, np.array([t]), *self._start, self.points)[0]) for tree, t in pairs]

    def _balance_island(self, state: SwitchState, root: int, periods: Ints) -> None:
        """The device at its root takes up what is left of the balance. An island that does nothing is dark."""
        dispatcher, points, rows = self.dispatcher, self.points, self.dispatcher.problem.candidates.rows
        members = state.forest.root == root
        devices = members[dispatcher.places].nonzero()[0]
        served = np.abs(self.periods.load_pu[periods] * (1 - points.unserved[periods])) @ members
        is_idle = (served < 1e-9) & (np.abs(points.output.real[periods[:, None], devices]).max(axis=1) < 1e-6)
        there = [rows[dispatcher.devices[d]] for d in devices]
        slack = next(d for d, row in zip(devices, there, strict=True) if row.place == root and row.is_grid_forming)
        points.output[periods, slack] += points.received[periods, root]
        if np.count_nonzero(members) == 1 and all(row.steps is None for row in there):
            free = periods[points.shunt[periods, root] == 0]
            points.v_sqr[free, root] = min(max(1, state.tree.w_low[root]), state.tree.w_high[root])
        if np.count_nonzero(is_idle) and not dispatcher.feeder.shunt_pu[members].real.any():
            dark = np.ix_(periods[is_idle], members)
            points.energised[dark], points.unserved[dark], points.output[dark[0], devices] = False, 1, 0
            points.received[dark] = points.shunt[dark] = points.generated[dark] = points.current[dark] = 0

    @cached_property
    def _general(self) -> GeneralCase:
        given = self.dispatcher
        return GeneralCase(given.program, given.conditions, given.plan, given.precision, given.check)

    def _ask_model(self, state: SwitchState, t: int) -> bool:
        """Where the core fails there is seldom any operating point, so a large model is only a last resort."""
        dispatcher, points, period, to_beat = self.dispatcher, self.points, self.periods.each[t], self.costs[t]
        is_last_resort = (state.closed == dispatcher.normal.closed).all() and not state.islands
        if not (dispatcher.conditions.structure.is_modelled or is_last_resort):
            return False
        point = self._general.point(state.closed, state.forest, state.energised, period, to_beat)
        if point is None or point.cost >= to_beat:
            return False
        flow, output = point.flow, point.output[dispatcher.devices]
        served = np.where(state.fed & (period.load_pu.real > 0), 1, 1 - point.unserved)
        drawn = period.load_pu * served + flow.shunt - point.generated
        np.subtract.at(drawn, dispatcher.places, output)
        points.costs[t] = np.array([point.operation, point.loss, point.reliability]) / dispatcher.feeder.base_mva
        points.lost[t], points.constrained[t], points.repaired[t] = point.lost_pu, point.constrained, point.repaired
        points.energised[t], points.v_sqr[t], points.unserved[t] = point.energised, flow.v_sqr, point.unserved
        points.received[t], points.shunt[t], points.generated[t] = flow.received, flow.shunt, point.generated
        points.current[t], points.ratio[t] = (drawn / flow.v).conj(), flow.ratio[dispatcher.feeder.regulators]
        points.output[t], points.worth[t] = output, self._general.worth
        self.states[t] = state if flow.forest is state.forest else replace(state, forest=flow.forest)
        return True

    def latest_nodal_prices(self, t: int) -> Complexes:
        """Return, by bus, what drawing more P and Q costs in period t, which must be the last one that was solved."""
        penalty, price = self.dispatcher.problem.study.economics.loss_penalty, float(self.periods.price_per_mwh[t])
        state, (flow, duals) = self.states[t], self._start
        unused = np.zeros(len(flow.w))
        network_bound(state.tree, flow, duals, (1 + penalty) * price, self.dispatcher.core.shunt, unused, unused)
        return (duals.price[: len(state.energised)] - penalty * price) * state.energised

    def point(self, t: int) -> Point:
        dispatcher, points, state = self.dispatcher, self.points, self.states[t]
        feeder, output = dispatcher.feeder, np.zeros(len(dispatcher.problem.candidates), dtype=complex)
        ratio = feeder.ratio.copy()
        output[dispatcher.devices], ratio[feeder.regulators] = points.output[t], points.ratio[t]
        operation, loss, reliability = (feeder.base_mva * points.costs[t]).tolist()
        return Point(
            state.closed,
            points.energised[t].copy(),
            points.unserved[t].copy(),
            points.unserved[t] * self.periods.load_pu[t].real > 1e-9,
            output,
            points.generated[t].copy(),
            Flow(
                feeder, state.forest, points.v_sqr[t].copy(), points.received[t].copy(), points.shunt[t].copy(), ratio
            ),
            float(points.lost[t]),
            operation,
            loss,
            reliability,
            bool(points.constrained[t]),
            bool(points.repaired[t]),
        )

    def hours(self) -> list[Hour]:
        """Return the 24 hours one by one."""
        each = [Hour(period, self.point(t)) for t, period in enumerate(self.periods.each)]
        return [each[t] for t in self.periods.of_hour]


def by_state(states: Sequence[SwitchState], periods: Iterable[int]) -> dict[SwitchState, list[int]]:
    """Group these periods by their state."""
    groups: dict[SwitchState, list[int]] = {}
    for t in periods:
        groups.setdefault(states[t], []).append(t)
    return groups

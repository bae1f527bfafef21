"""Operating points found on the AC power flow itself, for the two common cases that need no large program.

Either no limit binds, and devices only trade fuel against price and losses; or nothing is built,
and load is shed to hold the voltage. Whatever this cannot settle is left to the Pyomo model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import highspy
import numpy as np

from dgda.arrays import Bools, Complexes, Floats
from dgda.model.periods import Period
from dgda.model.program import quiet_highs
from dgda.network import sensitivity
from dgda.network.powerflow import Flow, power_flow
from dgda.network.topology import Forest
from dgda.operate.outputs import Outputs
from dgda.operate.point import Judge, Point

_MOST_ROUNDS = 10
_GRADIENT_STEPS = 40
_NEAR_LIMIT_PU = 0.01


@dataclass(frozen=True)
class _Limits:
    """By period, the P and Q of each device in turn; and by device."""

    low: Floats
    high: Floats
    radius: Floats

    def nearest(self, output: Complexes) -> Complexes:
        """The nearest point of a device's box or half disk. Changes its argument."""
        parts = output.view(float)
        np.minimum(np.maximum(parts, self.low, out=parts), self.high, out=parts)
        return output * (self.radius / np.maximum(np.abs(output), self.radius + 1e-300))


class Direct:
    """For one plan in one scenario. Each answer starts from the one before."""

    def __init__(self, judge: Judge, outputs: Outputs) -> None:
        self._judge, self.problem = judge, judge.conditions.structure.problem
        self._feeder, self._outputs = self.problem.feeder, outputs
        self._places, self._fuel, self._at_buses = outputs.places, outputs.fuel, outputs.at_buses
        self._penalty = self.problem.study.economics.loss_penalty
        self._plain = not (self._feeder.has_ratios or self._feeder.has_shunts)
        self._output = np.zeros(len(self._places), dtype=complex)
        self._unserved: Floats = np.zeros(len(self._feeder.bus_ids))

    def served(self, closed: Bools, forest: Forest, live: Bools, periods: Sequence[Period]) -> list[Point | None]:
        """Serving all is best if it breaks no limit and shedding would not pay. `live` must hold no island."""
        feeder, running = self._feeder, live[self._places]
        load, price = np.array([p.load_pu for p in periods]), np.array([p.price_per_mwh for p in periods])
        output, settled = np.zeros((len(periods), len(running)), dtype=complex), np.ones(len(periods), dtype=bool)
        flow = None
        if not running.any():
            shunt = feeder.shunt_pu * live if feeder.has_shunts else None
            flow = power_flow(feeder, forest, load * live, feeder.source_v_pu, shunt)
        elif self._plain and price.max() > 0:
            flow, output, settled = self._cheapest_output(forest, load * live, price, periods, running)
        if flow is None:
            return [None] * len(periods)
        # Twice the first-order loss that each load causes, which leaves room for the higher orders.
        caused = 4 * (forest.above((flow.z.real * flow.current).T).T * load / flow.v).real
        saved = price[:, None] * load.real + (1 + self._penalty) * np.maximum(price[:, None] * caused, 0)
        pays = (saved > self.problem.voll_per_mwh * np.maximum(load.real, 0)) & live & (load.real != 0)
        points = self._points(closed, live, load, price, flow, (~live).astype(float), output)
        return [point if good else None for point, good in zip(points, settled & ~pays.any(axis=1), strict=True)]

    def _cheapest_output(
        self, forest: Forest, load: Complexes, price: Floats, periods: Sequence[Period], running: Bools
    ) -> tuple[Flow | None, Complexes, Bools]:
        """Newton's method within the devices' limits. Gains are in per unit of loss."""
        feeder, outputs, positive = self._feeder, self._outputs, price > 0
        low, high = outputs.ranges(periods)
        size = _Limits(low.view(float), high.view(float), outputs.radius * running)
        shares = outputs.shares(periods) * running if outputs.bank_pu.any() else None
        shunt = None if shares is None else outputs.shunt(shares)
        surcharge = (self._penalty + self._fuel / np.where(positive, price, 1)[:, None]) / (1 + self._penalty)
        feeds = forest.below(self._at_buses.T)
        output, flow = size.nearest(np.tile(self._output, (len(price), 1))), None
        gain = np.full(len(price), np.inf)
        for _ in range(_MOST_ROUNDS):
            demand = load - output @ self._at_buses
            if (flow := power_flow(feeder, forest, demand, feeder.source_v_pu, shunt, start=flow)) is None:
                break
            gradient = surcharge - sensitivity.of_power_bought(flow, demand + flow.shunt)[:, self._places].conj()
            curvature = 2 * (feeds.T * (flow.z.real / np.abs(flow.v).min(axis=0) ** 2)) @ feeds
            step = self._descended(output, gradient, curvature, size) - output
            gain = -((gradient + step @ curvature / 2).conj() * step).real.sum(axis=1)
            if gain.max() < self._judge.least_gain_pu:
                break
            output = output + step
        self._output = output[0]
        if flow and shares is not None:
            flow, banks = outputs.from_shunt(flow, shares)
            output = output + banks
        return flow, output, positive & (gain < self._judge.least_gain_pu) & (gain.max() < self._judge.least_gain_pu)

    def _descended(self, start: Complexes, gradient: Complexes, curvature: Floats, size: _Limits) -> Complexes:
        """Accelerated projected gradients (Beck and Teboulle, 2009) on the quadratic model round `start`."""
        scale = 1 / np.maximum(curvature.sum(axis=0), 1e-9)
        passed_on, pull = (
            (np.eye(len(scale)) - curvature * scale).astype(complex),
            (start @ curvature - gradient) * scale,
        )
        here = ahead = start
        for k in range(_GRADIENT_STEPS):
            here, before = size.nearest(ahead @ passed_on + pull), here
            ahead = here + k / (k + 3) * (here - before)
        return here

    def worth(self, point: Point, period: Period) -> Floats:
        """By device, how the hour's cost moves with its P, at a point that `served` found."""
        demand = period.load_pu * point.live - point.output[self._outputs.devices] @ self._at_buses
        bought = sensitivity.of_power_bought(point.flow, demand).real[self._places]
        return -self._feeder.base_mva * period.price_per_mwh * ((1 + self._penalty) * bought - self._penalty)

    @cached_property
    def _highs(self) -> highspy.Highs:
        highs = quiet_highs()
        highs.setOptionValue("presolve", "off")
        return highs

    def can_shed(self, live: Bools, period: Period) -> bool:
        plain_loads = (period.load_pu.real[live] >= 0).all()
        return bool(self._plain and period.price_per_mwh > 0 and plain_loads and not live[self._places].any())

    def shed(
        self, closed: Bools, forest: Forest, live: Bools, period: Period, to_beat: float
    ) -> tuple[bool, Point | None]:
        """Whether the case was settled, and its point unless that cannot beat `to_beat`.

        Cutting planes: cost is convex in the shares shed and voltage concave, so each small program is a lower bound.
        """
        feeder, highs, load, price = self._feeder, self._highs, period.load_pu, period.price_per_mwh
        buses, low_pu = np.flatnonzero(live & (load.real > 0)), self.problem.limits.low_pu
        count, unserved = len(buses), (~live).astype(float)
        unserved[buses] = self._unserved[buses]
        highs.clearModel()
        highs.addVars(count + 1, np.append(np.zeros(count), -np.inf), np.append(np.ones(count), np.inf))
        highs.changeColCost(count, 1.0)
        tolerance = self._judge.least_gain_pu * feeder.base_mva * (price + self.problem.voll_per_mwh.max())
        flow, bound, nothing = None, -np.inf, np.zeros((1, len(self._places)), dtype=complex)
        for _ in range(_MOST_ROUNDS):
            demand = load * (1 - unserved)
            if (flow := power_flow(feeder, forest, demand[None], feeder.source_v_pu, start=flow)) is None:
                unserved[buses] = (1 + unserved[buses]) / 2
                continue
            cost, v = self._costs(load[None], np.array([price]), flow, unserved, nothing).sum(), np.abs(flow.v[0])
            if cost - bound <= tolerance and v[live].min() >= low_pu - self._judge.slack_pu / 100:
                (point,) = self._points(closed, live, load[None], np.array([price]), flow, unserved, nothing)
                self._unserved = unserved * live
                return point is not None, point
            lowest = live & (v < low_pu + _NEAR_LIMIT_PU)
            lowest[forest.parent[(forest.parent >= 0) & (v < v[forest.parent] + 1e-12)]] = False
            ends = np.flatnonzero(lowest)
            rows = -(sensitivity.of_power_and_voltages(flow[0], demand, ends) * load).real[:, buses]
            direct = (self.problem.voll_per_mwh + self._penalty * price) * load.real
            rows[0] = -feeder.base_mva * ((1 + self._penalty) * price * rows[0] + direct[buses])
            least = np.append(cost, low_pu - v[ends]) + rows @ unserved[buses]
            rows = np.column_stack([rows, np.arange(len(rows)) == 0])
            rows[1:], least[1:] = 1e3 * rows[1:], 1e3 * least[1:]  # so that the solver's tolerance is fine enough
            starts, columns = np.arange(len(rows)) * (count + 1), np.tile(np.arange(count + 1), len(rows))
            highs.addRows(len(rows), least, np.full(len(rows), np.inf), rows.size, starts, columns, rows.ravel())
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                break
            if (bound := highs.getObjectiveValue()) >= to_beat:
                return True, None
            unserved[buses] = np.clip(highs.getSolution().col_value[:count], 0, 1)
        return False, None

    def _costs(self, load: Complexes, price: Floats, flow: Flow, unserved: Floats, output: Complexes) -> Floats:
        """By period: operation, loss and reliability."""
        bought = flow.received.real @ self._judge.conditions.sources_up
        lost = (flow.loss + flow.shunt.real).sum(axis=1)
        shed = np.maximum(load.real, 0) @ (self.problem.voll_per_mwh * unserved)
        terms = price * bought + output.real @ self._fuel, self._penalty * price * lost, shed
        return self._feeder.base_mva * np.array(terms).T

    def _points(
        self,
        closed: Bools,
        live: Bools,
        load: Complexes,
        price: Floats,
        flow: Flow,
        unserved: Floats,
        output: Complexes,
    ) -> list[Point | None]:
        broken, at_limit = self._judge.against_limits(flow, live, live)
        by_candidate = np.zeros((len(load), len(self.problem.candidates)), dtype=complex)
        by_candidate[:, self._outputs.devices] = output
        sheds, nothing = unserved * load.real > 1e-9, np.zeros(len(live), dtype=complex)
        return [
            None
            if broken[t]
            else Point(
                closed,
                live,
                unserved,
                sheds[t],
                by_candidate[t],
                nothing,
                flow[t],
                operation,
                loss,
                shed,
                bool(at_limit[t]),
            )
            for t, (operation, loss, shed) in enumerate(self._costs(load, price, flow, unserved, output).tolist())
        ]

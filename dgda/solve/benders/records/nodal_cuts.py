"""Cuts from the prices of one radial state of the whole network. See "Cuts from nodal prices" in docs/cuts.md."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from dgda.arrays import Bools, Complexes, Floats
from dgda.kernel.prices import network_bound
from dgda.model.conditions import Conditions
from dgda.model.periods import Period
from dgda.operate.radial import Radial
from dgda.problem.problem import Problem
from dgda.solve.benders.battery_cuts import replies
from dgda.solve.benders.records.wire_terms import WireTerms, mixed_feeder
from dgda.solve.cut import Cut
from dgda.study.values import HOURS

_LEAST_SHARE = 1e-6  # of a device; less is left out of the power flow


class NodalPrices:
    """This is one radial state with a share of each device. Its prices bound that state's cost with any devices."""

    def __init__(self, conditions: Conditions, closed: Bools, built: Floats) -> None:
        self.conditions, problem = conditions, conditions.structure.problem
        forest = problem.feeder.graph.forest(closed, np.flatnonzero(conditions.sources_up))
        self.energised = conditions.sources_up[forest.root]
        shares = {c: float(built[c]) for c in problem.candidates.devices if conditions.available[c]}
        shares = {c: share for c, share in shares.items() if share > _LEAST_SHARE}
        if problem.candidates.wires:
            conditions = conditions.on(mixed_feeder(conditions, built))
        self._radial = Radial(conditions, closed, forest, self.energised, shares)
        self.wires = WireTerms(conditions, self._radial, self.energised) if problem.candidates.wires else None
        self._extra = len(self._radial.tree.parent) - len(self.energised)
        self._banks = np.pad(problem.feeder.capacitor_pu, (0, self._extra))

    def at(self, period: Period) -> tuple[float, Complexes]:
        """Return one hour's bound without loads and new devices, and by bus the price of drawing P and Q.

        The bound is for the wires of the power flow. What other wires would add to it is summed up in `wires`.
        """
        radial, problem = self._radial, self.conditions.structure.problem
        radial.solve(period)  # if that fails its multipliers still give a bound, but a weaker one
        penalty, price = problem.study.economics.loss_penalty, period.price_per_mwh
        most = np.pad(self._most_current_sqr(period), (0, self._extra), mode="maximum")
        bound = network_bound(
            radial.tree, radial.state, radial.duals, (1 + penalty) * price, radial.shunt, self._banks, most
        )
        if self.wires:
            self.wires.add(period, most)
        nodal = (radial.duals.price[: len(self.energised)] - penalty * price) * self.energised
        earned = (nodal.conj() * problem.feeder.generation_pu).real * period.level
        return bound - float(np.maximum(earned, 0).sum()), nodal

    def _most_current_sqr(self, period: Period) -> Floats:
        structure, forest = self.conditions.structure, self._radial.forest
        power = forest.below(structure.size_pu(period.load_pu, period.level)) + structure.devices_below(forest)
        return (power * structure.current_gain / structure.problem.limits.low_pu) ** 2


def cost_of_loads(problem: Problem, period: Period, nodal: Complexes) -> tuple[Floats, Floats]:
    """Return, by bus, the cost of an hour's load if it is shed, and the most that serving it saves at these prices."""
    load = period.load_pu
    shed, served = problem.voll_per_mwh * np.maximum(load.real, 0), (nodal.conj() * load).real
    return shed, np.where(load.real == 0, -served, np.maximum(shed - served, 0))


def device_slopes(conditions: Conditions, periods: Sequence[Period], nodal: Complexes) -> Floats:
    """Return, by candidate, the least that a whole device adds to the day's cost. `nodal` is by period and bus."""
    problem = conditions.structure.problem
    candidates, limits = problem.candidates, problem.limits
    hours, slopes = np.array([len(period.hours) for period in periods]), np.zeros(len(candidates))
    for row, alike in candidates.device_types:
        there = nodal[:, candidates.places[alike]]
        for_p, for_q = np.maximum(there.real - row.fuel_per_mwh, 0), there.imag
        if row.is_round:
            earned = row.size_pu * np.hypot(for_p, for_q)
        elif row.steps is not None:
            least = limits.low_pu**2 if row.steps == 0 else 0  # a fixed bank cannot back off
            earned = row.size_pu * np.maximum(for_q * limits.top_pu**2, for_q * least)
        else:
            earned = np.maximum(for_q * row.q_pu[0], for_q * row.q_pu[1])
            if row.weather is not None:
                for_p = for_p * [[period.availability[row.weather]] for period in periods]
            if not row.storage:
                earned += for_p * row.p_pu[1]
        slopes[alike] = -problem.feeder.base_mva * hours @ earned * conditions.available[alike]
    if candidates.batteries:
        by_hour = np.zeros((HOURS, len(candidates.batteries)))
        for period, prices in zip(periods, nodal, strict=True):
            by_hour[list(period.hours)] = prices.real[[candidates.rows[c].place for c in candidates.batteries]]
        slopes += replies(conditions, periods, by_hour)
    return slopes


def nodal_cut(conditions: Conditions, periods: Sequence[Period], built: Floats, check: Callable[[], None]) -> Cut:
    """Return the cut of a day that stays in the normal state under every plan. It is tight at the plan `built`."""
    problem, state = conditions.structure.problem, NodalPrices(conditions, conditions.normal, built)
    intercept, by_period = 0.0, []
    for period in periods:
        check()
        bound, nodal = state.at(period)
        shed, saved = cost_of_loads(problem, period, nodal)
        intercept += len(period.hours) * (bound + shed.sum() - saved @ state.energised)
        by_period.append(nodal)
    slopes, mva = device_slopes(conditions, periods, np.array(by_period)), problem.feeder.base_mva
    if state.wires:
        as_they_stand, of_wires = state.wires.cut()
        intercept, slopes = intercept + as_they_stand, slopes + mva * of_wires
    return Cut(mva * intercept, slopes)

"""One contingency's cuts, from all of its radial states. docs/cuts.md derives them, under "Radial cuts"."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dgda.arrays import Bools, Complexes, Floats
from dgda.candidates import Candidate, Plan
from dgda.kernel.radial_search import ADDED, BOUND, P_PRICE, Q_PRICE, REMOVED, bound_hours
from dgda.model.conditions import Conditions
from dgda.operate.evaluator import Bunch
from dgda.parallel.worker import Worker
from dgda.problem.problem import Problem
from dgda.solve.benders.lp_cuts import LpCuts
from dgda.solve.benders.radial.mesh import RadialStates, room_for_prices
from dgda.solve.cut import Cut
from dgda.study.values import HOURS

_HOURS_A_CALL = 200  # between two looks at the clock


class Order(NamedTuple):
    """A pass of radial cuts. They are highest for plans with these `ties` or fewer, and with these `devices`."""

    ties: Plan
    devices: Plan
    is_searched: bool  # otherwise they add only the load that those ties cannot reach


def radial_cuts(worker: Worker, bunch: Bunch, order: Order, tolerance: float) -> list[Cut]:
    """Return a cut for each scenario of a bunch that holds for every plan.

    The search needs losses to cost money, so hours with a negative price get their part of it from the LP.
    """
    cuts = _where_losses_cost(worker, bunch, order, tolerance)
    if not worker.problem.has_negative_prices:
        return cuts
    built = worker.problem.candidates.vector((*order.ties, *order.devices))
    rest = worker.part(LpCuts).at_negative_prices(bunch, built)
    return [Cut(a.intercept + b.intercept, a.slopes + b.slopes) for a, b in zip(cuts, rest, strict=True)]


def _where_losses_cost(worker: Worker, bunch: Bunch, order: Order, tolerance: float) -> list[Cut]:
    """Return each scenario's cut on the hours whose price is not negative.

    It starts from the bound for the order's ties. Building any other brings it down to the bound for every tie.
    """
    problem, conditions, searches = worker.problem, worker.conditions(bunch[0]), worker.part(_Searches)
    candidates, days = problem.candidates, _Days(problem, bunch)
    usable = conditions.may_close & problem.lines_with(c for c in order.ties if conditions.available[c])
    every = conditions.may_close & problem.lines_with(np.flatnonzero(conditions.available))

    banks = tuple(c for c in order.devices if is_bank(candidates.rows[c]) and conditions.available[c])
    built = candidates.vector(banks)

    def bounds_for(lines: Bools, is_searched: bool) -> tuple[RadialStates, Floats, Floats]:
        states, found = RadialStates(problem, lines, conditions.sources_up), _Found.nothing(len(days.price))
        if is_searched:
            found = searches.of(bunch, states, days, banks, tolerance)
        return states, *_sum_days(conditions, states, days, found, order.devices)

    _, bounds, slopes = bounds_for(every, True)
    if (usable != every).any():
        states, own, own_slopes = bounds_for(usable, order.is_searched)
        others = every & ~usable
        if not order.is_searched:
            others &= ~states.is_reached[problem.feeder.graph.ends].all(axis=1)
        is_other = candidates.is_line & conditions.available
        is_other[is_other] = others[candidates.places[is_other]]
        weaker = np.where(built > 0, np.maximum(own_slopes, slopes), np.minimum(own_slopes, slopes))
        slopes = np.where((own > bounds)[:, None], weaker - np.outer(own - bounds, is_other), slopes)
        bounds = np.maximum(own, bounds)
    return list(map(Cut, (bounds - slopes @ built).tolist(), slopes))


def is_bank(row: Candidate) -> bool:
    return row.is_at_bus and row.p_pu[1] == 0


class _Found(NamedTuple):
    """What a search found, by hour. With no banks in the plan, `bank_prices` has no buses."""

    figures: Floats  # BOUND, ESTIMATE, P_PRICE and Q_PRICE
    bank_prices: Floats  # by ADDED or REMOVED, and bus

    @classmethod
    def nothing(cls, hours: int, buses: int = 0) -> _Found:
        """Return a bound of 0 at prices of 0, which always holds."""
        return cls(np.zeros((hours, 4)), np.zeros((hours, 2, buses)))


class _Days:
    """The hours of a bunch's scenarios, one day after another. Those with a negative price are left empty."""

    def __init__(self, problem: Problem, bunch: Bunch) -> None:
        scenarios, study = [problem.scenarios[s] for s in bunch], problem.study
        self.load: Complexes = np.concatenate([scenario.load_pu(study, problem.feeder) for scenario in scenarios])
        self.price: Floats = np.concatenate([scenario.price_per_mwh(study) for scenario in scenarios])
        self.availability: Floats = np.concatenate([scenario.availability(study) for scenario in scenarios])
        self.load[self.price < 0] = 0
        self.price = np.maximum(self.price, 0)


class _Searches:
    """This part of a worker runs the kernel's searches, and keeps what they found."""

    def __init__(self, worker: Worker) -> None:
        self._worker, self._problem = worker, worker.problem
        self._found: dict[tuple[int, bytes, float], _Found] = {}  # with no banks, which many passes ask for
        self._prices = room_for_prices(len(worker.problem.feeder.bus_ids))

    def of(self, bunch: Bunch, states: RadialStates, days: _Days, banks: Plan, tolerance: float) -> _Found:
        """Bound each hour in all of these states, with these banks built."""
        if banks:
            return self._search(states, days, banks, tolerance)
        if (key := (bunch[0], states.usable.tobytes(), tolerance)) not in self._found:
            self._found[key] = self._search(states, days, banks, tolerance)
        return self._found[key]

    def _search(self, states: RadialStates, days: _Days, banks: Plan, tolerance: float) -> _Found:
        problem, bank_pu = self._problem, np.zeros(len(states.is_reached))
        for c in banks:
            bank_pu[problem.candidates.places[c]] += self._worker.structure.most_q_pu[c]
        buses = len(bank_pu) if banks else 0
        found = _Found.nothing(len(days.price), buses)
        if not (states.is_searchable and states.is_reached.any()):
            return found
        arrays, lightest_first = states.for_kernel(self._prices, bank_pu), np.argsort(np.abs(days.load).sum(axis=1))
        lightest_first = lightest_first[days.load[lightest_first].any(axis=1)]
        for first in range(0, len(lightest_first), _HOURS_A_CALL):
            self._worker.clock.check()
            hours = lightest_first[first : first + _HOURS_A_CALL]
            shed_prices = np.maximum(problem.voll_per_mwh - days.price[hours, None], 0)
            loss_prices = (1 + problem.study.economics.loss_penalty) * days.price[hours]
            part = _Found.nothing(len(hours), buses)
            bound_hours(*arrays, days.load[hours], shed_prices, loss_prices, tolerance, *part)
            found.figures[hours], found.bank_prices[hours] = part
        return found


def _sum_days(
    conditions: Conditions, states: RadialStates, days: _Days, found: _Found, devices: Plan
) -> tuple[Floats, Floats]:
    """Return each day's bound with the banks among `devices`, and its slopes.

    An hour leaves out what was `found` if the other devices could save more than that.
    """
    problem, price = conditions.structure.problem, days.price
    earned, beyond_bill = _earnings(conditions, states, days, found, devices), found.figures[:, BOUND]
    if generators := [c for c in devices if not is_bank(problem.candidates.rows[c])]:
        plain = _earnings(conditions, states, days, _Found.nothing(len(price)), devices)
        is_kept = beyond_bill > (earned - plain)[:, generators].sum(axis=1)
        earned, beyond_bill = np.where(is_kept[:, None], earned, plain), np.where(is_kept, beyond_bill, 0)
    paid = np.where(states.is_reached, np.minimum(price[:, None], problem.voll_per_mwh), problem.voll_per_mwh)
    cost, mva = (paid * days.load.real).sum(axis=1) + beyond_bill, problem.feeder.base_mva
    count = len(price) // HOURS
    bounds = mva * cost.reshape(count, HOURS).sum(axis=1)
    slopes = -mva * earned.reshape(count, HOURS, earned.shape[1]).sum(axis=1)
    return bounds, slopes


def _earnings(conditions: Conditions, states: RadialStates, days: _Days, found: _Found, devices: Plan) -> Floats:
    """Return, by hour, the most that each candidate saves, or for a bank among `devices` the least.

    Where a substation can reach it, a device is paid the prices that were `found`. Elsewhere it can only serve its own
    part's load.
    """
    problem, most_q_pu = conditions.structure.problem, conditions.structure.most_q_pu
    p_price, q_price = days.price + found.figures[:, P_PRICE], found.figures[:, Q_PRICE]
    is_by_bus, in_island = found.bank_prices.shape[2] > 0, p_price
    if is_by_bus:  # the banks of an island are paid less than its loads were charged for their Q
        q_per_p = (days.load.imag / np.where(days.load.real > 0, days.load.real, np.inf)).max(axis=1)
        in_island = np.minimum(p_price + q_per_p * q_price, np.maximum(problem.voll_per_mwh.max(), days.price))
    earned, by_type = np.zeros((len(p_price), len(problem.candidates))), {}
    for c in problem.candidates.devices:
        if not conditions.available[c]:
            continue
        row = problem.candidates.rows[c]
        part = -1 if states.is_reached[row.place] else states.forest.root[row.place]
        if is_by_bus and part < 0 and is_bank(row):
            earned[:, c] = most_q_pu[c] * found.bank_prices[:, REMOVED if c in devices else ADDED, row.place]
            continue
        if (key := (row.kind, row.type, part)) not in by_type:
            most_p = row.p_pu[1] * (1 if row.weather is None else days.availability[:, row.weather])
            if part >= 0:
                demand = days.load.real[:, states.forest.root == part]
                value = np.maximum(problem.voll_per_mwh[states.forest.root == part] - row.fuel_per_mwh, 0)
                by_type[key] = np.minimum(most_p * value.max(), demand @ value)
            else:
                for_p = np.maximum(p_price - row.fuel_per_mwh, 0)
                on_grid = most_p * for_p + most_q_pu[c] * q_price
                if row.is_round:
                    on_grid = row.size_pu * np.hypot(for_p, q_price)
                by_type[key] = np.maximum(on_grid, most_p * (in_island - row.fuel_per_mwh))
        earned[:, c] = by_type[key]
    return earned

"""The Benders subproblems, as tasks for the worker pool. This is where the outage model picks the kind of cut."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from dgda.arrays import Floats
from dgda.candidates import Plan
from dgda.errors import Inoperable
from dgda.operate.evaluator import Bunch
from dgda.parallel.worker import Worker
from dgda.problem.problem import Problem
from dgda.solve import tuning
from dgda.solve.benders.damage.cuts import DamageCuts
from dgda.solve.benders.held_states import in_held_states
from dgda.solve.benders.lp_cuts import USUAL, LpCuts
from dgda.solve.benders.records.cuts import CoreCuts
from dgda.solve.cut import Cut


class Approach(NamedTuple):
    """How a study's recourse cost is bounded, and its plan found. The master loop asks nothing else about the study."""

    pace: tuning.Pace
    is_by_lp: bool  # its cuts merge hours and relax the switches, so branch and bound can strengthen them
    has_near_cuts: bool = False  # at a whole plan they are nearly its cost, so the master searches well
    dives: bool = False  # integer masters are slow, so the first plan comes from the fractional one
    starts_without_limits: bool = False  # the LP's first cuts overrate wires, so those from reachability come first
    moves_on_core: bool = False  # moving devices takes no LP, so the local search runs before the root node is done


def approach_to(problem: Problem) -> Approach:
    candidates, is_by_lp = problem.candidates, not problem.records
    has_wires = is_by_lp and bool(candidates.wires)
    if problem.study.storms.events:
        return Approach(tuning.STORM_PACE, is_by_lp, has_near_cuts=True, dives=True, starts_without_limits=has_wires)
    if problem.records:
        return Approach(tuning.CORE_PACE, is_by_lp, has_near_cuts=True)
    moves_on_core = not (has_wires or candidates.batteries)
    return Approach(tuning.LP_PACE, is_by_lp, starts_without_limits=has_wires, moves_on_core=moves_on_core)


def _maker(worker: Worker, s: int) -> LpCuts | CoreCuts | DamageCuts:
    scenario = worker.problem.scenarios[s]
    if scenario.storm or (scenario.stage and scenario.spared):
        return worker.part(DamageCuts)
    return worker.part(LpCuts) if approach_to(worker.problem).is_by_lp else worker.part(CoreCuts)


def scenario_cut(worker: Worker, s: int, built: Floats, level: int = USUAL) -> Cut:
    """Return a cut on one scenario's recourse cost that holds for every plan, taken at the first stage `built`."""
    return _maker(worker, s).of_bunch([s], built, level)[0]


def bunch_cuts(worker: Worker, bunch: Bunch, built: Floats, levels: Mapping[int, int]) -> list[Cut] | None:
    """Return one for each scenario of a bunch. `levels` go by its first scenario; a bunch that has none is skipped."""
    if bunch[0] not in levels:
        return None
    return _maker(worker, bunch[0]).of_bunch(bunch, built, levels[bunch[0]])


def reach_cut(worker: Worker, s: int, built: Floats) -> Cut:
    """Return a cut on a whole-day scenario that leaves out losses and limits, and so holds under any wires."""
    return worker.part(DamageCuts).estimate([s], built)


def quick_estimate(worker: Worker, bunch: Bunch, built: Floats) -> Cut:
    """Return the bunch's part of the expected recourse cost, roughly and with no LP. It proves nothing."""
    scenario = worker.problem.scenarios[bunch[0]]
    maker = worker.part(DamageCuts) if scenario.storm or scenario.spared else worker.part(CoreCuts)
    cut, weight = maker.estimate(bunch, built), float(worker.problem.probabilities[list(bunch)].sum())
    return Cut(weight * cut.intercept, weight * cut.slopes)


def estimate_near(worker: Worker, bunch: Bunch, of_plan: Plan, plan: Plan) -> Cut | None:
    """Return the cost and subgradient of a plan with the lines of `of_plan`, or None if it fails. It proves nothing."""
    try:
        if worker.problem.scenarios[bunch[0]].spared:  # switch states cannot be held while an upgrade moves
            return worker.part(DamageCuts).near(bunch, of_plan, plan)
        if approach_to(worker.problem).moves_on_core:
            return in_held_states(worker, bunch, of_plan, plan)
        return _maker(worker, bunch[0]).near(bunch, of_plan, plan)
    except Inoperable:
        return None

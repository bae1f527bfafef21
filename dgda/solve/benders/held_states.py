"""A guide for moving devices: a plan's cost and subgradient on the compiled core, with its switch states held."""

from __future__ import annotations

import numpy as np

from dgda.arrays import Floats
from dgda.candidates import Plan
from dgda.model.cones import FAIR
from dgda.operate.dispatch import SwitchState
from dgda.operate.evaluator import Bunch
from dgda.operate.operation import Operation, by_state
from dgda.parallel.worker import Worker
from dgda.solve.benders.records.nodal_cuts import device_slopes
from dgda.solve.cut import Cut


def in_held_states(worker: Worker, bunch: Bunch, of_plan: Plan, plan: Plan) -> Cut:
    """Operate `plan` on the bunch's aggregated day, in the switch states of `of_plan`. It may raise `Inoperable`."""
    held, periods = worker.switch_states(bunch, of_plan), worker.mean_day(bunch).aggregated_periods()
    dispatcher = worker.dispatcher(bunch[0], plan, FAIR)
    day, states = Operation(dispatcher, periods), [dispatcher.state(closed) for closed in held]
    nodal = np.zeros(periods.load_pu.shape, dtype=complex)
    for t, state in enumerate(states):
        day.offer(state, [t])
        day.require([t])
        nodal[t] = day.latest_nodal_prices(t)
    slopes = device_slopes(dispatcher.conditions, periods.each, nodal)
    for state, alike in by_state(states, range(len(states))).items():
        slopes -= _saved_in_new_islands(day, state, alike)
    return Cut(float(periods.lengths @ day.costs - slopes[list(plan)].sum()), slopes)


def _saved_in_new_islands(day: Operation, state: SwitchState, periods: list[int]) -> Floats:
    """Return, by candidate, the most that it saves by energising a part that has no source."""
    problem, root = day.dispatcher.problem, state.forest.root
    candidates, saved = problem.candidates, np.zeros(len(problem.candidates))
    if state.energised.all():
        return saved
    demand, mwh_per_pu = (
        day.periods.load_pu[periods].real.clip(0),
        problem.feeder.base_mva * day.periods.lengths[periods],
    )
    for row, alike in candidates.device_types:
        if row.is_grid_forming:
            value = np.maximum(problem.voll_per_mwh - row.fuel_per_mwh, 0)
            by_root = np.array([np.bincount(root, value * each, len(root)) for each in demand])
            places = candidates.places[alike]
            most = np.minimum(by_root[:, root[places]], row.p_pu[1] * value.max())
            saved[alike] = mwh_per_pu @ most * ~state.energised[places]
    return saved * day.dispatcher.conditions.available

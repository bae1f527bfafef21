"""The guide for moving devices on the compiled core, against the Pyomo model in the same switch states."""

import numpy as np
import pytest
from varied import plan_of

import dgda
from dgda.parallel.worker import Worker
from dgda.problem.loading import load_problem
from dgda.solve.benders.held_states import in_held_states
from dgda.solve.benders.lp_cuts import LpCuts
from dgda.timing.clock import Clock


def test_its_cost_and_its_slopes_are_the_lps():
    keys = {"uncertainty.samples": 4, "uncertainty.keep": 4, "uncertainty.outage_rate": 0}
    worker = Worker(load_problem("ieee33", keys), Clock(), None)
    candidates, plan = worker.problem.candidates, plan_of(worker, dgda.Device("capacitor", "30"))
    built, is_new = candidates.vector(plan), ~candidates.is_line & (candidates.vector(plan) == 0)
    for s in range(4):
        on_core, by_lp = in_held_states(worker, [s], (), plan), worker.part(LpCuts).near([s], (), plan)
        assert on_core.at(built) == pytest.approx(by_lp.at(built), rel=1e-3)
        assert np.abs(on_core.slopes - by_lp.slopes)[is_new].max() < 0.15 * np.abs(by_lp.slopes[is_new]).max()

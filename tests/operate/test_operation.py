"""The short cuts of evaluation change no cost: kept switch states, screened trials and Newton steps for batteries."""

import numpy as np
import pytest
from varied import plan_of

import dgda
from dgda.model.cones import EXACT
from dgda.model.periods import Day
from dgda.operate import batteries
from dgda.operate.dispatch import Dispatcher
from dgda.operate.operation import Operation
from dgda.operate.reconfiguration import _neighbours, restore
from dgda.parallel.worker import Worker
from dgda.problem.loading import load_problem
from dgda.timing.clock import Clock

TIES = [dgda.Device("tie", line) for line in ("11-43", "15-46", "27-65", "50-59")]


def ieee69(samples, **keys):
    return Worker(
        load_problem("ieee69", {"uncertainty.samples": samples, "uncertainty.keep": samples} | keys), Clock(), None
    )


def test_a_days_cost_does_not_depend_on_the_days_before():
    worker = ieee69(40, **{"network.v_min_pu": 0.94})
    plan = plan_of(worker, *TIES, dgda.Device("generator", "61"))
    in_turn = [worker.cost(s, plan, {}, False).cost for s in reversed(range(40))]
    alone = [Worker(worker.problem, Clock(), None).cost(s, plan, {}, False).cost for s in reversed(range(40))]
    assert in_turn == alone


@pytest.mark.parametrize("voll", [100, 5000])
def test_no_trial_that_would_win_is_screened_out(voll):
    """A state that is the first in its period has no cost to beat, and so is never screened."""
    worker, wins = ieee69(12, **{"network.v_min_pu": 0.95, "economics.voll_per_mwh": voll}), []
    for s, scenario in enumerate(worker.problem.scenarios):
        dispatcher = Dispatcher(worker._dispatch, worker.conditions(s), plan_of(worker, *TIES), EXACT, int)
        periods = Day(worker.problem, scenario).distinct_periods()
        day, peak = Operation(dispatcher, periods), int(periods.load_pu.real.sum(axis=1).argmax())
        restore(day, peak)
        for _ in range(3):
            for state in _neighbours(dispatcher, day.states[peak], day.points.current[peak]):
                alone, before = Operation(dispatcher, periods), day.costs[peak]
                alone.offer(state, [peak])
                wins.append(bool(day.offer(state, [peak])))
                assert day.costs[peak] == pytest.approx(min(before, alone.costs[peak]), rel=1e-4)
    assert 20 < sum(wins) < len(wins) / 2


def test_a_state_that_collapses_unshed_needs_no_linear_program(monkeypatch):
    """With these lines out, the heaviest lateral hangs on the far end of the trunk."""
    worker = ieee69(1)
    monkeypatch.setattr(Worker, "_dispatch", lambda _: pytest.fail("the linear program was built"))
    feeder, periods = worker.problem.feeder, Day(worker.problem, worker.problem.scenarios[0]).distinct_periods()
    dispatcher = Dispatcher(worker._dispatch, worker.conditions(0), plan_of(worker, *TIES), EXACT, int)
    day, every = Operation(dispatcher, periods), list(range(len(periods)))[::-1]
    closed = ~np.isin(feeder.line_ids, ["3-4", "58-59", "13-21", "15-46", "50-59"])
    assert day.offer(dispatcher.state(closed), every) == every
    assert day.points.v_sqr.min() == pytest.approx(0.9**2, abs=1e-5)


def test_newton_steps_schedule_batteries_as_well_as_cutting_planes(monkeypatch):
    worker = ieee69(4, **{"batteries.budget": 1e7, "economics.voll_per_mwh": 5000})
    plan = plan_of(worker, *TIES, *(dgda.Device("battery", bus) for bus in ("21", "61", "64")))
    by_newton = [worker.cost(s, plan, {}, False) for s in range(4)]
    monkeypatch.setattr(batteries._Scheduler, "_by_newton", lambda *_: False)
    monkeypatch.setattr(batteries, "_TOLERANCES", (2e-5, 2e-5))
    by_planes = [worker.cost(s, plan, {}, False) for s in range(4)]
    assert [day.cost for day in by_newton] == pytest.approx([day.cost for day in by_planes], rel=1e-4)
    assert not any(day.check.violations for day in by_newton)


def test_islands_of_batteries_need_no_linear_program(monkeypatch):
    worker = ieee69(200, **{"batteries.budget": 1e7, "economics.voll_per_mwh": 5000})
    monkeypatch.setattr(Worker, "_dispatch", lambda _: pytest.fail("the linear program was built"))
    buses = (8, 11, 12, 17, 21, 24, 27, 35, 46, 49, 50, 54, 59, 61, 64, 65)
    plan = plan_of(worker, *TIES, *(dgda.Device("battery", str(bus)) for bus in buses))
    islanded = [s for s in range(200) if worker.dispatcher(s, plan, EXACT).normal.islands]
    assert len(islanded) > 20
    assert not any(worker.cost(s, plan, {}, False).check.violations for s in islanded)

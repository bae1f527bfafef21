"""Operating points found on the power flow itself, against the Pyomo model and against differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgda
from dgda.candidates import choose
from dgda.loading import load_problem
from dgda.model.build import dispatch_model
from dgda.model.conditions import Conditions
from dgda.model.cones import EXACT
from dgda.model.data import Structure
from dgda.model.periods import Day
from dgda.model.program import Program
from dgda.network import sensitivity
from dgda.network.powerflow import peak_flow, power_flow
from dgda.operate.dispatch import Dispatcher
from dgda.operate.exchange import restored
from dgda.uncertainty.scenarios import Scenario

TIES = [dgda.Device("tie", tie) for tie in ("11-43", "15-46", "27-65", "50-59")]


@pytest.fixture(scope="module")
def model():
    structure = Structure(load_problem("ieee69", {"uncertainty.samples": 1}))
    return structure, Program(dispatch_model(structure))


class NoProgram:
    def solve(self, *_):
        pytest.fail("the case was left to the large program")


def compare(model, devices, fault, rng, hour):
    structure, program = model
    problem, factors = structure.problem, rng.uniform(0.9, 1.2, (2, 1, 69))
    outages = (("line", problem.feeder.line_index[fault]),)
    scenario = Scenario("day", 1, *factors, rng.uniform(0.7, 1.3, 1), outages)
    conditions, plan = Conditions(structure, scenario), choose(problem.candidates, devices, "plan")
    period = next(period for period in Day(problem, scenario).distinct() if hour in period.hours)
    dispatcher = Dispatcher(NoProgram(), conditions, plan, EXACT, int)
    closed = restored(dispatcher, period)
    point = dispatcher.point(closed, period)
    given = {"build": problem.candidates.vector(plan), "closed": closed, "live": point.live}
    solution = program.solve(conditions.data([period]) | given | {"waste_per_mwh": np.zeros(1)}, EXACT)
    assert point.cost == pytest.approx(solution.cost / len(period.hours), rel=5e-5)
    return point


@given(seed=st.integers(0, 10**6), hour=st.integers(0, 23))
def test_devices_are_set_as_the_model_would(model, seed, hour):
    rng = np.random.default_rng(seed)
    places = ["61", *(str(bus) for bus in rng.choice(range(1, 61), 6, replace=False))]
    devices = [dgda.Device("generator" if k < 4 else "capacitor", bus) for k, bus in enumerate(places)]
    assert compare(model, devices + TIES, "13-21", rng, hour).output.any()


@given(seed=st.integers(0, 10**6), fault=st.sampled_from(["3-4", "59-60", "60-61"]), hour=st.integers(18, 20))
def test_load_is_shed_as_the_model_would(model, seed, fault, hour):
    assert compare(model, TIES, fault, np.random.default_rng(seed), hour).is_short


def test_sensitivities_match_differences(model):
    feeder = model[0].problem.feeder
    flow, change = peak_flow(feeder), 1e-6 * np.random.default_rng(1).uniform(0, 1, (69, 2)) @ [1, 1j]
    moved = power_flow(feeder, flow.forest, feeder.load_pu + change, feeder.source_v_pu)
    rows = sensitivity.of_power_and_voltages(flow, feeder.load_pu, np.array([26, 64]))
    expected = [(moved.received - flow.received)[0].real, *(abs(moved.v) - abs(flow.v))[[26, 64]]]
    assert (rows @ change).real == pytest.approx(expected, rel=1e-3)

"""The quick stand-ins for the Pyomo master, on made-up cuts: against that master, and against enumeration."""

import tempfile

import numpy as np
import pyomo.environ as pyo
import pytest
from cuts import affordable
from helpers import examples, random_study, write_study
from hypothesis import given
from hypothesis import strategies as st

from dgda.lp.milp import solve_model
from dgda.parallel.mpi import MPI
from dgda.parallel.pool import WorkerPool
from dgda.problem.loading import load_problem
from dgda.solve.benders.fractional import FractionalMaster
from dgda.solve.benders.master import master_model
from dgda.solve.benders.neighbours import lowest_neighbours
from dgda.solve.cut import Cut
from dgda.solve.cut_pool import Cuts
from dgda.solve.progress import Progress
from dgda.solve.state import Run
from dgda.timing.clock import Clock

seeds = st.integers(0, 10**6)


def run_of(seed, folder, **sections):
    spec = random_study(seed) | sections
    spec["capacitors"] |= {"buses": ["2", "3"], "budget": 2.5 * spec["capacitors"]["cost"], "max_per_bus": 2}
    problem = load_problem(write_study(tempfile.mkdtemp(dir=folder), **spec))
    return Run(problem, WorkerPool(MPI.COMM_WORLD, Clock()), Progress(Cuts(problem)), False, print)


def add_tangents(run, rng):
    """Add a pass of tangents to a bowl, each scenario's at a point of its own."""
    count, cuts = len(run.problem.candidates), {}
    for enforced in run.cuts.pools:
        points = rng.random((len(run.problem.scenarios), count))
        cuts[enforced] = [Cut(1000 + 300 * (0.49 - at**2).sum(), 600 * (at - 0.7)) for at in points]
    run.cuts.add(cuts, rng.random(count))


def by_pyomo(run, fixed):
    every = [np.ones(pool.intercepts.shape, dtype=bool) for pool in run.cuts.pools.values()]
    m = master_model(run.cuts, every, np.ones(len(run.problem.candidates), bool), run.problem.measure.allowances)
    m.build.domain = pyo.UnitInterval
    for c in fixed:
        m.build[c].setlb(1)
    return solve_model(m, "highs", run.clock, gap=0).bound


@pytest.mark.parametrize("risk", [{}, {"cvar_weight": 0.5}, {"max_eens_mwh_per_day": 1e-4}])
@examples(3)
@given(seed=seeds)
def test_the_fractional_master_has_the_pyomo_masters_optimum_as_cuts_come_and_go(risk, seed, tmp_path):
    run, rng = run_of(seed, tmp_path, risk=risk), np.random.default_rng(seed)
    master = FractionalMaster(run)
    for count in range(16):
        add_tangents(run, rng)
        fixed = [0] if count % 5 == 3 else []
        found = master.solve(fixed)
        assert found.bound == pytest.approx(by_pyomo(run, fixed), rel=1e-7)
        if not risk:
            assert found.weights.sum(axis=0) == pytest.approx(1)


@examples(20)
@given(seed=seeds)
def test_neighbours_come_in_the_order_of_their_cuts(seed, tmp_path):
    run, rng = run_of(seed, tmp_path), np.random.default_rng(seed)
    candidates = run.problem.candidates
    for _ in range(8):
        add_tangents(run, rng)
    plans = [tuple(np.flatnonzero(built).tolist()) for built in affordable(candidates)]
    plan = candidates.plan_of(plans[rng.integers(len(plans))])
    near = [other for other in plans if max(len({*other} - {*plan}), len({*plan} - {*other})) == 1]
    near.sort(key=run.cuts.cost_of)
    kept = len(near) // 2 + 1
    to_beat = run.cuts.cost_of(near[kept - 1]) + 1e-6
    assert list(lowest_neighbours(run.cuts, plan, to_beat)) == [candidates.plan_of(other) for other in near[:kept]]

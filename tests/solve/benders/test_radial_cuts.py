"""Radial cuts against enumeration on the AC equations, published least losses, the LP and operated days."""

import tempfile

import numpy as np
import pytest
from cuts import affordable, tree_cuts
from helpers import random_study, with_equipment, write_study
from hypothesis import given
from hypothesis import strategies as st
from oracle import Oracle
from scipy.optimize import linprog

from dgda.kernel import simplex
from dgda.parallel.worker import Worker
from dgda.problem.loading import load_problem
from dgda.solve.benders.radial.cuts import Order, radial_cuts
from dgda.solve.benders.radial.passes import is_passive
from dgda.timing.clock import Clock

seeds = st.integers(0, 10**6)


def worker_for(spec, folder):
    return Worker(load_problem(write_study(tempfile.mkdtemp(dir=folder), **spec)), Clock(), None)


def split(candidates, built):
    plan = np.flatnonzero(built).tolist()
    return tuple(c for c in plan if candidates.is_line[c]), tuple(c for c in plan if not candidates.is_line[c])


def meshed_study(seed):
    """Fourteen buses with laterals, four ties, some lines that cannot open, and limits that bind."""
    rng, spec = np.random.default_rng([seed, 2]), random_study(seed, hours=3)
    spec["buses"] = [{"bus": 0, "p_kw": 0, "q_kvar": 0, "kv": 11, "source": True}]
    spec["lines"], pairs = [], set()
    for b in range(1, 18):
        ends = (int(rng.integers(max(b - 3, 0), b)), b) if b < 14 else tuple(sorted(rng.choice(14, 2, False).tolist()))
        if b < 14:
            p = round(rng.uniform(0, 400)) * int(rng.random() < 0.8)
            spec["buses"].append({"bus": b, "p_kw": p, "q_kvar": p * rng.uniform(0, 1), "kv": 11, "source": False})
        if ends not in pairs:
            pairs.add(ends)
            line = {"line": f"L{b}", "from_bus": ends[0], "to_bus": ends[1], "cost": 1e4}
            line |= {"r_ohm": rng.uniform(0.2, 2.5), "x_ohm": rng.uniform(0.2, 2.5)}
            line |= {"status": "closed" if b < 14 else "candidate", "switchable": b >= 14 or rng.random() < 0.8}
            spec["lines"].append(line | {"rating_kva": rng.uniform(600, 2000) if rng.random() < 0.2 else None})
    spec["generators"]["buses"], spec["capacitors"]["buses"] = [str(rng.integers(1, 14))], [str(rng.integers(1, 14))]
    spec["uncertainty"] = {"samples": 3, "keep": 3, "seed": seed, "outage_rate": 0.08}
    return spec | {"scenarios": None, "switching": {"max_operations": 100}}


@pytest.mark.parametrize("size_kva", [300, 900])
@given(seed=seeds)
def test_a_radial_cut_stays_below_enumeration_at_every_plan(size_kva, seed, tmp_path):
    spec = random_study(seed)
    spec["generators"] |= {"size_kva": size_kva, "fuel_per_mwh": 15 + 30 * (seed % 2)}
    worker, oracle, s = worker_for(spec, tmp_path), Oracle(spec), seed % 3
    candidates, plans = worker.problem.candidates, affordable(worker.problem.candidates)
    named = [[(candidates.rows[c].kind, candidates.rows[c].location) for c in np.flatnonzero(x)] for x in plans]
    truth = np.array([oracle.day(plan, s) for plan in named])
    for built in plans:
        for is_searched in (True, False):
            (cut,) = radial_cuts(worker, [s], Order(*split(candidates, built), is_searched), 1e-4)
            assert (cut.intercept + plans @ cut.slopes <= truth * (1 + 1e-6)).all()


@given(seed=seeds)
def test_it_reaches_the_enumerated_cost_of_a_plan_of_ties(seed, tmp_path):
    spec = random_study(seed) | {"switching": {"max_operations": 16}}
    worker, oracle = worker_for(spec, tmp_path), Oracle(spec)
    candidates = worker.problem.candidates
    ties = tuple(np.flatnonzero(candidates.is_line).tolist())[seed % 2 :]
    for s in range(3):
        (cut,) = radial_cuts(worker, [s], Order(ties, (), True), 1e-4)
        truth = oracle.day([("tie", candidates.rows[c].location) for c in ties], s)
        assert cut.at(candidates.vector(ties)) == pytest.approx(truth, rel=2e-3)


@given(seed=seeds)
def test_on_four_loops_it_lies_between_the_lps_search_and_the_operated_day(seed, tmp_path):
    worker = worker_for(meshed_study(seed), tmp_path)
    candidates, rng, s = worker.problem.candidates, np.random.default_rng(seed), seed % 3
    plans = rng.permutation(affordable(candidates))[:6]
    costs = np.array([worker.in_full(s, tuple(np.flatnonzero(built).tolist()))[0] for built in plans])
    for built in plans:
        (cut,) = radial_cuts(worker, [s], Order(*split(candidates, built), True), 1e-3)
        assert (cut.intercept + plans @ cut.slopes <= costs * (1 + 1e-6)).all()
    ties = candidates.is_line * 1.0
    (cut,) = radial_cuts(worker, [s], Order(*split(candidates, ties), True), 1e-3)
    assert cut.at(ties) >= tree_cuts(worker, [s], ties, 20)[0][0] * (1 - 3e-3)


def with_banks(seed):
    """Up to three banks, large enough to send Q back, and a generator that can form an island with them."""
    spec, rng = meshed_study(seed), np.random.default_rng([seed, 3])
    buses = [str(b) for b in rng.choice(range(1, 14), 4, replace=False)]
    spec["capacitors"] = {"size_kvar": int(rng.choice([200, 900])), "cost": 1e3, "budget": 3e3, "buses": buses}
    spec["generators"] |= {"buses": buses[:1], "islanding": True}
    return spec


@given(seed=seeds)
def test_with_many_banks_it_stays_below_each_operated_day(seed, tmp_path):
    worker = worker_for(with_banks(seed), tmp_path)
    candidates, rng, s = worker.problem.candidates, np.random.default_rng(seed), seed % 3
    plans = rng.permutation(affordable(candidates))[:16]
    costs = np.array([worker.in_full(s, tuple(np.flatnonzero(built).tolist()))[0] for built in plans])
    for built in plans:
        (cut,) = radial_cuts(worker, [s], Order(*split(candidates, built), True), 1e-3)
        assert (cut.intercept + plans @ cut.slopes <= costs * (1 + 1e-6)).all()


@given(seed=seeds)
def test_it_reaches_the_enumerated_cost_of_a_plan_with_a_bank_and_no_ratings(seed, tmp_path):
    """The search has a bank give its most at any broken limit. That is best for a voltage, but not for a rating."""
    spec = random_study(seed) | {"switching": {"max_operations": 16}}
    spec["lines"] = [line | {"rating_kva": None} for line in spec["lines"]]
    worker, oracle = worker_for(spec, tmp_path), Oracle(spec)
    candidates = worker.problem.candidates
    plan = tuple(c for c, row in enumerate(candidates.rows) if row.kind != "generator")
    for s in range(3):
        (cut,) = radial_cuts(worker, [s], Order(*split(candidates, candidates.vector(plan)), True), 1e-4)
        truth = oracle.day([(candidates.rows[c].kind, candidates.rows[c].location) for c in plan], s)
        assert cut.at(candidates.vector(plan)) == pytest.approx(truth, rel=2e-3)


def test_it_proves_the_published_least_loss_of_the_33_bus_feeder(tmp_path):
    """The best open points lose 139.55 kW at peak, of a load of 3,715 kW."""
    (tmp_path / "set.csv").write_text("scenario,probability\nday,1\n")
    keys = {"uncertainty.set": str(tmp_path / "set.csv"), "economics.load_profile": 1, "economics.price_per_mwh": 10}
    (cut,) = radial_cuts(Worker(load_problem("ieee33", keys), Clock(), None), [0], Order((), (), True), 1e-4)
    assert 139.4 < (cut.intercept / 240 * 1000 - 3715) / 2 <= 139.555


@given(seed=seeds)
def test_with_some_negative_prices_it_stays_below_each_operated_day(seed, tmp_path):
    spec = random_study(seed, hours=3) | {"scenarios": None}
    spec["economics"]["price_per_mwh"][8:16] = [-5] * 4 + [-30] * 4
    keys = {"samples": 4, "keep": 4, "seed": seed, "outage_rate": 0, "price_std": 0.3}
    worker = worker_for(spec | {"uncertainty": keys}, tmp_path)
    candidates, plans = worker.problem.candidates, affordable(worker.problem.candidates)
    order = Order(*split(candidates, plans[seed % len(plans)]), True)
    shared = radial_cuts(Worker(worker.problem, Clock(), None), range(4), order, 1e-4)  # a worker keeps its bunches
    for s in (0, 3):
        costs = np.array([worker.in_full(s, tuple(np.flatnonzero(built).tolist()))[0] for built in plans])
        for cut in (shared[s], *radial_cuts(worker, [s], order, 1e-4)):
            assert (cut.intercept + plans @ cut.slopes <= costs + 1e-5 * np.abs(costs)).all()


def test_it_is_not_used_where_its_proof_fails(tmp_path):
    stores = random_study(1) | {"batteries": {"budget": 1e7}}
    specs = [random_study(1), with_equipment(random_study(1), 1), stores]
    assert [is_passive(worker_for(spec, tmp_path).problem) for spec in specs] == [True, False, False]


def test_the_small_simplex_agrees_with_scipy(monkeypatch):
    monkeypatch.setattr(simplex, "_pivot", simplex._pivot.py_func)  # only kernels can call the compiled ones
    for rng in map(np.random.default_rng, range(100)):
        rows, columns = rng.integers(1, 6), rng.integers(2, 15)
        matrix = rng.uniform(0, 1, (rows, columns)) * (rng.random((rows, columns)) < 0.7)
        cost, needed = rng.uniform(0, 1, columns), matrix.sum(axis=1) * rng.uniform(-0.2, 0.95, rows)
        x, multipliers = np.zeros(columns), np.zeros(rows)
        simplex.cover.py_func(cost, matrix, needed, x, multipliers)
        least = linprog(cost, -matrix, -needed, bounds=(0, 1)).fun
        dual = multipliers @ needed + np.minimum(cost - multipliers @ matrix, 0).sum()
        assert (cost @ x, dual) == pytest.approx((least, least), abs=1e-8)

"""The built-in study, against published and closed-form figures and the independent audit."""

import itertools
import math
import tempfile

import bare
import numpy as np
import pandas as pd
import pytest
from browser import text_of_sound_page
from helpers import ROOT, audit, needs_mpi, needs_shared, result_in, run, sets
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import dgda
from dgda.network.source import read_network
from dgda.study.settings import LOAD_PROFILE, PRICE_PER_MWH

SINGLE_FAULTS = ROOT / "scenarios" / "single_faults.toml"
TIES = ["11-43", "13-21", "15-46", "27-65", "50-59"]


def with_set(tmp_path, rows):
    pd.DataFrame(rows, columns=["scenario", "probability", "outages"]).to_csv(tmp_path / "set.csv", index=False)
    return {"uncertainty.set": tmp_path / "set.csv"}


def assert_passes_the_ac_check(result):
    check = result["ac_check"]
    assert (check["max_voltage_error_pu"] <= 1e-3, check["loss_error"] <= 0.01, check["violations"]) == (True, True, 0)


def test_the_healthy_day(tmp_path):
    result = bare.evaluate(
        plan="none", overrides=with_set(tmp_path, [("day", 1, "")]), out=tmp_path / "run", details=True
    )
    assert pd.read_csv(result.folder / "bus_results.csv").load_kw.sum() / 1000 == pytest.approx(64.56, abs=0.005)
    assert result.best.loss_mwh_per_day == pytest.approx(2.707, abs=0.0005)
    assert (result.cost_per_day.operation, result.cost_per_day.loss) == pytest.approx((1644.1, 68.8), abs=0.05)
    assert result.best.max_voltage_deviation_pu == pytest.approx(1 - 0.90919, abs=5e-6)


@pytest.mark.parametrize(("rate", "eens"), [(0.01, 7.828), (0.02, 14.62)])
def test_eens_with_nothing_built(tmp_path, rate, eens):
    """A bus is lost to the first failed line on its path, so single faults at these weights are exact.

    At 2% they sum to more than 1, so all are halved and the result is doubled.
    """
    depth, rows = {"1": 0}, []
    for line in read_network("ieee69").lines[:68]:
        depth[line.to_bus] = depth[line.from_bus] + 1
        rows.append((line.line, rate * (1 - rate) ** depth[line.from_bus] / 2, line.line))
    rows.append(("healthy", 1 - math.fsum(row[1] for row in rows), ""))
    result = bare.evaluate(plan="none", overrides=with_set(tmp_path, rows), out=tmp_path / "run")
    assert 2 * result.best.eens_mwh_per_day == pytest.approx(eens, rel=3e-4)


def lossless_cost(network, ties):
    """A floor under the cost of SINGLE_FAULTS: no losses or limits, and all that can be reached is served."""
    lines = [line for line in network.lines if line.status == "closed" or line.line in ties]
    bill, energy = np.dot(PRICE_PER_MWH, LOAD_PROFILE), sum(LOAD_PROFILE)
    total = len(ties) * 15000 / 3650
    for failed, probability in [(None, 0.27), *((line, 0.01) for line in network.lines)]:
        ends = np.array([(int(line.from_bus) - 1, int(line.to_bus) - 1) for line in lines if line != failed])
        _, part = connected_components(coo_array((np.ones(len(ends)), ends.T), shape=(69, 69)), directed=False)
        total += probability * np.where(part == part[0], bill, 100 * energy) @ [b.p_kw / 1000 for b in network.buses]
    return total


def test_no_choice_of_ties_beats_the_plan_for_single_faults(tmp_path):
    result = bare.plan(SINGLE_FAULTS, out=tmp_path / "run", overrides={"solve.gap": 0.03})
    network, costs = read_network("ieee69"), {}
    for ties in (choice for count in range(6) for choice in itertools.combinations(TIES, count)):
        if lossless_cost(network, ties) <= result.cost_per_day.total:
            devices, out = [dgda.Device("tie", tie) for tie in ties], tempfile.mkdtemp(dir=tmp_path)
            costs[ties] = bare.evaluate(SINGLE_FAULTS, plan=devices, out=out).cost_per_day.total
    assert result.cost_per_day.total <= min(costs.values())

    four = ("11-43", "15-46", "27-65", "50-59")
    assert tuple(device.location for device in result.plan) == four
    assert costs[four] == pytest.approx(1794, rel=0.003)
    assert costs[tuple(TIES)] - costs[four] == pytest.approx(2, abs=1.5)
    assert costs[four[1:]] - costs[four] == pytest.approx(6, abs=2)


@pytest.fixture(
    scope="module", params=[(100, {"tie"}), (5000, {"generator", "capacitor", "tie"})], ids=lambda case: case[0]
)
def built_in_run(request, tmp_path_factory):
    voll, kinds = request.param
    folder = tmp_path_factory.mktemp("built_in")
    keys = {"economics.voll_per_mwh": voll, "solve.gap": 0.02, "validation.samples": 60}
    run("plan", "--ranks", 2, "--details", "--out", folder, *sets(keys), in_full=True)
    return folder, kinds


@needs_mpi
def test_the_built_in_study_reaches_its_gap_and_reports(browser, built_in_run):
    folder, kinds = built_in_run
    result = result_in(folder)
    assert (result["status"], result["scenarios"]) == ("gap_reached", 20)
    assert result["gap"] <= 0.02
    assert {device["kind"] for device in result["plan"]} == kinds
    assert_passes_the_ac_check(result)
    assert f"It saves ${result['validation']['saving']:,.2f} a day" in text_of_sound_page(
        browser, folder / "report.html"
    )


@needs_mpi
@needs_shared
def test_the_built_in_study_passes_the_audit(built_in_run):
    audit(built_in_run[0])


def test_fixed_banks_are_planned_though_quick_simplex_cannot_prove_a_setting_infeasible(tmp_path):
    study, keys = ROOT / "scenarios" / "switched_capacitors.toml", {"capacitors.control": "fixed", "solve.gap": 0.1}
    result = bare.plan(study, overrides=keys, out=tmp_path)
    assert result.status == "gap_reached"
    assert_passes_the_ac_check(result_in(tmp_path))


def test_the_bound_closes_where_a_fault_forces_shedding_for_voltage(tmp_path):
    """One of these five scenarios sheds load all day. Banks pay, and the LP's cuts alone leave a gap of 3.67%."""
    keys = {"economics.voll_per_mwh": 700, "uncertainty.keep": 5, "uncertainty.seed": 9}
    result = bare.plan("ieee33", overrides=keys, out=tmp_path)
    assert result.status == "gap_reached"
    assert result.measures["raw_bound"] >= 0.99 * result.objective


@pytest.fixture(scope="module")
def negative_prices(tmp_path_factory):
    prices = {"economics.price_per_mwh": [-40] * 8 + [30] * 16, "uncertainty.keep": 4}
    devices = [dgda.Device("generator", "61"), dgda.Device("capacitor", "64"), dgda.Device("tie", "27-65")]
    return bare.evaluate(plan=devices, overrides=prices, out=tmp_path_factory.mktemp("negative"), details=True)


def test_negative_prices_earn_nothing_from_invented_losses(negative_prices):
    assert negative_prices.best.loss_mwh_per_day < 3
    assert_passes_the_ac_check(result_in(negative_prices.folder))


@needs_shared
def test_negative_prices_pass_the_audit(negative_prices):
    audit(negative_prices.folder)

"""The built-in study, against published and closed-form figures and the independent audit."""

import itertools
import math
import tempfile

import pandas as pd
import pytest
from helpers import ROOT, audit, needs_mpi, result_in, run

import dgda
from dgda.network.folder import read_network

SINGLE_FAULTS = ROOT / "scenarios" / "single_faults.toml"
TIES = ["11-43", "13-21", "15-46", "27-65", "50-59"]


def with_set(tmp_path, rows):
    pd.DataFrame(rows, columns=["scenario", "probability", "outages"]).to_csv(tmp_path / "set.csv", index=False)
    return {"uncertainty.set": tmp_path / "set.csv"}


def test_the_healthy_day(tmp_path):
    result = dgda.evaluate(
        plan="none", overrides=with_set(tmp_path, [("day", 1, "")]), out=tmp_path / "run", details=True
    )
    assert pd.read_csv(result.folder / "bus_results.csv").load_kw.sum() / 1000 == pytest.approx(64.56, abs=0.005)
    assert result.best.loss_mwh_per_day == pytest.approx(2.707, abs=0.0005)
    assert (result.cost_per_day.operation, result.cost_per_day.loss) == pytest.approx((1644.1, 68.8), abs=0.05)
    assert result.best.max_voltage_deviation_pu == pytest.approx(1 - 0.90919, abs=5e-6)


@pytest.mark.parametrize(("rate", "eens"), [(0.01, 7.828), (0.02, 14.62)])
def test_eens_with_nothing_built(tmp_path, rate, eens):
    """A bus is lost to the first failed line on its path, so single faults at these weights are exact.

    The weights sum to a little more than they should have room for at 2%, so all are halved.
    """
    depth, rows = {"1": 0}, []
    for line in read_network("ieee69").lines[:68]:
        depth[line.to_bus] = depth[line.from_bus] + 1
        rows.append((line.line, rate * (1 - rate) ** depth[line.from_bus] / 2, line.line))
    rows.append(("healthy", 1 - math.fsum(row[1] for row in rows), ""))
    result = dgda.evaluate(plan="none", overrides=with_set(tmp_path, rows), out=tmp_path / "run")
    assert 2 * result.best.eens_mwh_per_day == pytest.approx(eens, rel=3e-4)


def test_no_choice_of_ties_beats_the_plan_for_single_faults(tmp_path):
    costs = {}
    for count in range(6):
        for ties in itertools.combinations(TIES, count):
            devices = [dgda.Device("tie", tie) for tie in ties]
            costs[ties] = dgda.evaluate(
                SINGLE_FAULTS, plan=devices, out=tempfile.mkdtemp(dir=tmp_path)
            ).cost_per_day.total
    result = dgda.plan(SINGLE_FAULTS, out=tmp_path / "run")
    assert result.cost_per_day.total <= min(costs.values())

    four = ("11-43", "15-46", "27-65", "50-59")
    assert tuple(device.location for device in result.plan) == four
    assert costs[four] == pytest.approx(1794, rel=0.003)
    assert costs[tuple(TIES)] - costs[four] == pytest.approx(2, abs=1.5)
    assert costs[four[1:]] - costs[four] == pytest.approx(6, abs=2)


@needs_mpi
@pytest.mark.parametrize(("voll", "kinds"), [(100, {"tie"}), (5000, {"generator", "capacitor", "tie"})])
def test_the_built_in_study_passes_the_audit(tmp_path, voll, kinds):
    run(
        "plan",
        "--ranks",
        2,
        "--details",
        "--out",
        tmp_path,
        "--set",
        f"economics.voll_per_mwh={voll}",
        "--set",
        "solve.gap=0.02",
    )
    result = result_in(tmp_path)
    assert (result["status"], result["scenarios"]) == ("gap_reached", 20)
    assert result["gap"] <= 0.02
    assert {device["kind"] for device in result["plan"]} == kinds
    audit(tmp_path)


def test_negative_prices_earn_nothing_from_invented_losses(tmp_path):
    prices = {"economics.price_per_mwh": [-40] * 8 + [30] * 16, "uncertainty.keep": 4}
    devices = [dgda.Device("generator", "61"), dgda.Device("capacitor", "64"), dgda.Device("tie", "27-65")]
    result = dgda.evaluate(plan=devices, overrides=prices, out=tmp_path, details=True)
    assert result.best.loss_mwh_per_day < 3
    audit(tmp_path)

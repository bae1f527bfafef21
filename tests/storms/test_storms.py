"""Storms and the upgrades that spare lines, against the product formula, enumeration and hand calculation."""

import math
import os

import bare
import numpy as np
import pandas as pd
import pytest
from helpers import CASES, issues_of, needs_mpi, random_study, result_in, run, write_study
from oracle import Oracle, subsets

import dgda
from dgda import Device

CALM = {"samples": 1, "load_std": 0, "price_std": 0}
NO_DEVICES = {"generators": {"budget": 0}, "capacitors": {"budget": 0}}
# By bus: its parent, its load, and the length of the line that feeds it. D's is a cable.
TREE = {"A": ("S", 100, 2.0), "B": ("A", 200, 1.0), "C": ("B", 50, 3.0), "D": ("A", 300, 4.0), "E": ("D", 80, 0.5)}
EVENTS = [
    {"name": "ice", "rate_per_yr": 0.5, "duration_h": 60, "damage_per_km": 0.15},
    {"name": "wind", "rate_per_yr": 2, "duration_h": 10, "wind_m_s": 40},
]
FACTORS = {"A": 0.25, "C": 0.0}


def tree(folder, records=False, **sections):
    buses = [{"bus": "S", "p_kw": 0, "q_kvar": 0, "kv": 10, "source": True, "customers": 0}]
    lines = []
    for bus, (parent, kw, km) in TREE.items():
        buses.append({"bus": bus, "p_kw": kw, "q_kvar": 0, "kv": 10, "source": False, "customers": 10})
        line = {"line": f"to{bus}", "from_bus": parent, "to_bus": bus, "r_ohm": 0, "x_ohm": 0}
        if records:
            line |= {"failure_rate_per_yr": 0.2, "repair_time_h": 5, "switching_time_h": 1}
            line["breaker_end"] = "from" if bus == "A" else None
        lines.append(line | {"length_km": km, "overhead": bus != "D"})
    options = [{"line": f"to{bus}", "name": "harden", "cost": 1000, "storm_factor": f} for bus, f in FACTORS.items()]
    keys = {
        "economics": {"load_profile": 1, "price_per_mwh": 20, "voll_per_mwh": 5000},
        "uncertainty": CALM if records else CALM | {"outage_rate": 0},
        "storms": {"events": EVENTS, "samples": 600},
        "upgrades": {"options": options, "budget": 1e6},
        **NO_DEVICES,
    }
    if records:
        keys["switches"] = {"budget": 0}
    return write_study(folder, buses, lines, **keys | sections)


def hours_dark(factors):
    """By bus and year, from the product of the chances that the lines on its path stand."""
    mph = 40 / 0.44704
    span_stands = (1 - 1e-4 * math.exp(0.0421 * mph)) * (1 - 8e-12 * mph**5.1731)
    hours = dict.fromkeys(TREE, 0.0)
    for event, km_stands in zip(EVENTS, (0.85, span_stands**20), strict=True):
        lit = {"S": 1.0}
        for bus, (parent, _, km) in TREE.items():
            fails = 0 if bus == "D" else factors.get(bus, 1) * (1 - km_stands**km)
            lit[bus] = lit[parent] * (1 - fails)
            hours[bus] += event["rate_per_yr"] * event["duration_h"] * (1 - lit[bus])
    return hours


@pytest.mark.parametrize("records", [False, True])
def test_lost_energy_is_the_product_formula_with_and_without_hardening(records, tmp_path):
    plan = [Device("upgrade", f"to{bus}", type="harden") for bus in FACTORS]
    result = bare.evaluate(tree(tmp_path, records), plan=plan, overrides={"validation.samples": 20}, out=tmp_path / "r")

    for storms, factors in ((result.storms, FACTORS), (result.storms.nothing_built, {})):
        hours = hours_dark(factors)
        exact = sum(hours[bus] * kw / 1000 for bus, (_, kw, _) in TREE.items())
        for low, high in (storms.ens_ci95, storms.fresh.ens_ci95):
            assert low < exact < high < low + 0.5 * exact
        assert storms.ens_mwh_per_yr == pytest.approx(exact, rel=0.03)
        assert storms.fresh.ens_mwh_per_yr != storms.ens_mwh_per_yr
        # Each recorded fault trips the one breaker, for 5 lines x 0.2 a year x 5 hours.
        assert storms.saidi_without_storms_h == pytest.approx(5 if records else 0)
        in_storms = storms.saidi_with_storms_h - storms.saidi_without_storms_h
        assert in_storms == pytest.approx(np.mean(list(hours.values())), rel=0.03)
        assert sum(each.rate_per_yr * each.cost for each in storms.events) == pytest.approx(storms.cost_per_yr)
    assert 365 * result.best.eens_mwh_per_day == pytest.approx(result.storms.ens_with_storms_mwh_per_yr)
    assert 365 * result.validation.eens_mwh_per_day == pytest.approx(
        result.storms.ens_without_storms_mwh_per_yr + result.storms.fresh.ens_mwh_per_yr
    )
    assert result.ac_check.violations == 0
    if records:
        assert result.reliability.saidi_h == pytest.approx(5)


def stormy_study(seed):
    """A random feeder with two storms of listed damage, and upgrades that spare two lines: one also on other days."""
    spec, rng = random_study(seed), np.random.default_rng([seed, 2])
    names = [line["line"] for line in spec["lines"]]
    damage = [list(map(str, rng.choice(names, size, replace=False))) for size in (2, 3)]
    spec["storms"] = {
        "events": [
            {"name": f"storm{k}", "rate_per_yr": 6, "duration_h": 73, "outages": lines}
            for k, lines in enumerate(damage)
        ]
    }
    lines = list(dict.fromkeys([spec["scenarios"][1]["outages"], *damage[1]]))[:2]
    options = [
        {"line": line, "name": "bury", "cost": round(rng.uniform(1e4, 3e5)), "storm_factor": 0} for line in lines
    ]
    options[0]["failure_factor"] = 0
    spec["capacitors"]["buses"] = []
    return spec | {"upgrades": {"options": options, "budget": 4e5}}


def enumerated(spec):
    """Every plan's cost, from the oracle's costs on the days that each set of upgrades leaves."""
    costs = {}
    for options in subsets(spec["upgrades"]["options"]):
        if (price := sum(option["cost"] for option in options)) > spec["upgrades"]["budget"]:
            continue
        always = {option["line"] for option in options if "failure_factor" in option}
        days = [
            day | {"probability": 0.9 * day["probability"], "outages": " ".join(set(day["outages"].split()) - always)}
            for day in spec["scenarios"]
        ]
        for event in spec["storms"]["events"]:
            down = set(event["outages"]) - {option["line"] for option in options}
            days.append({"probability": 0.05, "outages": " ".join(down), "load_factor": 1, "price_factor": 1})
        for plan, cost in Oracle(spec | {"scenarios": days}).costs_by_plan().items():
            costs[plan | {("upgrade", option["line"]) for option in options}] = cost + price / 3650
    return costs


@pytest.mark.parametrize("seed", range(int(os.environ.get("DGDA_EXAMPLES", 6)) // 3))
def test_the_plan_matches_enumeration(seed, tmp_path):
    spec = stormy_study(seed)
    costs, study = enumerated(spec), write_study(tmp_path, **spec)
    optimum = min(costs.values())
    for method, gap in (("ef", 0), ("benders", 0), ("ph", 0.02)):
        result = bare.plan(study, method=method, overrides={"solve.gap": gap}, out=tmp_path / method)
        chosen = costs[frozenset((each.kind, each.location) for each in result.plan)]
        assert result.objective == pytest.approx(chosen, rel=1e-4)
        assert chosen == pytest.approx(optimum, rel=max(gap, 1e-4))
        assert result.measures["raw_bound"] <= optimum * (1 + 1e-5)
        assert result.ac_check.violations == 0
        if method == "ef":
            assert result.measures["raw_bound"] == pytest.approx(optimum, rel=2e-4)


@pytest.mark.parametrize(("hours", "lost_mwh"), [(48, 0), (96, 1.0)])
def test_the_sun_puts_energy_back(hours, lost_mwh, tmp_path):
    """Each day the sun leaves 600 kWh over and the night takes 1200. The cycle needs 600 of the 2000 kWh."""
    keys = {
        "storms.events": [{"name": "long", "rate_per_yr": 1, "duration_h": hours, "outages": ["L1"]}],
        "batteries.efficiency": 1,
        "generators.types": [{"name": "pv", "resource": "solar", "size_kva": 150, "buses": ["A"]}],
        "generators.solar_profile": [0] * 6 + [1] * 12 + [0] * 6,
        "generators.budget": 1e6,
    }
    plan = [Device("battery", "A"), Device("generator", "A")]
    study = CASES / "battery_runs_out_in_a_long_storm" / "study.toml"
    result = bare.evaluate(study, plan=plan, overrides=keys, out=tmp_path)
    assert result.storms.ens_mwh_per_yr == pytest.approx(lost_mwh, abs=0.02)
    assert result.ac_check.violations == 0


def test_cvar_and_a_cap_see_storms(tmp_path):
    """At a VOLL of 1000 nothing pays on average, but the storm's 1 / 120 of all days cost 2400 each."""
    study, cheap = CASES / "hardening_beats_a_generator" / "study.toml", {"economics.voll_per_mwh": 1000}
    for name, keys, built in (
        ("mean", {}, 0),
        ("cvar", {"risk.cvar_weight": 0.5, "risk.cvar_level": 0.99}, 1),
        ("cap", {"risk.max_eens_mwh_per_day": 0.01}, 1),
    ):
        result = bare.plan(study, overrides=cheap | keys, out=tmp_path / name)
        assert [device.kind for device in result.plan] == ["upgrade"] * built
        assert result.nothing_built.cvar == pytest.approx(2400 * 5 / 6 + 48 / 6 if name == "cvar" else 440)


def test_a_failure_factor_scales_a_lines_part_of_the_indices(tmp_path):
    options = [{"line": "toB", "name": "trim", "cost": 1, "failure_factor": 0.25}]
    study = tree(tmp_path, records=True, upgrades={"options": options, "budget": 1})
    plan = [Device("upgrade", "toB")]
    evaluated = bare.evaluate(study, plan=plan, out=tmp_path / "run")
    for found in (dgda.reliability(study, plan=plan), evaluated.reliability):
        assert (found.saifi, found.saidi_h) == pytest.approx((0.85, 4.25))
        assert (found.nothing_built.saifi, found.nothing_built.saidi_h) == pytest.approx((1, 5))
    assert evaluated.storms.ens_without_storms_mwh_per_yr == pytest.approx(4.25 * 0.73)


def test_fresh_days_draw_what_an_upgrade_prevents(tmp_path):
    keys = {"validation.samples": 400, "uncertainty.outage_rate": 0.4}
    study = CASES / "upgrade_makes_outages_rarer" / "study.toml"
    fresh = bare.evaluate(study, plan=[Device("upgrade", "L1", type="trim")], overrides=keys, out=tmp_path).validation
    low, high = fresh.ci95
    assert low < 100 + 0.1 * 2400 + 0.9 * 48 < high < low + 150


@pytest.mark.parametrize(
    ("keys", "field", "words"),
    [
        ({"storms.events": [EVENTS[0] | {"outages": ["toA"]}]}, "storms.events", "exactly one"),
        ({"storms.events": [{"name": "x", "rate_per_yr": 1, "duration_h": 1, "outages": ["Z"]}]}, "outages", "no line"),
        (
            {"storms.events": [{"name": "x", "rate_per_yr": 1, "duration_h": 1, "outages": ["toA"]}]},
            "outages",
            "certain",
        ),
        ({"storms.events": [EVENTS[0] | {"rate_per_yr": 200}]}, "storms.events", "137% of the year"),
        ({"storms.samples": 3}, "storms.samples", "at least 4"),
        ({"switching.shared": True}, "switching.shared", "cannot be combined"),
    ],
)
def test_bad_storms_are_refused(keys, field, words, tmp_path):
    issues = issues_of(lambda: bare.plan(tree(tmp_path), overrides=keys, out=tmp_path / "run"))
    assert any(issue.field == field and words in str(issue) for issue in issues)


def test_a_table_of_events_names_each_bad_cell(tmp_path):
    study = tree(tmp_path, storms={"events": "storms.csv"})
    rows = ["a,0,5,toB,,", "a,1,5,toB,0.1,", "c,1,5,,,", "d,1,5,,15,"]
    (tmp_path / "storms.csv").write_text(
        "\n".join(["name,rate_per_yr,duration_h,outages,damage_per_km,wind_m_s", *rows])
    )
    fields = [issue.field for issue in issues_of(lambda: bare.plan(study, out=tmp_path / "run"))]
    assert fields == ["rate_per_yr", "name", "damage_per_km", "outages", "damage_per_km"]


def test_a_named_outage_cannot_be_made_only_less_likely(tmp_path):
    (tmp_path / "set.csv").write_text("scenario,probability,outages\ncalm,0.9,\nfault,0.1,L1\n")
    study, keys = CASES / "upgrade_makes_outages_rarer" / "study.toml", {"uncertainty.set": tmp_path / "set.csv"}
    (issue,) = issues_of(lambda: bare.plan(study, overrides=keys, out=tmp_path / "run"))
    assert (issue.field, issue.ids) == ("outages", ("L1",))


@needs_mpi
def test_two_ranks_agree_with_one_and_the_run_folder_stands_alone(tmp_path):
    study, out = tree(tmp_path, records=True, storms={"events": EVENTS, "samples": 20}), tmp_path / "two"
    run("plan", study, "--ranks", 2, "--out", out, "--details", "--set", "validation.samples=10", in_full=True)
    alone = bare.plan(out / "study.toml", out=tmp_path / "one")

    stored = result_in(out)
    assert stored["objective"] == pytest.approx(alone.objective)
    assert stored["storms"]["nothing_built"]["ens_mwh_per_yr"] == pytest.approx(
        alone.storms.nothing_built.ens_mwh_per_yr
    )
    page = (out / "report.html").read_text()
    assert all(words in page for words in ("Hardened or buried", "SAIDI with storms", "Who stays dark"))
    lines = pd.read_csv(out / "line_results.csv").query("scenario.str.startswith('storm')")
    assert lines.query("line == 'toB'").failed.any()
    assert not lines.query("line == 'toC'").failed.any()

    table = pd.read_csv(tmp_path / "lines.csv")
    table.assign(length_km=2 * table.length_km).to_csv(tmp_path / "lines.csv", index=False)
    assert "damage has changed" in str(issues_of(lambda: bare.plan(study, out=out, resume=True))[0])


@needs_mpi
@pytest.mark.parametrize("method", ["ph", "ef"])
def test_hedging_and_bundles_harden_on_two_ranks(method, tmp_path):
    study = CASES / "hardening_beats_a_generator" / "study.toml"
    run("plan", study, "--method", method, "--ranks", 2, "--out", tmp_path)
    assert [device["kind"] for device in result_in(tmp_path)["plan"]] == ["upgrade"]


def test_a_sweep_finds_the_value_of_load_at_which_hardening_pays(tmp_path):
    study, over = CASES / "hardening_beats_a_generator" / "study.toml", {"economics.voll_per_mwh": [1000, 10_000]}
    sweep = dgda.sweep(study, over=over, overrides=bare.KEYS, out=tmp_path)
    assert [[device.kind for device in result.plan] for result in sweep.results] == [[], ["upgrade"]]


def test_storms_leave_the_n_minus_1_criterion_in_force(tmp_path):
    study = CASES / "n_minus_1_buys_a_tie_and_a_generator" / "study.toml"
    calm = bare.plan(study, out=tmp_path / "calm")
    first_line = pd.read_csv(study.with_name("lines.csv"), dtype=str).line[0]
    events = [{"name": "rare", "rate_per_yr": 1e-6, "duration_h": 24, "outages": [first_line]}]
    stormy = bare.plan(study, overrides={"storms.events": events}, out=tmp_path / "stormy")
    assert (stormy.status, stormy.plan) == ("gap_reached", calm.plan)
    assert stormy.storms.nothing_built.ens_mwh_per_yr > 0


def test_a_day_with_many_outages_is_split_without_bias(tmp_path):
    options = [{"line": f"to{bus}", "name": "trim", "cost": 0, "failure_factor": 0.5} for bus in TREE]
    keys = CALM | {"outage_rate": 1}  # so every line fails, and each stands with the chance 1 / 2 once upgraded
    study = tree(tmp_path, storms={}, upgrades={"options": options, "budget": 1}, uncertainty=keys)
    lost = []
    for seed in range(12):
        plan = [Device("upgrade", option["line"]) for option in options]
        result = bare.evaluate(study, plan=plan, overrides={"uncertainty.seed": seed}, out=tmp_path / str(seed))
        lost.append(result.best.eens_mwh_per_day)
    depth = {"A": 1, "B": 2, "C": 3, "D": 2, "E": 3}
    assert np.mean(lost) == pytest.approx(sum(0.024 * TREE[b][1] * (1 - 0.5 ** depth[b]) for b in TREE), rel=0.05)

"""The paper's tables with ours beside them. Causes say what is known; every figure in them is computed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass

from dgda.candidates import KINDS, Candidates, choose
from dgda.output.stored import StoredRun
from dgda.paper import printed
from dgda.paper.studies import FORMULATIONS, RATES
from dgda.result import Outcome, relative_gap
from dgda.uncertainty.reduction import cut_off_mwh
from dgda.uncertainty.sampling import sample_scenarios

Cell = float | None


@dataclass(frozen=True)
class Row:
    label: str
    style: str
    printed: tuple[Cell, ...]
    ours: tuple[Cell, ...]
    cause: str = ""


_MODEL_ROWS = {
    "energy_mwh": ("Energy generated, MWh", ".2f"),
    "reactive_energy_mvarh": ("Reactive energy, Mvarh", ".2f"),
    "peak_voltage_pu": ("Mean voltage at peak, pu", ".4f"),
    "peak_angle_rad": ("Mean angle at peak, rad", ".4f"),
    "cost_per_day": ("Objective, $/day", ",.1f"),
}
_CASE_ROWS = {
    "generator": ("Generators, $/day", ",.1f"),
    "capacitor": ("Capacitors, $/day", ",.1f"),
    "tie": ("Ties, $/day", ",.1f"),
    "operation": ("Operation, $/day", ",.1f"),
    "loss": ("Loss, $/day", ",.1f"),
    "reliability": ("Reliability, $/day", ",.1f"),
    "total": ("Total, $/day", ",.1f"),
    "max_voltage_deviation_pu": ("Max voltage deviation, pu", ".3f"),
    "loss_mwh_per_day": ("Losses, MWh/day", ".3f"),
    "eens_mwh_per_day": ("EENS, MWh/day", ".3f"),
}
_NO_CURVE = "The paper prints no load curve, so ours differs."
_CAUSES = {
    "energy_mwh": "A smaller study, and another load curve.",
    "reactive_energy_mvarh": "The same.",
    "peak_voltage_pu": "The same; our load is flat, and ties close to cut losses.",
    "peak_angle_rad": "Not known. The printed mean is five degrees, and no bus of this feeder turns by two. "
    "The branch flow model has no angles.",
    "cost_per_day": "A smaller study, and far less load lost.",
    (
        "operation",
        0,
    ): f"{_NO_CURVE} Load that is cut off is not bought, so the printed cost and the printed EENS do not fit one rate.",
    ("loss", 0): f"{_NO_CURVE} The printed losses are too high for a feeder that sheds so much.",
    ("reliability", 0): "VOLL times EENS, which is in Table 3.",
    ("total", 0): "Mostly the reliability cost.",
    ("max_voltage_deviation_pu", 0): "A heavy day takes ours to the limit of 0.9 pu.",
    ("loss_mwh_per_day", 0): "As for the cost of losses.",
    ("generator", 1): "The paper's plan costs what is printed. Ours builds only what pays.",
    ("operation", 1): f"{_NO_CURVE} Generators are cheaper than the grid for 17 hours.",
    ("loss", 1): "Here each scenario moves its open points to cut losses.",
    ("reliability", 1): "VOLL times EENS, which is in Table 3.",
    ("total", 1): "Mostly investment and reliability.",
    (
        "max_voltage_deviation_pu",
        1,
    ): "Ours is the worst hour of any scenario, with islands and rerouted load. The printed one may be a mean.",
    ("eens_mwh_per_day", 1): "Not known. Here ties answer each fault, which the printed equations do not allow.",
}


def model_rows(runs: Mapping[str, StoredRun]) -> Iterator[Row]:
    """Printed: the MINLP and the MILP. Ours: each of FORMULATIONS."""
    models = [run.result.model if (run := runs.get(f"model-{name}")) else None for name in FORMULATIONS]
    cause = "Other solvers, another machine and a far smaller study."
    yield Row("Seconds", ",.1f", printed.SECONDS, tuple(m.seconds if m else None for m in models), cause)
    gaps = tuple(relative_gap(m.objective, m.bound) if m else None for m in models)
    yield Row("Gap to its own bound", ".2%", (None, None), gaps, "The paper prints none.")
    for key, (label, style) in _MODEL_ROWS.items():
        pairs = [m.against_ac.get(key) if m else None for m in models]
        yield Row(label, style, printed.MODELS[key][:2], tuple(p.model if p else None for p in pairs), _CAUSES[key])
        yield Row(
            f"{label.split(',')[0]}: error",
            ".3%",
            (None, printed.MODELS[key][2]),
            tuple(p.error if p else None for p in pairs),
        )


def _figures(run: StoredRun, outcome: Outcome | None) -> Mapping[str, float]:
    if outcome is None:
        return {}
    candidates = Candidates(run.study, run.feeder)
    by_kind = {
        kind: candidates.investment_per_day(choose(candidates, (d for d in outcome.plan if d.kind == kind), "plan"))
        for kind in KINDS
    }
    return asdict(outcome) | asdict(outcome.cost_per_day) | by_kind | {"total": outcome.cost_per_day.total}


def case_rows(runs: Mapping[str, StoredRun], case: int) -> dict[str, Row]:
    """Case I has nothing built at each rate. Case II has the paper's plan and then ours, at each rate."""
    chosen = [runs[f"{rate}-{whose}"] for rate in RATES for whose in (("theirs", "ours") if case else ("theirs",))]
    columns = [_figures(run, run.result.best if case else run.result.nothing_built) for run in chosen]
    causes = _CAUSES if case else _CAUSES | {("eens_mwh_per_day", 0): _eens_cause(chosen[0])}
    return {
        key: Row(
            label, style, (printed.CASES[key][case],), tuple(c.get(key) for c in columns), causes.get((key, case), "")
        )
        for key, (label, style) in _CASE_ROWS.items()
        if case or key not in KINDS
    }


def exact_eens_mwh(run: StoredRun, rate: float, hours_at_peak: float) -> float:
    """With nothing built, a bus is lost unless every line on its path works."""
    feeder = run.feeder
    forest = feeder.normal
    depth = forest.above(1.0 * (forest.via >= 0))
    return float(hours_at_peak * feeder.base_mva * feeder.load_pu.real @ (1 - (1 - rate) ** depth))


def _eens_cause(run: StoredRun) -> str:
    study, hours = run.study, sum(run.study.economics.load_profile)
    weighted = sample_scenarios(study.uncertainty.model_copy(update={"weights": "density"}), run.feeder)
    by_density = sum(each.probability * cut_off_mwh(each, study, run.feeder).sum() for each in weighted)
    low, high = RATES.values()
    return (
        f"The printed figure cannot follow from {low:.0%}. "
        f"That gives exactly {exact_eens_mwh(run, low, hours):.2f} MWh, "
        f"{exact_eens_mwh(run, low, 24):.2f} with peak load all day, "
        f"and {by_density:.2f} with the paper's density weights. "
        f"{high:.1%} gives {exact_eens_mwh(run, high, hours):.2f}."
    )

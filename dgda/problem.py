"""A study with its network, candidates and scenarios, all checked: what every method starts from."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dgda.arrays import Bools, Floats
from dgda.candidates import Candidates
from dgda.errors import InputError, InputIssue, collecting, listed, raise_if_any
from dgda.limits import MARGIN_PU, Limits
from dgda.measure import Ceiling, Measure
from dgda.network.feeder import Feeder, filled
from dgda.network.folder import write_network
from dgda.network.source import read_network
from dgda.study.agreement import idle_keys
from dgda.study.catalogue import CATALOGUES
from dgda.study.file import read_study, study_text
from dgda.study.settings import HOURS, Study, Uncertainty
from dgda.uncertainty.calendar import Calendar
from dgda.uncertainty.file import read_scenarios, write_scenarios
from dgda.uncertainty.horizon import Horizon
from dgda.uncertainty.reduction import Reduction, reduce_scenarios
from dgda.uncertainty.sampling import sample_scenarios, strata_of
from dgda.uncertainty.scenarios import Scenario

log = logging.getLogger(__name__)

MOST_LOAD_FACTORS = 500_000_000  # 8 GB of samples
_CAP_PRICE = 1e3, 1e4  # times the dearest energy, and times the highest price


class SampledSet(str):
    """The path of a set that was drawn by the study's own keys."""


@dataclass(frozen=True, eq=False)
class Problem:
    study: Study
    feeder: Feeder
    candidates: Candidates
    scenarios: Sequence[Scenario]  # one for each of `drawn` on each date of the horizon
    reduction: Reduction | None  # None for a set that was read from a file
    drawn: Sequence[Scenario] = ()
    enforced: tuple[int, ...] = ()  # the caps whose price is added to the value of lost load

    @classmethod
    def of(cls, study: Study, feeder: Feeder, drawn: Sequence[Scenario], reduction: Reduction | None = None) -> Problem:
        return cls(study, feeder, Candidates(study, feeder), (), reduction).on(drawn)

    def on(self, drawn: Sequence[Scenario]) -> Problem:
        return replace(self, scenarios=self.horizon.on_every_date(drawn), drawn=drawn)

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.study, self.feeder)

    @cached_property
    def horizon(self) -> Horizon:
        return Horizon(self.study, self.feeder, self.calendar)

    @cached_property
    def true_voll_per_mwh(self) -> Floats:
        return filled((bus.voll_per_mwh for bus in self.feeder.network.buses), self.study.economics.voll_per_mwh)

    @cached_property
    def voll_per_mwh(self) -> Floats:
        """By bus, what operation is charged for shedding."""
        return self.true_voll_per_mwh + sum(self.ceilings[k].price * self.ceilings[k].per_mwh for k in self.enforced)

    @cached_property
    def dearest_per_mwh(self) -> float:
        """The scale of all prices, for penalties."""
        fuel = max((row.fuel_per_mwh for row in self.candidates.offered), default=0)
        return max(float(self.true_voll_per_mwh.max()), self.calendar.top_price, fuel, 1)

    @cached_property
    def ceilings(self) -> tuple[Ceiling, ...]:
        limit, ones = self.study.risk.max_eens_mwh_per_day, np.ones(len(self.feeder.bus_ids))
        price = max(_CAP_PRICE[0] * self.dearest_per_mwh, _CAP_PRICE[1] * self.calendar.top_price)
        return () if limit is None else (Ceiling("risk.max_eens_mwh_per_day", limit, ones, price),)

    @property
    def all_caps(self) -> tuple[int, ...]:
        return tuple(range(len(self.ceilings)))

    @cached_property
    def measure(self) -> Measure:
        return Measure(self.probabilities, self.study.risk.cvar_weight, self.study.risk.cvar_level, self.ceilings)

    def in_service(self, scenario: Scenario) -> Bools:
        """By candidate, whether it would be there and working."""
        rows, outages = self.candidates.rows, scenario.outages
        return np.array([r.year <= scenario.built_by and (r.kind, r.place) not in outages for r in rows], dtype=bool)

    def lines_with(self, plan: Iterable[int]) -> Bools:
        """The lines that exist once the plan is built."""
        exists, rows = self.feeder.exists.copy(), self.candidates.rows
        exists[[rows[c].place for c in plan if rows[c].kind == "tie"]] = True
        return exists

    @cached_property
    def limits(self) -> Limits:
        return Limits(self.study, self.feeder)

    @cached_property
    def probabilities(self) -> Floats:
        return np.array([scenario.probability for scenario in self.scenarios])


def read_problem(
    source: str | Path,
    overrides: Mapping[str, object],
    issues: list[InputIssue],
    drawn: Sequence[Scenario] | None = None,
) -> Problem:
    """Load everything. Problems join those already in `issues`, and are raised if loading cannot go on.

    Scenarios that were `drawn` before take the place of sampling.
    """
    try:
        study = read_study(source, overrides, issues)
        feeder = Feeder(read_network(study.network.source))
    except InputError as error:
        raise InputError([*issues, *error.issues]) from None
    issues += _mismatches(study, feeder, str(source))
    limits = Limits(study, feeder)
    with collecting(issues):
        for sentence in (*idle_keys(study), *_idle_classes(study, feeder), *limits.broken_at_peak()):
            log.warning("%s", sentence)
    scenarios: Sequence[Scenario] = []
    reduction = None
    if study.uncertainty.set is not None:
        if not isinstance(overrides.get("uncertainty.set"), SampledSet):
            _warn_of_unused_keys(study)
        with collecting(issues):
            scenarios = read_scenarios(Path(study.uncertainty.set), feeder)
    elif drawn:
        scenarios = drawn
    elif not issues:
        scenarios, reduction = _sampled(study, feeder)
    problem = Problem.of(study, feeder, scenarios, reduction)
    if not issues:
        issues += limits.inoperable(problem.scenarios)
        _warn_of_raised_ceilings(limits, problem.scenarios)
    return problem


def _sampled(study: Study, feeder: Feeder) -> tuple[list[Scenario], Reduction]:
    samples = sample_scenarios(study.uncertainty, feeder, weather=study.generators.follow_weather)
    if study.economics.days:
        mean = Calendar(study, feeder).mean
        samples = [replace(sample, curves=mean) for sample in samples]
    return reduce_scenarios(samples, study, feeder)


def load_problem(source: str | Path, overrides: Mapping[str, object] | None = None) -> Problem:
    issues: list[InputIssue] = []
    problem = read_problem(source, overrides or {}, issues)
    raise_if_any(issues)
    return problem


def write_inputs(problem: Problem, folder: Path) -> None:
    """The resolved study with its tables beside it, so that it reruns from any place."""
    write_network(problem.feeder.network, folder / "network")
    write_scenarios(folder / "scenarios.csv", problem.drawn, problem.feeder)
    (folder / "study.toml").write_text(study_text(problem.study, "network", "scenarios.csv"), encoding="utf-8")


def _mismatches(study: Study, feeder: Feeder, file: str) -> Iterator[InputIssue]:
    for section in CATALOGUES:
        settings = getattr(study, section)
        for key, buses in [("buses", settings.buses), *(("types", row.buses or ()) for row in settings.types)]:
            if buses != "all" and (unknown := tuple(bus for bus in buses if bus not in feeder.bus_index)):
                remedy = "Correct the ids, in quotes if they begin with 0."
                yield InputIssue(file, "", f"{section}.{key}", f"there is no bus {listed(unknown)}", remedy, unknown)
    curved = {name for day in study.economics.days for name in day.classes}
    if ids := tuple(b.bus for b in feeder.network.buses if curved and b.customer_class not in (None, *curved)):
        remedy = f"Write one of {listed(sorted(curved))}, leave it empty, or add its curve to economics.days."
        place = feeder.network.buses_file, f"buses {listed(ids)}", "customer_class"
        yield InputIssue(*place, "this class has no curve", remedy, ids)
    for key, samples in (
        ("uncertainty.samples", study.uncertainty.samples * (study.uncertainty.set is None)),
        ("validation.samples", study.validation.samples),
    ):
        if (
            drawn := samples * len(feeder.bus_ids) * (HOURS if study.uncertainty.hourly_load_std else 1)
        ) > MOST_LOAD_FACTORS:
            problem = f"{drawn:,} load factors would be drawn, over the limit of {MOST_LOAD_FACTORS:,}"
            yield InputIssue(file, "", key, problem, "Draw fewer samples.")
    if study.uncertainty.set is None and study.uncertainty.sampling == "stratified":
        if study.uncertainty.samples < (least := len(strata_of(study.uncertainty, feeder))):
            problem = f"{study.uncertainty.samples} cannot cover the healthy day, each single fault and the rest"
            remedy = f'Draw at least {least}, or set uncertainty.sampling = "monte_carlo".'
            yield InputIssue(file, "", "uncertainty.samples", problem, remedy)
        if study.uncertainty.weights != "equal":
            remedy = 'Leave it out, or set uncertainty.sampling = "monte_carlo".'
            yield InputIssue(file, "", "uncertainty.weights", "stratified samples have their own weights", remedy)
    for b in np.flatnonzero(feeder.source):
        if not study.network.v_min_pu <= feeder.source_v_pu[b] <= study.network.v_max_pu:
            bus, problem = feeder.bus_ids[b], f"{feeder.source_v_pu[b]:g} pu is outside the voltage limits"
            remedy = "Change it, or network.v_min_pu and network.v_max_pu."
            yield InputIssue(feeder.network.buses_file, f"bus {bus}", "v_pu", problem, remedy, (bus,))


def _idle_classes(study: Study, feeder: Feeder) -> Iterator[str]:
    used = {bus.customer_class for bus in feeder.network.buses} - {None}
    curved = {name for day in study.economics.days for name in day.classes}
    if unused := sorted(curved - used):
        yield f"economics.days has curves for classes that no bus has as its customer_class: {listed(unused)}."
    if used and not curved:
        yield "The column customer_class does nothing here: economics.days has no curves by class."


def _warn_of_unused_keys(study: Study) -> None:
    changed = [key for key, value in study.uncertainty if key != "set" and value != getattr(Uncertainty(), key)]
    if unused := [key for key in changed if key in ("samples", "keep", "weights") or not study.validation.samples]:
        log.warning("uncertainty.set takes the place of sampling, so these do nothing: %s", ", ".join(unused))


def _warn_of_raised_ceilings(limits: Limits, scenarios: Sequence[Scenario]) -> None:
    if limits.top_pu > limits.high_pu:
        highest = np.max([limits.ceiling_pu(s) for s in {s.outages: s for s in scenarios}.values()], axis=0)
        if buses := [limits.feeder.bus_ids[b] for b in np.flatnonzero(highest > limits.high_pu + MARGIN_PU)]:
            message = "After some faults nothing may keep these buses below network.v_max_pu. On those days they "
            log.warning(
                message + "may reach their voltage at no load, %.4f pu at most: %s", highest.max(), listed(buses)
            )

"""A study with its network, candidates and scenarios, all checked: what every method starts from."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dgda.arrays import Bools, Floats
from dgda.candidates import Candidates, Plan
from dgda.errors import InputError, InputIssue, collecting, listed, raise_if_any
from dgda.limits import MARGIN_PU, Limits
from dgda.network.feeder import Feeder, filled
from dgda.network.folder import write_network
from dgda.network.source import read_network
from dgda.study.file import read_study, study_text
from dgda.study.settings import HOURS, Study, Uncertainty
from dgda.uncertainty.file import read_scenarios, write_scenarios
from dgda.uncertainty.reduction import Reduction, reduce_scenarios
from dgda.uncertainty.sampling import sample_scenarios, strata_of
from dgda.uncertainty.scenarios import Scenario

log = logging.getLogger(__name__)

MOST_LOAD_FACTORS = 500_000_000  # 8 GB of samples


class SampledSet(str):
    """The path of a set that was drawn by the study's own keys."""


@dataclass(frozen=True, eq=False)
class Problem:
    study: Study
    feeder: Feeder
    candidates: Candidates
    scenarios: Sequence[Scenario]
    reduction: Reduction | None  # None for a set that was read from a file

    @cached_property
    def voll_per_mwh(self) -> Floats:
        return filled((bus.voll_per_mwh for bus in self.feeder.network.buses), self.study.economics.voll_per_mwh)

    def lines_with(self, plan: Plan) -> Bools:
        """The lines that exist once the plan is built."""
        exists, rows = self.feeder.exists.copy(), self.candidates.rows
        exists[[rows[c].place for c in plan if rows[c].is_line]] = True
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
        for sentence in limits.broken_at_peak():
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
        scenarios, reduction = reduce_scenarios(sample_scenarios(study.uncertainty, feeder), study, feeder)
    if not issues:
        issues += limits.inoperable(scenarios)
        _warn_of_raised_ceilings(limits, scenarios)
    return Problem(study, feeder, Candidates(study, feeder), scenarios, reduction)


def load_problem(source: str | Path, overrides: Mapping[str, object] | None = None) -> Problem:
    issues: list[InputIssue] = []
    problem = read_problem(source, overrides or {}, issues)
    raise_if_any(issues)
    return problem


def write_inputs(problem: Problem, folder: Path) -> None:
    """The resolved study with its tables beside it, so that it reruns from any place."""
    write_network(problem.feeder.network, folder / "network")
    write_scenarios(folder / "scenarios.csv", problem.scenarios, problem.feeder)
    (folder / "study.toml").write_text(study_text(problem.study, "network", "scenarios.csv"), encoding="utf-8")


def _mismatches(study: Study, feeder: Feeder, file: str) -> Iterator[InputIssue]:
    for section, buses in (("generators", study.generators.buses), ("capacitors", study.capacitors.buses)):
        if buses != "all" and (unknown := tuple(bus for bus in buses if bus not in feeder.bus_index)):
            remedy = "Correct the ids, in quotes if they begin with 0."
            yield InputIssue(file, "", f"{section}.buses", f"there is no bus {listed(unknown)}", remedy, unknown)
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

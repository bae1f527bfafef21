"""A study with its network, candidates and scenarios, all checked: what every method starts from."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dgda.arrays import Floats
from dgda.candidates import Candidates
from dgda.errors import InputError, InputIssue, collecting, listed, raise_if_any
from dgda.network.feeder import Feeder, filled
from dgda.network.folder import read_network, write_network
from dgda.network.powerflow import inspect_feeder, power_flow
from dgda.study.file import read_study, study_text
from dgda.study.settings import Study
from dgda.uncertainty.file import read_scenarios, write_scenarios
from dgda.uncertainty.reduction import Reduction, reduce_scenarios
from dgda.uncertainty.sampling import sample_scenarios
from dgda.uncertainty.scenarios import Scenario

log = logging.getLogger(__name__)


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

    @cached_property
    def probabilities(self) -> Floats:
        return np.array([scenario.probability for scenario in self.scenarios])


def read_problem(source: str | Path, overrides: Mapping[str, object], issues: list[InputIssue]) -> Problem:
    """Load everything. Problems join those already in `issues`, and are raised if loading cannot go on."""
    try:
        study = read_study(source, overrides, issues)
        feeder = Feeder(read_network(study.network.source))
    except InputError as error:
        raise InputError([*issues, *error.issues]) from None
    issues += _mismatches(study, feeder, str(source))
    with collecting(issues):
        _warn_of_low_voltage(study, feeder)
    scenarios: Sequence[Scenario] = []
    reduction = None
    if study.uncertainty.set is not None:
        with collecting(issues):
            scenarios = read_scenarios(Path(study.uncertainty.set), feeder)
    elif not issues:
        scenarios, reduction = reduce_scenarios(sample_scenarios(study.uncertainty, feeder), study, feeder)
    if not issues:
        issues += _inoperable(study, feeder, scenarios)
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
    for b in np.flatnonzero(feeder.source):
        if not study.network.v_min_pu <= feeder.source_v_pu[b] <= study.network.v_max_pu:
            bus, problem = feeder.bus_ids[b], f"{feeder.source_v_pu[b]:g} pu is outside the voltage limits"
            remedy = "Change it, or network.v_min_pu and network.v_max_pu."
            yield InputIssue(feeder.network.buses_file, f"bus {bus}", "v_pu", problem, remedy, (bus,))


def _warn_of_low_voltage(study: Study, feeder: Feeder) -> None:
    peak = inspect_feeder(feeder)
    if peak.v_min_pu < study.network.v_min_pu:
        message = "At peak load bus %s is at %.4f pu, below the limit of %g. Load is shed where nothing else helps."
        log.warning(message, peak.v_min_bus, peak.v_min_pu, study.network.v_min_pu)


def _inoperable(study: Study, feeder: Feeder, scenarios: Sequence[Scenario]) -> Iterator[InputIssue]:
    """Shedding everything must always be a way out; only reactive loads with no active part cannot be shed."""
    for scenario in scenarios:
        load = scenario.load_pu(study, feeder)
        stuck = np.where(load.real == 0, load, 0)
        if not stuck.any():
            continue
        sources = scenario.sources_up(feeder)
        forest = feeder.graph.forest(feeder.normally_closed & scenario.lines_up(feeder), np.flatnonzero(sources))
        rating = np.where(forest.via >= 0, feeder.rating_pu[forest.via], feeder.source_rating_pu)
        for demand in np.unique(stuck * sources[forest.root], axis=0):
            broken = demand != 0
            if flow := power_flow(feeder, forest, demand, feeder.source_v_pu):
                v, carried = np.abs(flow.v), np.maximum(np.abs(flow.sent), np.abs(flow.received))
                broken = (v < study.network.v_min_pu) | (v > study.network.v_max_pu) | (carried > rating)
            if ids := tuple(feeder.bus_ids[b] for b in np.flatnonzero(broken & sources[forest.root])):
                problem = f"in scenario {scenario.name}, reactive load that cannot be shed breaks a limit here"
                remedy = "Correct the buses that have q_kvar but no p_kw, or widen the limits."
                yield InputIssue(feeder.network.buses_file, f"buses {listed(ids)}", "q_kvar", problem, remedy, ids)
                return

"""The commands as functions. Heavy libraries load only when one is called."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dgda.candidates import Device, Plan, read_plan
from dgda.errors import InputIssue, collecting, raise_if_any, refuse
from dgda.files import check_new_file, replacing
from dgda.network.feeder import Feeder
from dgda.network.folder import read_network
from dgda.network.powerflow import Inspection, inspect_feeder
from dgda.problem import Problem, read_problem
from dgda.result import Result
from dgda.uncertainty.file import write_scenarios

if TYPE_CHECKING:
    from dgda.solve.job import Job

log = logging.getLogger(__name__)

Where = str | os.PathLike[str]
Overrides = Mapping[str, object] | None


def plan(
    study: Where = "ieee69",
    *,
    overrides: Overrides = None,
    out: Where | None = None,
    method: str | None = None,
    ranks: int | None = None,
    details: bool = False,
    overwrite: bool = False,
) -> Result:
    """Find the plan of least expected daily cost, and write its run folder.

    `overrides` maps "section.key" to a value, like --set. `ranks` starts MPI; under mpiexec
    or srun leave it out and call this on every rank.
    """
    if method is not None:
        overrides = {**(overrides or {}), "solve.method": method}
    return _run(study, overrides, None, out, ranks, details, overwrite)


def evaluate(
    study: Where = "ieee69",
    *,
    plan: Where | Iterable[Device],
    overrides: Overrides = None,
    out: Where | None = None,
    ranks: int | None = None,
    details: bool = False,
    overwrite: bool = False,
) -> Result:
    """Cost a given plan on the study's scenarios. `plan` is a table, a run folder, "none" or devices."""
    return _run(study, overrides, () if plan == "none" else plan, out, ranks, details, overwrite)


def scenarios(
    study: Where = "ieee69", *, out: Where, overrides: Overrides = None, overwrite: bool = False
) -> Path:
    """Sample, reduce and save the study's scenario set as one CSV file."""
    problem = _problem_for_file(study, overrides, Path(out), overwrite)
    with replacing(Path(out)) as partial:
        write_scenarios(partial, problem.scenarios, problem.feeder)
    return Path(out)


def export(
    study: Where = "ieee69", *, out: Where, overrides: Overrides = None, overwrite: bool = False
) -> Path:
    """Write the extensive form as an MPS file, with its objective in dollars a day."""
    from dgda.solve.export import write_extensive_form

    if Path(out).suffix.lower() != ".mps":
        raise refuse(
            out, "does not end in .mps", "Solvers tell the format by the name, so give one that does."
        )
    problem = _problem_for_file(study, overrides, Path(out), overwrite)
    with replacing(Path(out)) as partial:
        write_extensive_form(problem, partial)
    return Path(out)


def inspect(network: Where = "ieee69") -> Inspection:
    """AC power flow at peak load in the normal state."""
    return inspect_feeder(Feeder(read_network(os.fspath(network))))


def _problem_for_file(study: Where, overrides: Overrides, out: Path, overwrite: bool) -> Problem:
    issues: list[InputIssue] = []
    with collecting(issues):
        check_new_file(out, overwrite)
    problem = read_problem(os.fspath(study), overrides or {}, issues)
    raise_if_any(issues)
    if problem.reduction:
        log.info("%s", problem.reduction)
    return problem


def _run(
    study: Where,
    overrides: Overrides,
    given: Where | Iterable[Device] | None,
    out: Where | None,
    ranks: int | None,
    details: bool,
    overwrite: bool,
) -> Result:
    started = time.time()
    from dgda.report.folder import RunFolder
    from dgda.solve.job import Job
    from dgda.solve.launch import run_job

    def prepare() -> Job:
        issues: list[InputIssue] = []
        folder = None if out is None else Path(out)
        with collecting(issues):
            RunFolder.check(folder, overwrite)
        with _noting() as notes:
            problem = read_problem(os.fspath(study), overrides or {}, issues)
            chosen = None
            if given is not None:
                with collecting(issues):
                    chosen = _chosen(problem, given)
            raise_if_any(issues)
            _warn_of_idle_keys(problem)
        if problem.reduction:
            log.info("%s", problem.reduction)
            notes.append(str(problem.reduction))
        return Job(problem, chosen, RunFolder.create(folder, Path(study).stem, notes), details, started)

    if ranks is not None and ranks < 1:
        raise refuse("--ranks", f"is {ranks}", "Give 1 or more.")
    return run_job(prepare, ranks)


def _chosen(problem: Problem, given: Where | Iterable[Device]) -> Plan:
    if isinstance(given, str | os.PathLike):
        return problem.candidates.choose(read_plan(Path(given)), os.fspath(given))
    return problem.candidates.choose(given, "plan")


def _warn_of_idle_keys(problem: Problem) -> None:
    validation = problem.study.validation
    if validation.samples and validation.model_fields_set:
        log.warning(
            "validation.samples does nothing yet: this version does not check plans on fresh scenarios."
        )


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Collect warnings for the run's log, which does not exist yet."""
    notes: list[str] = []
    logger = logging.getLogger("dgda")

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notes.append(f"warning: {record.getMessage()}")
            if alone and logging.lastResort:
                logging.lastResort.handle(record)

    alone, handler = not logger.hasHandlers(), Notes(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield notes
    finally:
        logger.removeHandler(handler)

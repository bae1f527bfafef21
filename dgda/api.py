"""The commands as functions. Heavy libraries load only when one is called."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from dgda.cluster.job import SlurmJob, make_job
from dgda.cluster.script import Resources
from dgda.errors import InputIssue, collecting, raise_if_any, refuse
from dgda.files import check_new_file, replacing
from dgda.request import Request
from dgda.result import Device, Result
from dgda.solve.launch import run_request

if TYPE_CHECKING:
    from dgda.network.powerflow import Inspection
    from dgda.problem import Problem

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
    resume: bool = False,
) -> Result:
    """Find the plan of least expected daily cost, and write its run folder.

    `overrides` maps "section.key" to a value, like --set. `ranks` starts MPI; under mpiexec
    or srun leave it out and call this on every rank.
    """
    request = Request(os.fspath(study), _with_method(overrides, method), None, _path(out), details, overwrite, resume)
    return run_request(request, ranks)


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
    given = () if plan == "none" else Path(plan) if isinstance(plan, str | os.PathLike) else tuple(plan)
    request = Request(os.fspath(study), dict(overrides or {}), given, _path(out), details, overwrite)
    return run_request(request, ranks)


def scenarios(study: Where = "ieee69", *, out: Where, overrides: Overrides = None, overwrite: bool = False) -> Path:
    """Sample, reduce and save the study's scenario set as one CSV file."""
    from dgda.uncertainty.file import write_scenarios

    problem = _problem_for_file(study, overrides, Path(out), overwrite)
    with replacing(Path(out)) as partial:
        write_scenarios(partial, problem.scenarios, problem.feeder)
    return Path(out)


def export(study: Where = "ieee69", *, out: Where, overrides: Overrides = None, overwrite: bool = False) -> Path:
    """Write the extensive form as an MPS file, with its objective in dollars a day."""
    from dgda.solve.export import write_extensive_form

    if Path(out).suffix.lower() != ".mps":
        raise refuse(out, "does not end in .mps", "Solvers tell the format by the name, so give one that does.")
    problem = _problem_for_file(study, overrides, Path(out), overwrite)
    with replacing(Path(out)) as partial:
        write_extensive_form(problem, partial)
    return Path(out)


def inspect(network: Where = "ieee69") -> Inspection:
    """AC power flow at peak load in the normal state."""
    from dgda.network.feeder import Feeder
    from dgda.network.folder import read_network
    from dgda.network.powerflow import inspect_feeder

    return inspect_feeder(Feeder(read_network(os.fspath(network))))


def slurm(
    *studies: Where,
    resources: Resources | None = None,
    overrides: Overrides = None,
    out: Where | None = None,
    method: str | None = None,
    details: bool = False,
    submit: bool = False,
) -> SlurmJob:
    """Write a Slurm job that plans the studies, and submit it if asked. Several studies make a job array."""
    sources = [os.fspath(study) for study in studies] or ["ieee69"]
    return make_job(sources, _with_method(overrides, method), _path(out), resources or Resources(), details, submit)


def _with_method(overrides: Overrides, method: str | None) -> dict[str, object]:
    return {**(overrides or {}), **({} if method is None else {"solve.method": method})}


def _path(where: Where | None) -> Path | None:
    return None if where is None else Path(where)


def _problem_for_file(study: Where, overrides: Overrides, out: Path, overwrite: bool) -> Problem:
    from dgda.problem import read_problem

    issues: list[InputIssue] = []
    with collecting(issues):
        check_new_file(out, overwrite)
    problem = read_problem(os.fspath(study), overrides or {}, issues)
    raise_if_any(issues)
    if problem.reduction:
        log.info("%s", problem.reduction)
    return problem

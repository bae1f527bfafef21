"""From a request to a job: all input checked and the run folder claimed, before any solving."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dgda.candidates import Plan, read_plan
from dgda.errors import InputIssue, collecting, raise_if_any
from dgda.problem import Problem, read_problem
from dgda.report.folder import RunFolder
from dgda.request import Request

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    request: Request
    problem: Problem
    plan: Plan | None  # the plan to cost, or None to find one
    folder: RunFolder


def prepare(request: Request) -> Job:
    issues: list[InputIssue] = []
    with collecting(issues):
        RunFolder.check(request.out, request.overwrite)
    with _noting() as notes:
        problem = read_problem(request.study, request.overrides, issues)
        plan = None
        with collecting(issues):
            if isinstance(request.given, Path):
                plan = problem.candidates.choose(read_plan(request.given), str(request.given))
            elif request.given is not None:
                plan = problem.candidates.choose(request.given, "plan")
        raise_if_any(issues)
        _warn_of_idle_keys(problem)
    if problem.reduction:
        log.info("%s", problem.reduction)
        notes.append(str(problem.reduction))
    return Job(request, problem, plan, RunFolder.create(request.out, Path(request.study).stem, notes))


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

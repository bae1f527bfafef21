"""One run from start to end, as rank 0 sees it."""

from __future__ import annotations

import contextlib
import logging
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dgda.assess.checks import Findings, assess, time_for_checks
from dgda.assess.profiles import profiles, reliability_of
from dgda.assess.storms import storms_of
from dgda.candidates import Plan
from dgda.candidates.sites import thinning_keys
from dgda.driver.compiling import compile_once
from dgda.driver.prepare import Job, prepare
from dgda.errors import InputError, refuse
from dgda.io.text import money_in
from dgda.lp.milp_process import stop_helper
from dgda.operate.reduction import reduction_of
from dgda.output.folder import RunFolder
from dgda.output.stored import CHECKPOINT
from dgda.output.summary import progress_line
from dgda.parallel.pool import WorkerPool
from dgda.parallel.request import Request
from dgda.parallel.worker import Worker
from dgda.problem.problem import Problem
from dgda.result import Result, Sources, Status, Step
from dgda.solve import checkpoint
from dgda.solve.state import Run
from dgda.study.settings import Study
from dgda.timing.clock import Clock
from dgda.timing.deadline import Stop, kept_by

if TYPE_CHECKING:
    from dgda.driver.rounds import Rounds

_PLAN_PER_NOTHING = 4.0  # how much longer a plan takes to cost than building nothing, until a search knows better
_CUT_SHORT = ("time_limit", "interrupted")
_CHECKPOINT_SHARE = 0.03  # of the run's time, at most


def lead(request: Request, pool: WorkerPool) -> Result:
    clock, studies = pool.clock, []

    def start_clock(study: Study) -> None:
        studies.append(study)
        clock.start(time.time() - request.started, study.solve.time_limit_s, study.report.html)

    clock.start(time.time() - request.started, None)
    try:
        # Patiently, since there is no plan at all, not even building nothing, until this is done.
        with kept_by(clock), clock.patiently():
            job = prepare(request, pool.hosts, start_clock)
    except Stop as stop:
        return _unprepared(request, studies[0] if studies else Study(), pool, stop.phase)
    with money_in(job.problem.study.economics.currency):
        return _solve(job, pool)


def _unprepared(request: Request, study: Study, pool: WorkerPool, phase: str) -> Result:
    """The result of a run that ended before it had its scenarios."""
    warning = f"The run ended while {phase or 'reading its input'}."
    if not pool.clock.interrupted:
        warning += " Raise solve.time_limit_s" + (", or lower uncertainty.samples." if "sampl" in phase else ".")
    folder = RunFolder.create(request.out, Path(request.study).stem, ())
    result = Result(
        status=_stopped(pool.clock),
        method=study.solve.method if request.given is None else "evaluate",
        ranks=pool.size,
        scenarios=0,
        seconds=pool.clock.seconds,
        best=None,
        nothing_built=None,
        lower_bound=None,
        history=(),
        measures={},
        folder=folder.path,
        warnings=(warning,),
        currency=study.economics.currency,
        outage_model=study.reliability.outage_model,
        searched=False,
    )
    with folder.open():
        folder.say(warning, logging.WARNING)
        folder.write_unprepared(result)
    return result


def _solve(job: Job, pool: WorkerPool) -> Result:
    request, problem, folder, clock = job.request, job.problem, job.folder, pool.clock
    with folder.open():
        folder.say(f"{job.method} on {len(problem.scenarios)} scenario(s) and {pool.size} rank(s), into {folder.path}")
        compile_once(folder.say)
        pool.load(problem)
        pool.start_counting()
        if job.progress.history:
            folder.say(f"Resuming from the checkpoint, after {job.progress.history[-1].seconds:.1f} s of earlier work.")
        rounds = _rounds(job, pool)
        with kept_by(clock):
            job, run, keeper, status = rounds.search(_search) if rounds else _search(job, pool)
            problem, measures, best = job.problem, job.progress.milestones | _measures(run), run.best
            with rounds.keeping_time() if rounds else contextlib.nullcontext():
                status, found = _checked(job, run, status, keeper, bool(rounds and rounds.keeps_plan))
            by_phase, phase_tables = rounds.finish(run, found.warnings) if rounds else (None, {})
            if rounds and job.plan is None and clock.interrupted and not rounds.is_whole:
                status = "interrupted"
        if run.bound > -math.inf:
            measures["raw_bound"] = run.bound
        if run.best is not best:
            keeper.save_now(run, status)
        elif len(job.progress.out_of_sample.figures):
            keeper.save()
        best = run.best if run.best and (run.best.meets or job.plan is not None) else None
        if run.best and not best and status not in _CUT_SHORT:
            status = "infeasible"
        result = Result(
            status=status,
            method=job.method,
            ranks=pool.size,
            scenarios=len(problem.scenarios),
            seconds=clock.seconds,
            best=best.outcome if best else None,
            nothing_built=run.nothing_built,
            lower_bound=None if run.best and not best else run.lower_bound,
            history=_history(run),
            measures=measures | {"peak_memory_mb": max(pool.call(_peak_memory_mb))},
            folder=folder.path,
            validation=found.validation,
            ac_check=found.ac_check,
            explanation=found.explanation,
            model=run.model,
            risk=run.risk() if best else None,
            caps=run.caps(),
            failing_outages=run.failing_outages(),
            outage_model=problem.study.reliability.outage_model,
            reliability=reliability_of(problem, best, run.nothing) if best else None,
            nearest=run.best.outcome if run.best and not best else None,
            warnings=tuple(found.warnings),
            input_warnings=job.warnings,
            doubts=job.doubts,
            currency=problem.study.economics.currency,
            energy_bill_per_day=run.energy_bill_per_day,
            searched=job.progress.searched or status not in _CUT_SHORT,
            network_reduction=reduction_of(problem),
            sources=_sources(job, run),
            thinned_by=thinning_keys(problem.study, problem.feeder),
            representative_days=problem.readings.days,
            full_year=found.full_year,
            outage_log=problem.readings.log_use,
            storms=storms_of(problem, best, run.nothing, found.fresh_damage) if best else None,
            three_phase_check=by_phase,
            worst_outages=found.worst_outages,
            wires_only=found.wires_only,
        )
        tables = profiles(problem, best, run.nothing, found.fresh) | phase_tables if best else None
        folder.write(
            problem,
            result,
            best.days if best and request.details else None,
            tables,
            partial(_in_time_for_report, clock),
        )
    return result


class Search(NamedTuple):
    """One search for a plan, or the evaluation of a given one, and how it ended."""

    job: Job
    run: Run
    keeper: _Keeper
    status: Status


def _search(job: Job, pool: WorkerPool) -> Search:
    keeper = _Keeper(job)
    run = Run(job.problem, pool, job.progress, job.request.details, keeper.on_step)
    status = _find(run, job.start) if job.plan is None else _evaluate(run, job.plan)
    keeper.save_now(run, status)
    return Search(job, run, keeper, status)


def _rounds(job: Job, pool: WorkerPool) -> Rounds | None:
    if job.problem.model_files is None:
        return None
    from dgda.driver.rounds import Rounds  # SciPy's parts are slow to import

    return Rounds(job, pool)


@contextlib.contextmanager
def _in_time_for_report(clock: Clock) -> Iterator[None]:
    with kept_by(clock), clock.reporting():
        yield


def _checked(job: Job, run: Run, status: Status, keeper: _Keeper, keeps_plan: bool) -> tuple[Status, Findings]:
    def say(text: str) -> None:
        job.folder.say(f"{run.clock.seconds:7.1f} s  {text}", progress=True)
        keeper.save_if_due()

    searched, by_paper = job.plan is None, _is_papers(run.problem)
    run.part = "local search"
    in_vain = searched and run.best and not run.best.meets
    found = Findings() if in_vain else assess(run, searched and not by_paper, say, keeps_plan)
    if searched and by_paper and run.best and run.model is None:
        name = run.problem.study.model.formulation
        found.warnings.insert(0, f'The model "{name}" gave no plan as good in time; this one was found without it.')
    if searched and run.settings.net_gap is not None and run.closed and run.nothing is None:
        found.warnings.append("Building nothing has no cost here, so there is no net gap; solve.gap alone was met.")
    if run.bound_is_refuted:
        found.warnings.append(
            f"The bound, {run.bound:.8g} a day, lies above the cost of a plan, {run.best_total:.8g}, so none is given. "
            "That is a fault in dgda; please report this study."
        )
    found.warnings[:0] = run.warnings
    for warning in found.warnings:
        job.folder.say(warning, logging.WARNING)
    if searched and run.clock.interrupted and not found.is_whole:
        return "interrupted", found  # so that a batch job is requeued
    if run.bound_is_refuted:
        return "stalled" if status == "gap_reached" else status, found
    return "gap_reached" if status in ("stalled", "iteration_limit") and run.closed else status, found


def _sources(job: Job, run: Run) -> Sources | None:
    if job.plan is not None:
        return None
    found = job.progress.sources
    return Sources(found.get("plan"), None if run.lower_bound is None else found.get("bound"), found.get("form"))


def _history(run: Run) -> tuple[Step, ...]:
    """A refuted bound casts doubt on those before it."""
    if run.bound_is_refuted:
        return tuple(replace(step, lower_bound=None) for step in run.progress.history)
    return tuple(run.progress.history)


def _is_papers(problem: Problem) -> bool:
    return problem.study.model.formulation != "branch_flow"


class _Keeper:
    """Logs each step, and saves a checkpoint as often as that stays cheap."""

    def __init__(self, job: Job) -> None:
        self.job, self.due_at, self._warned = job, 0.0, False
        self._study = checkpoint.identity(job.problem)

    def save_now(self, run: Run, stage: str) -> None:
        self.due_at = 0
        run.step(stage)

    def on_step(self, step: Step) -> None:
        self.save_if_due()
        self.job.folder.say(progress_line(step), progress=True)

    def save_if_due(self) -> None:
        if time.monotonic() >= self.due_at:
            self.save()

    def save(self) -> None:
        if self.job.plan is not None:
            return
        folder, began = self.job.folder, time.monotonic()
        try:
            checkpoint.save(folder.path / CHECKPOINT, self.job.progress, self._study)
        except OSError as error:
            if not self._warned:
                folder.say(f"No checkpoint could be written ({error.strerror}); the run goes on.", logging.WARNING)
            self._warned = True
        self.due_at = began + (time.monotonic() - began) / _CHECKPOINT_SHARE


def _stopped(clock: Clock) -> Status:
    return "interrupted" if clock.interrupted else "time_limit"


def _find(run: Run, start: Plan) -> Status:
    run.part = "the greedy start"
    try:
        if run.progress.best is not None:
            run.cost(run.progress.best, run.progress.hints)
        began = run.clock.seconds
        run.cost(())
        costing_s = run.clock.seconds - began
        run.cost(start)
        if not run.progress.searched or start:
            _cost_greedy_plan(run)
        with run.clock.keeping_back(time_for_checks(run, costing_s)):
            run.clock.reserve(_PLAN_PER_NOTHING * costing_s)
            run.part = "Benders decomposition"
            status = _by_method(run)
    except Stop:
        status = _stopped(run.clock)
    if run.best and run.progress.pending is not None:
        with contextlib.suppress(Stop):
            run.cost(run.progress.pending)
    return status


def _by_method(run: Run) -> Status:
    """Run the study's method. Each is imported only here, since Pyomo and mpi-sppy are slow to import."""
    if _is_papers(run.problem):
        from dgda.solve.hedging.paper_model import solve_papers_model

        return solve_papers_model(run)
    if run.settings.method == "benders":
        from dgda.solve.benders.loop import solve_benders

        return solve_benders(run)
    from dgda.solve.hedging.methods import solve_by_hedging

    return solve_by_hedging(run)


def _cost_greedy_plan(run: Run) -> None:
    from dgda.solve.greedy import cost_greedy_plan  # Pyomo is slow to import

    cost_greedy_plan(run)


def _evaluate(run: Run, plan: Plan) -> Status:
    try:
        run.cost(plan)
    except Stop:
        return _stopped(run.clock)
    if plan in run.failures:
        raise _inoperable(run.problem, plan, run.failures[plan])
    with contextlib.suppress(Stop):
        run.cost((), compare_only=True)
    return "evaluated"


def _inoperable(problem: Problem, plan: Plan, scenario: str) -> InputError:
    """Return the error for a given plan that fails in a scenario, with the likeliest cause."""
    failure = f"cannot be operated in scenario {scenario}"
    if problem.candidates.can_fail(plan):
        remedy = 'Move the bank, or set capacitors.control = "switched".'
        return refuse("--plan", f"{failure}, where a fixed bank breaks a limit", remedy)
    if problem.limits.rises:
        return refuse("--plan", f"{failure}, as no shedding keeps network.v_min_margins_pu", "Lower those margins.")
    return refuse("--plan", f"{failure}, where no shedding keeps the limits", "Check its upgrades' figures.")


def _peak_memory_mb(_: Worker) -> float:
    """This rank's, or that of its solver's process if larger."""
    stop_helper()  # a child counts only once it has ended
    if sys.platform == "win32":
        return 0.0
    import resource

    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def _measures(run: Run) -> dict[str, float]:
    pool = run.pool
    return {
        "iterations": run.progress.iterations,
        "solve_s": run.clock.seconds,
        "parallel_s": pool.parallel_s,
        "busiest_rank_s": max(pool.busy_s),
        "idlest_rank_s": min(pool.busy_s),
        "slowest_scenarios_s": pool.slowest_s,
        "calls": pool.calls,
        "traffic_bytes": pool.traffic_bytes,
        "most_bytes_to_a_rank": max(pool.sent_bytes),
    }

"""Planning with the paper's MILP or MINLP. That model chooses the plan; AC power flow still gives its cost."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from dgda.arrays import Floats
from dgda.candidates import Plan
from dgda.io.text import dollars
from dgda.lp.milp import solve_model
from dgda.model.build import held_model
from dgda.parallel.worker import Worker
from dgda.result import Status
from dgda.solve import tuning
from dgda.solve.benders.fractional import FractionalMaster
from dgda.solve.benders.loop import solve_benders
from dgda.solve.hedging import cylinders
from dgda.solve.hedging.cylinders import Decision, Phase, Round
from dgda.solve.hedging.fidelity import UNMEASURED, against_ac
from dgda.solve.hedging.methods import forms_of, groups_of
from dgda.solve.hedging.ph import Hedging, Results, switches_in
from dgda.solve.hedging.sizing import Sizing
from dgda.solve.hedging.subproblem import Layout
from dgda.solve.hedging.warm_start import first_consensus, layout_of
from dgda.solve.local_search import LocalSearch
from dgda.solve.progress import Consensus
from dgda.solve.state import GAP_TOLERANCE, Run
from dgda.timing.deadline import Stop


def solve_papers_model(run: Run) -> Status:
    """Let the paper's model choose the plan, then evaluate that plan by AC power flow."""
    problem, clock, fractional = run.problem, run.clock, None
    if run.settings.warm_start:
        run.part = "the warm start"
        with contextlib.suppress(Stop), clock.keeping_back(clock.left_s() * (1 - tuning.PAPER_WARM_SHARE)):
            solve_benders(run)
            fractional = FractionalMaster(run).solve()
        clock.check()
    run.progress.hedging.consensus = None
    groups = groups_of(problem, run.pool.size)
    form = forms_of(problem, Sizing(problem, groups, run.pool.hosts))[0]
    layout, outside_bound = layout_of(run, form, groups, fractional)
    own = _OwnHedging(run, LocalSearch(run), layout, first_consensus(run, form, fractional), outside_bound)
    run.part = own.part
    with clock.keeping_back(clock.left_s() * tuning.PAPER_MEASURING_SHARE if form == "relaxed" else 0):
        plan, results = own.choice()
    own_gap_is_open = own.objective(results) - own.bound > run.gap_asked * abs(own.objective(results))
    hurried = own_gap_is_open and (own.was_stopped or not all(result.finished for result in results.values()))
    if hurried:  # what the model had got to is no choice of its own, so a cheaper plan stays
        run.cost(plan, switches_in(results))
    else:
        before = run.best_total
        run.adopt(plan, switches_in(results))
        if run.best_total > before + GAP_TOLERANCE * abs(before):
            saving = dollars(run.best_total - before)
            message = f"By AC power flow another plan costs {saving} a day less than this model's."
            run.warnings.append(f'{message} model.formulation = "branch_flow" would find it.')
    if run.best and run.best.plan == plan:
        own.note_model(results, own.bound)
        if form == "relaxed":
            with contextlib.suppress(Stop):
                own.note_model(results, own.bound, dict(enumerate(run.pool.each(_with_radial_switches, plan))))
    if clock.interrupted or (hurried and not run.closed):
        raise Stop
    return run.ending


class _OwnHedging(Hedging):
    """This hedging follows the model's own objective. Only the exact AC model's bound holds for the real network."""

    def __init__(self, run: Run, search: LocalSearch, layout: Layout, start: Consensus, outside_bound: float) -> None:
        super().__init__(run, search, layout, start, outside_bound)
        self.was_stopped = False
        self.gap = max(run.gap_asked * (0.95 if len(layout.groups) == 1 else 0.5), GAP_TOLERANCE)

    def prove(self, bound: float) -> None:
        own = max(self.bound, bound)
        if self.run.problem.study.model.formulation == "ac":
            super().prove(bound)
        self.bound = own

    def _on_round(self, report: Round) -> Decision:
        built, rounded = self.choices(), self.run.problem.candidates.rounded
        self.state.mean = built.mean(axis=0)
        if not self._plans:
            costliest = max(report.results, key=lambda g: report.results[g].cost)
            self._plans = [self.layout.start, rounded(built[costliest]), rounded(self.state.mean, tuning.MINORITY)]
        return Decision(stop=self.agreed or self.state.rounds >= tuning.PAPER_MOST_ROUNDS)

    def choice(self) -> tuple[Plan, Results]:
        """Return the model's plan, with its results by group.

        With binaries, hedging can agree on a poor plan or on none. So while its own gap is open, others are tried.
        """
        run, is_split = self.run, len(self.layout.groups) > 1
        self.seat(self.seating)
        closing_s = run.clock.left_s() * tuning.PAPER_CLOSING_SHARE if is_split else 0
        with run.clock.keeping_back(closing_s), self._as_time_allows():
            self.run_phase(Phase(self.gap, self.rho(1e-3), None, with_bounds=False), self._on_round)
        majority = run.problem.candidates.rounded(self.state.mean)
        tried = {majority: self.results} if self.agreed else {}
        for plan in dict.fromkeys([majority, *self._plans]) if is_split and self.results else ():
            least = min(map(self.objective, tried.values()), default=0)
            if plan not in tried and (not tried or least - self.bound > run.gap_asked * abs(least)):
                with self._as_time_allows():
                    tried[plan] = self._solved_at(plan)
        run.pool.call(cylinders.leave)
        if not tried:
            raise Stop
        return min(tried.items(), key=lambda pair: self.objective(pair[1]))

    def _solved_at(self, plan: Plan) -> Results:
        by_rank = self.run.pool.call(cylinders.solve_forms_at, self.run.problem.candidates.vector(plan), self.gap)
        results = {g: result for part in by_rank for g, result in part.items()}
        if any(result.built is None for result in results.values()):
            raise Stop
        return results

    @contextlib.contextmanager
    def _as_time_allows(self) -> Iterator[None]:
        try:
            yield
        except Stop:
            self.was_stopped = True


def _with_radial_switches(worker: Worker, s: int, plan: Plan) -> Floats:
    """Fractional switches are no state to check, so the model is solved again in those that operate the plan."""
    problem = worker.problem.only(plan)
    states = {hour.period: hour.point.closed for hour in worker.aggregated([s], plan)}
    m = held_model(worker.structure.of_variant(problem), problem.scenarios[s], list(states), list(states.values()))
    answer = solve_model(m, problem.study.solve.solver, worker.clock, gap=1e-3, may_fail=True, is_form=True)
    if answer.objective is None and worker.clock.left_s() < 1:
        raise Stop
    return UNMEASURED if answer.objective is None else against_ac(m, problem)

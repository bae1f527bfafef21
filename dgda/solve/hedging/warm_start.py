"""Where hedging starts: cold, or from the relaxation that Benders decomposition has solved."""

from __future__ import annotations

import math

import numpy as np

from dgda.arrays import Floats
from dgda.solve.benders.fractional import Fractional, FractionalMaster
from dgda.solve.benders.passes import Passes
from dgda.solve.benders.root_node import solve_root
from dgda.solve.hedging.subproblem import Form, Layout
from dgda.solve.local_search import LocalSearch
from dgda.solve.progress import Consensus
from dgda.solve.state import Run


def warm_start(run: Run, search: LocalSearch, with_plan: bool) -> Fractional:
    """Solve the relaxation with fractional investments, for its duals. Extensive forms get a plan too."""
    run.part = "the warm start"
    solve_root(run, Passes(run))
    fractional = FractionalMaster(run).solve()
    run.note("warm_start_bound", fractional.bound, only_once=True)
    if with_plan:
        search.begin([run.progress.pending or ()])
        run.note("warm_start_cost", run.best_total, only_once=True)
    return fractional


def risk_factors(run: Run, fractional: Fractional | None) -> Floats:
    """Return, by scenario, a factor on its recourse cost that stands in for CVaR. Any tail gives a valid bound."""
    problem, cuts = run.problem, run.cuts.by_scenario
    if not problem.measure.weight or not run.best:
        return np.ones(len(problem.scenarios))
    costs = (cuts[:, :, 0] + cuts[:, :, 1:] @ fractional.built).max(axis=0) if fractional else run.best.recourse
    return problem.measure.risk_adjusted(costs) / np.maximum(problem.probabilities, 1e-300)


def _first_weights(run: Run, fractional: Fractional | None) -> Floats:
    """Return W from the duals. It cancels each scenario's own subgradient and leaves all with the expected one."""
    problem, cuts = run.problem, run.cuts
    if fractional is None:
        earlier = run.progress.hedging.consensus
        return earlier.weights if earlier else np.zeros((len(problem.scenarios), len(problem.candidates)))
    passes = len(fractional.weights)  # a second opinion may have added more since
    shares = fractional.weights[:, cuts.group]
    if not problem.measure.is_mean:
        shares[-1] += 1e-9  # a day outside the tail may have no weight at all
        shares *= risk_factors(run, fractional) / shares.sum(axis=0)
    slopes = np.einsum("ps,psc->sc", shares, cuts.by_scenario[:passes, :, 1:])
    return problem.probabilities @ slopes - slopes


def first_consensus(run: Run, form: Form, fractional: Fractional | None) -> Consensus:
    """Hedging on cuts begins with continuous investments, unless the warm start has solved that relaxation."""
    on_cuts = form == "cuts"
    mean = fractional.built if fractional and on_cuts else np.zeros(len(run.problem.candidates))
    return Consensus(_first_weights(run, fractional), mean, 0, is_fractional=on_cuts and fractional is None)


def layout_of(run: Run, form: Form, groups: list[list[int]], fractional: Fractional | None) -> tuple[Layout, float]:
    """Rule out each choice whose reduced cost alone lifts the bound above the best cost, which then bounds those."""
    count, start = len(run.problem.candidates), run.progress.best or ()
    factors = risk_factors(run, fractional)
    if form == "cuts" or fractional is None or not (run.best and run.best.meets):
        return Layout(form, groups, np.arange(count), np.arange(0), start, factors), math.inf
    margin = run.best_total - fractional.bound + 1e-6 * abs(run.best_total)
    built = run.problem.candidates.vector(start) > 0
    kept = np.flatnonzero((fractional.reduced_costs <= margin) | built)
    forced = np.flatnonzero((-fractional.reduced_costs > margin) & built)
    return Layout(form, groups, kept, forced, start, factors), run.best_total

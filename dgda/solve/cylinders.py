"""Hedging as the ranks see it: mpi-sppy's PH object in the hub, and the two spokes that work beside it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dgda.arrays import Floats
from dgda.candidates import Plan
from dgda.solve import sppy
from dgda.solve.subproblems import Bundle, CutModel, Layout, Verdict
from dgda.solve.worker import Worker

HUB, BOUND, INCUMBENT = range(3)

_OPTIONS = {
    "solver_name": "unused",  # solve_one does the solving
    "PHIterLimit": 0,  # rank 0 steps the iterations, to checkpoint between them
    "defaultPHrho": 1.0,
    "convthresh": 0.0,
    "verbose": False,
    "display_progress": False,
    "toc": False,
    "turn_off_names_check": True,  # in a bundle the variables carry its first scenario's name
    "linearize_binary_proximal_terms": True,  # exact, as x² = x; HiGHS solves no MIQP
}


class Hedge(sppy.EvenRanks, sppy.PH):
    """mpi-sppy keeps W, x̄ and the proximal terms. Solving is ours, since its own trusts a failed solve's old bound."""

    def __init__(self, worker: Worker, layout: Layout, parts: Mapping[int, CutModel | Bundle], comm: Any) -> None:
        def create(name: str) -> pyo.ConcreteModel:
            part, group = parts[sppy.number(name)], layout.groups[sppy.number(name)]
            sppy.declare_first_stage(part.model, math.fsum(worker.problem.probabilities[group]), part.first_stage)
            return part.model

        super().__init__(dict(_OPTIONS), sppy.names(len(layout.groups)), create, mpicomm=comm)
        self.parts, self.layout = parts, layout
        self._verdicts: dict[int, Verdict] = {}
        self._gap = 0.0
        self.PH_Prep(defer_attach=False)
        self._reenable_W()

    def put(self, name: str, values: Floats) -> None:
        """Set W by group, or rho or xbars for all groups."""
        for label, model in self.local_scenarios.items():
            row = values[sppy.number(label)] if values.ndim == 2 else values
            for c, value in enumerate(row.tolist()):
                model._mpisppy_model.component(name)["ROOT", c] = value

    def get(self, name: str) -> dict[int, Floats]:
        entries = range(len(self.layout.kept))
        return {
            sppy.number(label): np.array([model._mpisppy_model.component(name)["ROOT", c].value for c in entries])
            for label, model in self.local_scenarios.items()
        }

    def solve_all(self, gap: float, fixed: Floats | None) -> dict[int, Verdict]:
        """With `fixed` (NaN where free), a proximal step. Without, nothing is fixed and the bounds are Lagrangian."""
        low = self.layout.forced.astype(float) if fixed is None else np.fmax(fixed, self.layout.forced)
        high = np.ones(len(low)) if fixed is None else np.fmin(fixed, 1)
        for part in self.parts.values():
            for variable, *bounds in zip(part.first_stage, low.tolist(), high.tolist(), strict=True):
                variable.bounds = tuple(bounds)
                variable.value = round(min(max(variable.value, bounds[0]), bounds[1]))  # solvers start from it
        if fixed is None:
            self._disable_prox()
        else:
            self._reenable_prox()
        self._verdicts, self._gap = {}, gap
        self.solve_loop()
        return self._verdicts

    def solve_one(self, solver_options: Any, k: str, s: Any, **_: Any) -> float:
        share = 1 / (len(self.parts) - len(self._verdicts))
        self._verdicts[sppy.number(k)] = self.parts[sppy.number(k)].solve(self._gap, share)
        return 0.0


@dataclass
class Seat:
    """This rank's place among the cylinders. With no spokes, the hub's ranks take every role."""

    roles: tuple[int, ...]
    index: int
    size: int
    parts: dict[int, CutModel | Bundle] = field(default_factory=dict)
    hedge: Hedge | None = None


@dataclass(frozen=True)
class Orders:
    """One round's work for each role; None leaves that role idle."""

    gap: float
    hub: tuple[Floats, Floats] | None = None  # rho and the fixed candidates
    bound: bool = False
    weights: Floats | None = None  # for a spoke; the hub holds its own
    plans: Sequence[Plan] = ()
    families: Sequence[Sequence[int]] = ()  # for which those are estimated
    in_hub: bool = False  # solve for the bound there even with spokes, as its plans start the hedging


@dataclass
class Replies:
    hub: dict[int, Verdict] = field(default_factory=dict)
    bound: dict[int, Verdict] = field(default_factory=dict)
    estimates: dict[tuple[Plan, int], Floats] = field(default_factory=dict)


def _seat(worker: Worker, groups: int, spokes: bool) -> Seat:
    rank, ranks = worker.comm.Get_rank(), worker.comm.Get_size()
    if not spokes:
        size = min(ranks, groups)
        return Seat((HUB, BOUND) if rank < size else (), rank, size)
    size = min(ranks // 3, groups)
    if rank < 2 * size:
        return Seat((rank // size,), rank % size, size)
    return Seat((INCUMBENT,), rank - 2 * size, ranks - 2 * size)


def build_parts(worker: Worker, layout: Layout, spokes: bool) -> None:
    """Apart from `join_up`, since a rank that is told to stop here must not leave others in a collective."""
    seat = worker.kept["seat"] = _seat(worker, len(layout.groups), spokes)
    if HUB in seat.roles or BOUND in seat.roles:
        kind = CutModel if layout.form == "cuts" else Bundle
        for g in range(seat.index, len(layout.groups), seat.size):
            seat.parts[g] = kind(worker, layout, layout.groups[g])
    worker.kept["layout"] = layout


def join_up(worker: Worker, weights: Floats, mean: Floats) -> None:
    seat, comm = worker.kept["seat"], worker.comm
    if comm.Get_size() > 1:
        comm = comm.Split(min(seat.roles, default=INCUMBENT), comm.Get_rank())
    if seat.parts:
        with sppy.quiet():
            seat.hedge = Hedge(worker, worker.kept["layout"], seat.parts, comm)
        seat.hedge.put("W", weights)
        seat.hedge.put("xbars", mean)


def do_round(worker: Worker, orders: Orders) -> Replies:
    seat, replies = worker.kept["seat"], Replies()
    if orders.bound and (HUB if orders.in_hub else BOUND) in seat.roles:
        if orders.weights is not None:
            seat.hedge.put("W", orders.weights)
        replies.bound = seat.hedge.solve_all(orders.gap, None)
    if orders.hub is not None and HUB in seat.roles:
        seat.hedge.put("rho", orders.hub[0])
        replies.hub = seat.hedge.solve_all(orders.gap, orders.hub[1])
    if INCUMBENT in seat.roles:
        for plan in orders.plans:
            for f in range(seat.index, len(orders.families), seat.size):
                with worker.on(orders.families[f][0]):
                    replies.estimates[plan, f] = worker.estimate(orders.families[f], plan)
    return replies


def average(worker: Worker, rho: Floats) -> dict[int, Floats]:
    """The hedging step: x̄ across the hub's ranks, then W += rho (x - x̄). Returns W by group."""
    seat = worker.kept["seat"]
    if HUB not in seat.roles:
        return {}
    seat.hedge.put("rho", rho)
    seat.hedge.Compute_Xbar()
    seat.hedge.Update_W(verbose=False)
    return seat.hedge.get("W")


def leave(worker: Worker) -> None:
    worker.kept.clear()

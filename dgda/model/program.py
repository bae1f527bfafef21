"""A compiled model in one persistent HiGHS instance, with tangents added as its solutions need them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo

from dgda.arrays import Floats, Ints
from dgda.errors import SolveError
from dgda.model.cones import Precision, separate, tangents
from dgda.model.data import Data
from dgda.model.matrix import CompiledModel, Numbers

_Status = highspy.HighsModelStatus
_MOST_ROUNDS = 40
_KEPT_TANGENTS = 3


def quiet_highs() -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    # One thread a rank. HiGHS keeps one pool a process, so every instance must ask for the same.
    highs.setOptionValue("threads", 1)
    return highs


@dataclass(frozen=True)
class Start:
    """What one solve hands to a similar one: its tangents, by cone and point, and its basis."""

    cones: Ints
    points: Floats
    basis: highspy.HighsBasis | None


@dataclass(frozen=True)
class Solution:
    """`cost` never exceeds the cost with exact cones, and `slopes` is its subgradient in the first stage."""

    cost: float
    slopes: Floats
    values: Floats
    start: Start


class Program:
    """A solve depends only on its arguments, never on the solves before it, so ranks agree to the last digit."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self.model = CompiledModel(model)
        self._typical = Start(np.zeros(0, dtype=int), np.zeros(0), None)
        self._highs = quiet_highs()
        self._highs.setOptionValue("presolve", "off")
        # Exact steepest-edge weights cost more to set up than a warm solve takes.
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        self._highs.setOptionValue("simplex_scale_strategy", 0)
        self._highs.setOptionValue("dual_simplex_cost_perturbation_multiplier", 0.0)

    def prime(self, data: Data, precision: Precision) -> None:
        """Solve a typical case once, as the start of every solve that brings none."""
        if solution := self.solve(data, precision):
            self._typical = solution.start

    def solve(
        self, data: Data, precision: Precision, start: Start | None = None, cutoff: float = np.inf
    ) -> Solution | None:
        """None if there is no solution, or none that costs less than `cutoff`. `data` also gives `build`."""
        model, highs, start = self.model, self._highs, start or self._typical
        numbers, first_stage = model.numbers(data), model.columns.get("build", np.zeros(0, dtype=int))
        if "build" in model.columns:
            numbers.column_low[first_stage] = numbers.column_high[first_stage] = data["build"]
        cones, points = start.cones, start.points
        self._load(numbers, start)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            if not self._run() or highs.getObjectiveValue() >= cutoff:
                return None
            solution = highs.getSolution()
            values = np.array([*solution.col_value, 1.0])
            at_cones = np.einsum("kfc,kc->kf", model.cone_forms, values[model.cone_columns])
            new_cones, new_points = separate(model.is_disk, model.cone_weight, at_cones, precision)
            if not len(new_cones) or not rounds_left:
                break
            low, starts, indices, entries = self._rows(new_cones, new_points)
            highs.addRows(len(low), low, np.full(len(low), np.inf), len(entries), starts[:-1], indices, entries)
            cones, points = np.concatenate([cones, new_cones]), np.concatenate([points, new_points])
        cost, slopes = highs.getObjectiveValue(), np.array(solution.col_dual)[first_stage]
        return Solution(cost, slopes, values, self._keep(cones, points, at_cones))

    def _rows(self, cones: Ints, points: Floats) -> tuple[Floats, Any, Any, Floats]:
        model = self.model
        block = np.einsum("kf,kfc->kc", tangents(model.is_disk[cones], points), model.cone_forms[cones])
        columns = model.cone_columns[cones]
        used = columns >= 0
        starts = np.concatenate([[0], used.sum(axis=1).cumsum()]).astype(np.int32)
        return -block[:, -1], starts, columns[used], block[used]

    def _load(self, numbers: Numbers, start: Start) -> None:
        model = self.model
        low, starts, indices, entries = self._rows(start.cones, start.points)
        status = self._highs.passModel(
            model.width,
            len(numbers.row_low) + len(low),
            len(numbers.values) + len(entries),
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            numbers.offset,
            numbers.cost,
            numbers.column_low,
            numbers.column_high,
            np.concatenate([numbers.row_low, low]),
            np.concatenate([numbers.row_high, np.full(len(low), np.inf)]),
            np.concatenate([model.starts[:-1], model.starts[-1] + starts[:-1]]),
            np.concatenate([model.indices, indices]),
            np.concatenate([numbers.values, entries]),
            np.zeros(model.width, dtype=np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise SolveError("HiGHS refused the model; check the study for extreme values")
        if start.basis is not None:
            self._highs.setBasis(start.basis)

    def _run(self) -> bool:
        """Whether the program is feasible. Any verdict but optimal is checked again from scratch."""
        highs = self._highs
        highs.run()
        if highs.getModelStatus() != _Status.kOptimal:
            highs.clearSolver()
            highs.setOptionValue("presolve", "on")
            highs.run()
            highs.setOptionValue("presolve", "off")
        status = highs.getModelStatus()
        if status not in (_Status.kOptimal, _Status.kInfeasible):
            raise SolveError(f"HiGHS stopped with: {highs.modelStatusToString(status)}")
        return bool(status == _Status.kOptimal)

    def _keep(self, cones: Ints, points: Floats, at_cones: Floats) -> Start:
        """Drop all but the tangents nearest to the solution. They are slack, so the basis stays valid."""
        slack = (tangents(self.model.is_disk[cones], points) * at_cones[cones]).sum(axis=1)
        order = np.lexsort((slack, cones))
        rank = np.empty(len(cones), dtype=int)
        rank[order] = np.arange(len(cones)) - np.searchsorted(cones[order], cones[order])
        first_cut = len(self.model.starts) - 1
        basic = self._highs.getBasicVariables()[1]
        is_basic = np.zeros(len(cones), dtype=bool)
        is_basic[-1 - basic[basic < -first_cut] - first_cut] = True
        dropped = is_basic & (rank >= _KEPT_TANGENTS)
        if dropped.any():
            self._highs.deleteRows(int(dropped.sum()), (first_cut + np.flatnonzero(dropped)).astype(np.int32))
        return Start(cones[~dropped], points[~dropped], self._highs.getBasis())

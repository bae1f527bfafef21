"""A Pyomo model compiled once into arrays, whose numbers follow its mutable parameters.

Scenarios differ only in data, so one compiled model serves them all at NumPy's speed.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.repn import generate_standard_repn

from dgda.arrays import Floats, Ints
from dgda.model.names import check as check_names
from dgda.model.structure import Data
from dgda.timing.deadline import watched

Terms = list[tuple[float, tuple[int, ...]]]  # a polynomial: each term's factor and its parameters' positions
_SUMS = (expr.SumExpression, expr.NPV_SumExpression)
_PHASE = "compiling a model"


def _expand(node: Any, position: dict[int, int]) -> Terms:
    """Multiply out an expression in the parameters. `position` gives each parameter's place, by its id."""
    if id(node) in position:
        return [(1.0, (position[id(node)],))]
    if not hasattr(node, "args"):
        return [(float(pyo.value(node)), ())]
    if isinstance(node, _SUMS):
        # Pyomo nests a sum of parameters two at a time, too deeply for recursion on a large feeder.
        terms, waiting = [], [node]
        while waiting:
            if isinstance(part := waiting.pop(), _SUMS):
                waiting += part.args
            else:
                terms += _expand(part, position)
        return terms
    parts = [_expand(argument, position) for argument in node.args]
    if isinstance(node, expr.NegationExpression):
        return [(-factor, names) for factor, names in parts[0]]
    if isinstance(node, expr.ProductExpression):
        return [(f * g, first + second) for f, first in parts[0] for g, second in parts[1]]
    raise TypeError(f"{node} is not a polynomial in the model's parameters")


class _Polynomials:
    """This is a vector of polynomials in the parameters. The parameters end with a 1, which pads short terms."""

    def __init__(self, expressions: Sequence[Any], position: dict[int, int]) -> None:
        terms = [(k, *term) for k, node in enumerate(watched(expressions, _PHASE)) for term in _expand(node, position)]
        fixed, varying = [t for t in terms if not t[2]], [t for t in terms if t[2]]
        degree = max((len(names) for _, _, names in varying), default=1)
        self._constant = np.zeros(len(expressions))
        np.add.at(self._constant, [k for k, _, _ in fixed], [factor for _, factor, _ in fixed])
        self._entry = np.array([k for k, _, _ in varying], dtype=int)
        self._factor = np.array([factor for _, factor, _ in varying])
        padded = [names + (-1,) * (degree - len(names)) for _, _, names in varying]
        self._names = np.array(padded, dtype=int).reshape(-1, degree).T.copy()

    def __call__(self, parameters: Floats) -> Floats:
        products = self._factor * parameters[self._names].prod(axis=0)
        return self._constant + np.bincount(self._entry, products, len(self._constant))


@dataclass
class Numbers:
    """These are the numbers of a compiled model at one set of data. `values` are the entries of its matrix."""

    cost: Floats
    offset: float
    column_low: Floats
    column_high: Floats
    row_low: Floats
    row_high: Floats
    values: Floats
    tied_factors: Floats


class CompiledModel:
    """A compiled model is a Pyomo model's linear relaxation as a sparse matrix, with its cones as small dense blocks.

    `columns` and `rows` give the places of each variable and constraint by name. `model/names.py` declares the names on
    which solvers rely.
    """

    def __init__(self, m: pyo.ConcreteModel, first_stage_given: bool = False) -> None:
        check_names(m)
        self._names = [param.local_name for param in m.component_objects(pyo.Param)]
        entries = [entry for name in self._names for entry in m.component(name).values()]
        position = {id(entry): k for k, entry in enumerate(entries)}
        variables = list(m.component_data_objects(pyo.Var))
        self._column = {id(variable): j for j, variable in enumerate(variables)}
        self.width = len(variables)
        self.integer = np.array([variable.is_integer() for variable in variables])
        self.columns: dict[str, Ints] = {
            var.local_name: np.array([self._column[id(entry)] for entry in var.values()], dtype=int)
            for var in m.component_objects(pyo.Var)
        }

        # With the first stage given, a constraint `sign · column ≤ factor · build` is a limit too.
        given = self.columns["build"].tolist() if first_stage_given and "build" in self.columns else []
        built = {j: c for c, j in enumerate(given)}
        tied, tied_factors = [], []
        # Each limit is (column, low, high); a constraint on one variable becomes one too.
        limits = [(j, *_range(*pair)) for j, v in enumerate(variables) for pair in _bounds(v)]
        starts, indices, values = [0], [], []
        ranges: list[tuple[Any, Any]] = []
        rows: dict[str, list[int]] = {rule.local_name: [] for rule in m.component_objects(pyo.Constraint)}
        for row in watched(list(m.component_data_objects(pyo.Constraint, active=True)), _PHASE):
            lower, body, upper = row.to_bounded_expression()
            columns, factors, constant = self._linear(body)
            low, high = _range(lower, upper, constant)
            if len(columns) == 1 and _is(factors[0], 1, -1):
                limits.append((columns[0], low, high) if factors[0] > 0 else (columns[0], -high, -low))
            elif (
                [j in built for j in columns] == [False, True]
                and _is(factors[0], 1, -1)
                and _is(low, -np.inf)
                and _is(high, 0)
            ):
                tied.append((columns[0], factors[0], built[columns[1]]))
                tied_factors.append(-factors[1])
            else:
                rows[row.parent_component().local_name].append(len(ranges))
                indices += columns
                values += factors
                starts.append(len(indices))
                ranges.append((low, high))
        self.tied_columns, self.tied_signs, self.tied_to = np.array(tied, dtype=int).reshape(-1, 3).T
        self.rows = {name: np.array(found, dtype=int) for name, found in rows.items()}
        self.starts, self.indices = np.array(starts, dtype=np.int32), np.array(indices, dtype=np.int32)
        self._limited = np.array([limit[0] for limit in limits], dtype=int)
        self._priced, costs, offset = self._linear(m.daily_cost.expr)

        pieces = [costs, [offset], *list(zip(*limits, strict=True))[1:]]
        pieces += [[low for low, _ in ranges], [high for _, high in ranges], values, tied_factors]
        self._splits = np.cumsum([len(piece) for piece in pieces])[:-1]
        self._polynomials = _Polynomials([node for piece in pieces for node in piece], position)
        self._compile_cones(m.cones)

    def _linear(self, node: Any) -> tuple[list[int], list[Any], Any]:
        """Return the columns, factors and constant of a linear expression. The last two may hold parameters."""
        linear = generate_standard_repn(node, compute_values=False, quadratic=False)
        if not linear.is_linear():
            raise TypeError(f"{node} is not linear")
        return [self._column[id(v)] for v in linear.linear_vars], list(linear.linear_coefs), linear.constant

    def _compile_cones(self, cones: Sequence[Any]) -> None:
        """`cone_forms[cone, form]` multiplies the columns `cone_columns[cone]`; column -1 stands for 1."""
        self.is_second_order = np.array([cone.is_second_order for cone in cones], dtype=bool)
        self.cone_weight = np.array([cone.weight for cone in cones], dtype=float)
        self.cone_share = np.array([self._column.get(id(cone.share), -1) for cone in cones], dtype=int)
        parsed = [[self._linear(form) for form in cone.forms] for cone in watched(cones, _PHASE)]
        used = [sorted({j for columns, _, _ in forms for j in columns}) for forms in parsed]
        most = max(map(len, used), default=0) + 1
        self.cone_columns = np.full((len(cones), most), -1, dtype=np.int32)
        self.cone_forms = np.zeros((len(cones), 3, most))
        for k, forms in enumerate(parsed):
            self.cone_columns[k, : len(used[k])] = used[k]
            for form, (columns, factors, constant) in zip(self.cone_forms[k], forms, strict=True):
                # float() refuses a mutable parameter, so a cone cannot depend on the scenario unnoticed.
                form[[*map(used[k].index, columns), -1]] = [*map(float, factors), float(constant)]

    def numbers(self, data: Data) -> Numbers:
        """Evaluate all costs, limits and entries at these values of the parameters."""
        parameters = np.concatenate([*(data[name].ravel() for name in self._names), [1.0]])
        priced, offset, lows, highs, *rest = np.split(self._polynomials(parameters), self._splits)
        cost, low, high = np.zeros(self.width), np.full(self.width, -np.inf), np.full(self.width, np.inf)
        cost[self._priced] = priced
        np.maximum.at(low, self._limited, lows)
        np.minimum.at(high, self._limited, highs)
        return Numbers(cost, float(offset[0]), low, high, *rest)


def _is(node: Any, *numbers: float) -> bool:
    """Return whether a node is a plain number, with no parameter in it, and one of `numbers`."""
    return type(node) in (int, float) and node in numbers


def _range(lower: Any, upper: Any, constant: Any = 0) -> tuple[Any, Any]:
    """Return the limits on an expression's variable part, with infinity where there is none."""
    low = -np.inf if lower is None else lower - constant
    high = np.inf if upper is None else upper - constant
    return low, high


def _bounds(variable: Any) -> list[tuple[Any, Any]]:
    """Return a variable's bounds as separate pairs.

    Pyomo joins a bound with its domain's as max(...) or min(...), which is no polynomial.
    """
    lows, highs = (
        bound.args if isinstance(bound, expr.MaxExpression | expr.MinExpression) else [bound]
        for bound in (variable.lower, variable.upper)
    )
    return list(itertools.zip_longest(lows, highs))

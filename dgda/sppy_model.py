"""dgda's model for mpi-sppy's own tools, such as

python -m mpisppy.generic_cylinders --module-name dgda.sppy_model --study STUDY --num-scens N ...
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import pyomo.environ as pyo

from dgda.errors import refuse
from dgda.loading import load_problem
from dgda.model.build import scenario_model
from dgda.model.data import Structure
from dgda.solve import sppy
from dgda.solve.export import check_own_switching

__all__ = [
    "inparser_adder",
    "kw_creator",
    "scenario_creator",
    "scenario_denouement",
    "scenario_names",
    "scenario_names_creator",
]

Where = str | os.PathLike[str]


@lru_cache(maxsize=1)
def _cached(study: str, overrides: str, folder: str) -> Structure:
    problem = load_problem(study, json.loads(overrides))
    check_own_switching(problem, study)
    for cap in problem.ceilings:
        raise refuse(study, "a cap ties all scenarios together", "Leave it out, or use dgda plan or export.", cap.key)
    return Structure(problem)


def _structure(study: Where, overrides: Mapping[str, object] | None) -> Structure:
    return _cached(os.fspath(study), json.dumps(dict(overrides or {}), default=os.fspath), os.getcwd())  # noqa: PTH109


def scenario_names(study: Where = "ieee69", overrides: Mapping[str, object] | None = None) -> list[str]:
    """scen0, scen1 and so on, one for each scenario of the study. Its files are read afresh."""
    _cached.cache_clear()
    return sppy.names(len(_structure(study, overrides).problem.scenarios))


def scenario_creator(
    name: str, study: Where = "ieee69", overrides: Mapping[str, object] | None = None
) -> pyo.ConcreteModel:
    """One scenario's Pyomo model. Its first stage is `build`; `candidate_list[c]` says what `build[c]` stands for."""
    structure = _structure(study, overrides)
    problem = structure.problem
    if name not in sppy.names(len(problem.scenarios)):
        raise refuse(study, f'there is no scenario "{name}"', f"Use scen0 to scen{len(problem.scenarios) - 1}.")
    scenario = problem.scenarios[sppy.number(name)]
    m = scenario_model(structure, scenario, with_risk=True)
    m.candidate_list = problem.candidates.describe(tuple(range(len(problem.candidates))))
    shared = [*m.build.values(), *([m.value_at_risk] if problem.measure.weight else [])]
    sppy.declare_first_stage(m, scenario.probability, shared, m.investment_cost)
    return m


def scenario_names_creator(num_scens: int, start: int | None = None) -> list[str]:
    return sppy.names(num_scens, start or 0)


def inparser_adder(cfg: Any) -> None:
    cfg.num_scens_required()
    cfg.add_to_config("study", description="a dgda study file or built-in name", domain=str, default="ieee69")


def kw_creator(cfg: Any) -> dict[str, object]:
    if (count := len(scenario_names(cfg.study))) != cfg.num_scens:
        raise refuse("--num-scens", f"is {cfg.num_scens}, but the study has {count} scenarios", f"Give {count}.")
    return {"study": cfg.study}


def scenario_denouement(rank: int, scenario_name: str, scenario: pyo.ConcreteModel) -> None:
    """mpi-sppy requires this hook; a scenario has nothing of its own to report."""

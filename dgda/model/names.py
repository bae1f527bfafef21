"""The components of the model that solvers address by name, declared part by part.

Each part declares its names as it is added to a model, and compiling checks that the model has them all. So a rename
fails at once, where it might otherwise leave a solver's data unread or a lazy constraint always in the LP.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Names:
    """These are the components of one part of the model that code outside `model/` looks up or gives data for."""

    variables: tuple[str, ...] = ()
    constraints: tuple[str, ...] = ()
    lazy_constraints: tuple[str, ...] = ()  # they seldom bind, so an LP takes them in only once they are broken
    parameters: tuple[str, ...] = ()


OPERATION = Names(
    variables=(
        "v_sqr_pu",
        "mid_v_sqr_pu",
        "tap_v_sqr_pu",
        "switch_drop_pu",
        "p_flow_pu",
        "q_flow_pu",
        "unserved",
        "device_p_pu",
        "device_q_pu",
        "generation_share",
        "existing_q_pu",
    ),
    constraints=("p_balance", "q_balance"),
    lazy_constraints=("p_flow_if_closed", "q_flow_if_closed", "current_if_closed"),
    parameters=("hours", "demand_pu", "current_cap_pu", "source_cap_pu"),
)
LOSSES = Names(lazy_constraints=("mid_voltage_if_closed",))
VARIANTS = Names(variables=("variant_flow_pu",), lazy_constraints=("flow_if_variant", "current_if_variant"))
SWITCHING = Names(
    variables=("build", "closed"),
    constraints=("served_if_reached",),
    lazy_constraints=("no_voltage_rise",),
    parameters=("must_close", "may_close", "demand_share", "must_feed", "never_fed", "holds_opening", "openings"),
)
RECONFIGURATION = Names(constraints=("operations_limit",), lazy_constraints=("reason_to_open",))
ENERGISATION = Names(variables=("live",), lazy_constraints=("life_if_closed",))
DISPATCH = Names(parameters=("build", "closed", "live", "waste_per_mwh"))
BANKS = Names(lazy_constraints=("bank_at_most", "bank_at_least"))
BATTERY_CYCLE = Names(variables=("charging",))
BATTERY_TARGETS = Names(
    constraints=("on_target",), parameters=("target_pu", "stored_per_mwh", "over_per_mwh", "under_per_mwh", "leeway")
)
MASTER = Names(variables=("build", "recourse_cost"))

PARTS = (
    OPERATION,
    LOSSES,
    VARIANTS,
    SWITCHING,
    RECONFIGURATION,
    ENERGISATION,
    DISPATCH,
    BANKS,
    BATTERY_CYCLE,
    BATTERY_TARGETS,
    MASTER,
)
LAZY_CONSTRAINTS = tuple(name for part in PARTS for name in part.lazy_constraints)
RECOURSE_BINARIES = "closed", "live", "charging"  # those that the relaxation makes continuous
LOSS_TANGENTS = "loss_tangents"  # the outer approximation of the rotated cones


def declare(m: Any, part: Names) -> None:
    """Note on a Pyomo model that it must have the components of `part`."""
    m.declared = (*getattr(m, "declared", ()), part)


def check(m: Any) -> None:
    """Raise `LookupError` if a Pyomo model lacks a component that it declares, or has it as another kind."""
    missing = []
    for part in getattr(m, "declared", ()):
        constraints = part.constraints + part.lazy_constraints
        for kind, names in (("Var", part.variables), ("Constraint", constraints), ("Param", part.parameters)):
            for name in names:
                component = m.component(name)
                if component is None or component.ctype.__name__ != kind:
                    missing.append(f"{kind} {name}")
    if missing:
        raise LookupError(
            f"the model has no {', '.join(missing)}. Solvers address that by name, so rename it in "
            "dgda/model/names.py and wherever else the name is quoted."
        )

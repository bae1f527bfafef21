"""What a run found, and how far to trust it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

Status = Literal["gap_reached", "time_limit", "iteration_limit", "stalled", "interrupted", "infeasible", "evaluated"]


@dataclass(frozen=True)
class Device:
    """One thing that a plan builds."""

    kind: str
    location: str
    year: int = 0


@dataclass(frozen=True)
class Costs:
    """Expected dollars a day."""

    investment: float
    operation: float
    loss: float
    reliability: float

    @property
    def total(self) -> float:
        return self.investment + self.operation + self.loss + self.reliability


@dataclass(frozen=True)
class Outcome:
    """A plan operated radially in every hour of every scenario, by AC power flow."""

    plan: tuple[Device, ...]
    cost_per_day: Costs
    eens_mwh_per_day: float
    loss_mwh_per_day: float
    max_voltage_deviation_pu: float


@dataclass(frozen=True)
class Step:
    """The bound and the best cost after one stage of a run."""

    seconds: float
    stage: str
    lower_bound: float | None
    cost: float | None


def relative_gap(cost: float | None, bound: float | None) -> float | None:
    if cost is None or bound is None or (cost == 0 and bound < -1e-9):
        return None
    return max(cost - bound, 0) / abs(cost) if cost else 0.0


@dataclass(frozen=True)
class Result:
    status: Status
    method: str
    ranks: int
    scenarios: int
    seconds: float
    best: Outcome | None  # None if the run ended before any plan was costed
    nothing_built: Outcome | None
    lower_bound: float | None  # None unless proven for every plan on these scenarios
    history: tuple[Step, ...]
    measures: Mapping[str, float]  # memory, time and traffic
    folder: Path

    @property
    def plan(self) -> tuple[Device, ...] | None:
        return self.best.plan if self.best else None

    @property
    def cost_per_day(self) -> Costs | None:
        return self.best.cost_per_day if self.best else None

    @property
    def gap(self) -> float | None:
        return relative_gap(self.best.cost_per_day.total if self.best else None, self.lower_bound)

"""The first stage: one list of things that can be built. A plan is a choice of its rows."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgda.arrays import Floats
from dgda.errors import InputIssue, listed, raise_if_any
from dgda.network.feeder import Feeder
from dgda.result import Device
from dgda.study.settings import Economics, Study
from dgda.tables import read_table

Plan = tuple[int, ...]  # rows of the candidate list, ascending

KINDS = ("generator", "capacitor", "tie")


@dataclass(frozen=True)
class Candidate:
    """A device at a bus, or a line. `place` is that bus's or line's position."""

    kind: str
    location: str
    place: int
    cost: float
    is_line: bool = False
    size_pu: float = 0.0
    fuel_per_mwh: float = 0.0
    holds_island: bool = False


def daily_share(economics: Economics) -> float:
    """What one dollar of investment costs a day: the capital recovery factor over 365."""
    rate, years = economics.discount_rate, economics.years
    return float(rate / -np.expm1(-years * np.log1p(rate)) if rate else 1 / years) / 365


class Candidates:
    """The candidates that fit their budgets. Each kind's budget is one row of `spending`."""

    def __init__(self, study: Study, feeder: Feeder) -> None:
        self.offered = list(_offered(study, feeder))
        self.budgets = np.array([getattr(study, f"{kind}s").budget for kind in KINDS], dtype=float)
        self._daily_share = daily_share(study.economics)
        self._choose_rows([row for row in self.offered if row.cost <= self.budgets[KINDS.index(row.kind)]])

    def _choose_rows(self, rows: list[Candidate]) -> None:
        self.rows = rows
        self.spending = np.array([[row.cost * (row.kind == kind) for row in self.rows] for kind in KINDS], dtype=float)
        self.cost_per_day: Floats = self.spending.sum(axis=0) * self._daily_share
        self.is_line = np.array([row.is_line for row in self.rows], dtype=bool)
        self.devices = [c for c, row in enumerate(self.rows) if not row.is_line]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def most_at_once(self) -> int:
        """The most candidates that any plan can hold."""
        return sum(self.most_of(kind) for kind in KINDS)

    def most_of(self, kind: str) -> int:
        costs = sorted(row.cost for row in self.rows if row.kind == kind)
        return int((np.cumsum(costs) <= self.budgets[KINDS.index(kind)] * (1 + 1e-12)).sum())

    def only(self, kept: Sequence[int]) -> Candidates:
        """A shorter list, for a model from which candidates were ruled out."""
        few = copy.copy(self)
        few._choose_rows([self.rows[c] for c in kept])
        return few

    def vector(self, plan: Plan) -> Floats:
        built = np.zeros(len(self))
        built[list(plan)] = 1
        return built

    def inside(self) -> Floats:
        """A fractional plan within the budgets: most of each line, and no device, which keeps programs quick."""
        share = np.minimum(self.budgets / np.maximum(self.spending.sum(axis=1), 1e-9), 1)
        return np.where(self.spending > 0, share[:, None], 1).min(axis=0) * 0.9 * self.is_line

    def affordable(self, plan: Plan) -> bool:
        return bool((self.spending[:, list(plan)].sum(axis=1) <= self.budgets * (1 + 1e-12)).all())

    def rounded(self, built: Floats, threshold: float = 0.5) -> Plan:
        """The candidates at or above `threshold`, the highest first, as far as the budgets go."""
        plan: list[int] = []
        for c in np.argsort(-built, kind="stable").tolist():
            if built[c] >= threshold and self.affordable((*plan, c)):
                plan.append(c)
        return tuple(sorted(plan))

    def investment_per_day(self, plan: Plan) -> float:
        return float(self.cost_per_day[list(plan)].sum())

    def describe(self, plan: Plan) -> tuple[Device, ...]:
        return tuple(Device(self.rows[c].kind, self.rows[c].location) for c in plan)

    def choose(self, devices: Iterable[Device], file: str) -> Plan:
        """The plan that builds `devices`, or every reason why this study cannot."""
        offered = {(row.kind, row.location): row for row in self.offered}
        chosen: list[Candidate] = []
        issues = []
        for device in devices:
            place, ids = (file, f"{device.kind} {device.location}"), (device.location,)
            row = offered.get((device.kind, device.location))
            if row is None:
                allowed = listed([row.location for row in self.offered if row.kind == device.kind], 10)
                remedy = f"The study offers: {allowed or 'none of this kind'}."
                issues.append(InputIssue(*place, "location", "is not a candidate", remedy, ids))
            elif row in chosen:
                issues.append(InputIssue(*place, "location", "appears twice", "Remove one.", ids))
            else:
                chosen.append(row)
            if device.year != 0:
                issues.append(InputIssue(*place, "year", "is not in economics.build_years", "Write 0.", ids))
        for kind, budget in zip(KINDS, self.budgets, strict=True):
            if (spent := sum(row.cost for row in chosen if row.kind == kind)) > budget * (1 + 1e-12):
                problem = f"cost ${spent:,.0f}, over their budget of ${budget:,.0f}"
                issues.append(InputIssue(file, f"{kind}s", "", problem, f"Remove some, or raise {kind}s.budget."))
        raise_if_any(issues)
        return tuple(sorted(self.rows.index(row) for row in chosen))


def _offered(study: Study, feeder: Feeder) -> Iterable[Candidate]:
    generators, capacitors = study.generators, study.capacitors
    for b, bus in enumerate(feeder.bus_ids):
        if generators.buses == "all" or bus in generators.buses:
            size_pu = generators.size_kva / feeder.base_kva
            yield Candidate(
                "generator", bus, b, generators.cost, False, size_pu, generators.fuel_per_mwh, generators.islanding
            )
    for b, bus in enumerate(feeder.bus_ids):
        if capacitors.buses == "all" or bus in capacitors.buses:
            yield Candidate("capacitor", bus, b, capacitors.cost, size_pu=capacitors.size_kvar / feeder.base_kva)
    for k, line in enumerate(feeder.network.lines):
        if line.status == "candidate" and line.cost is not None:
            yield Candidate("tie", line.line, k, line.cost, is_line=True)


def read_plan(path: Path) -> list[Device]:
    """The devices in a plan table, or in the plan.csv of a run folder."""
    table = read_table(path / "plan.csv" if path.is_dir() else path, ["kind", "location"], ["year", "size_kva", "cost"])
    devices = []
    for row in table.rows:
        year = row.optional("year", 0, 1000) or 0.0
        if year % 1 > 0:
            row.complain("year", f"{year} is not a whole number", "Write 0.")
        devices.append(Device(row.word("kind", KINDS), row.text("location"), int(year) if year >= 0 else 0))
    raise_if_any(table.issues)
    return devices

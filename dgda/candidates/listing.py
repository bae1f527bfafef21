"""The candidates as vectors, with the limits on choosing among them: budgets, and room at each site."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dgda.arrays import Floats
from dgda.candidates.offers import KINDS, Candidate, offered
from dgda.candidates.series import Series, in_series
from dgda.network.feeder import Feeder
from dgda.result import Device
from dgda.study.settings import Study
from dgda.study.values import WEATHER

Plan = tuple[int, ...]  # rows of the candidate list, ascending


@dataclass(frozen=True)
class Budget:
    """A budget limits what is spent on one kind of candidate, in one year or in all."""

    kind: str
    year: int | None  # None for all years together
    dollars: float

    @property
    def name(self) -> str:
        return self.kind if self.year is None else f"{self.kind} in year {self.year}"

    def pays_for(self, row: Candidate) -> bool:
        return row.kind == self.kind and self.year in (None, row.year)


class Candidates:
    """This list holds the candidates that fit their budgets. `spending` has what each takes from each budget."""

    def __init__(self, study: Study, feeder: Feeder) -> None:
        self.offered, self.base_kva = list(offered(study, feeder)), feeder.base_kva
        self.line_ids = feeder.line_ids
        self.budgets: list[Budget] = []
        self.room: dict[str, int] = {}  # by kind, units at one site
        for kind, (section, _) in KINDS.items():
            settings = getattr(study, section)
            self.room[kind] = getattr(settings, "max_per_bus", 1)
            if isinstance(settings.budget, tuple):
                by_year = zip(study.economics.build_years, settings.budget, strict=True)
                self.budgets += [Budget(kind, year, dollars) for year, dollars in by_year]
            else:
                self.budgets.append(Budget(kind, None, settings.budget))
        self.budget_dollars = np.array([budget.dollars for budget in self.budgets], dtype=float)
        self._feeder, self.most_in_series = feeder, study.switches.max_in_series
        rows = [r for r in self.offered if all(r.cost <= p.dollars for p in self.budgets if p.pays_for(r))]
        has_no_room = {c for way in self.series_of(rows) if not way.room for c in way.rows}
        self._choose_rows([row for c, row in enumerate(rows) if c not in has_no_room])
        # How hours may be merged. These stay as they are for a shorter list, whose periods must be the same.
        self.weather_used = np.array([any(row.weather == k for row in self.rows) for k in range(len(WEATHER))])
        self.ties_hours = bool(self.batteries)

    def _choose_rows(self, rows: list[Candidate]) -> None:
        """Make these the candidates, and derive all that is listed by candidate."""
        self.rows = rows
        self.spending = np.array(
            [[row.cost if budget.pays_for(row) else 0 for row in rows] for budget in self.budgets], dtype=float
        )
        self.cost_per_day: Floats = np.array([row.cost_per_day for row in rows], dtype=float)
        self.is_line = np.array([row.is_line for row in rows], dtype=bool)
        self.places = np.array([row.place for row in rows], dtype=int)
        self.devices = [c for c, row in enumerate(rows) if row.is_at_bus]
        self.wires = [c for c, row in enumerate(rows) if row.changes]  # upgrades and regulators
        self.protective = [c for c, row in enumerate(rows) if row.clears_faults]
        self.batteries = [c for c, row in enumerate(rows) if row.storage]
        self.banks = [c for c, row in enumerate(rows) if row.steps is not None]
        self.renewables = [c for c, row in enumerate(rows) if row.weather is not None]
        types: dict[tuple[str, str], list[int]] = {}
        for c in self.devices:
            types.setdefault((rows[c].kind, rows[c].type), []).append(c)
        # Devices of one type differ only in their place and year, so one of them stands for all.
        self.device_types = [(rows[alike[0]], np.array(alike)) for alike in types.values()]
        sites: dict[object, list[int]] = {}
        units: dict[Candidate, list[int]] = {}
        for c, row in enumerate(rows):
            sites.setdefault(row.site, []).append(c)
            units.setdefault(row, []).append(c)
        self.at_site = sites
        self.wire_sites = [site for site in sites.values() if rows[site[0]].changes]
        self.crowded = [site for site in sites.values() if len(site) > self.room[rows[site[0]].kind]]
        self.twins = [units[row] for row in rows]  # by row, all that are alike; they are built in that order
        self.series = self.series_of(rows)

    def series_of(self, rows: Sequence[Candidate]) -> list[Series]:
        """Return each way from a substation on which these could put too many protective devices in series."""
        return in_series(rows, self._feeder, self.most_in_series)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def most_at_once(self) -> int:
        """No plan can hold more candidates than this."""
        return sum(map(self.most_of, self.budgets))

    def most_of(self, budget: Budget) -> int:
        """Return the most candidates that one budget can pay for."""
        costs = sorted(row.cost for row in self.rows if budget.pays_for(row))
        return int((np.cumsum(costs) <= budget.dollars * (1 + 1e-12)).sum())

    def only(self, kept: Sequence[int]) -> Candidates:
        """Return a shorter list, for a model from which candidates were ruled out."""
        few = copy.copy(self)
        few._choose_rows([self.rows[c] for c in kept])
        return few

    def with_fuel_at(self, per_mwh: float) -> Candidates:
        """Return the same list with one price for all fuel, and none for sun and wind."""
        same = copy.copy(self)
        same._choose_rows([replace(row, fuel_per_mwh=per_mwh if row.is_round else 0.0) for row in self.rows])
        return same

    def vector(self, plan: Plan) -> Floats:
        """Return a plan as a first stage, with 1 for each candidate that it builds."""
        built = np.zeros(len(self))
        built[list(plan)] = 1
        return built

    def inside(self) -> Floats:
        """Return a fractional plan within the limits. It has most of each line and no device, which keeps LPs quick."""
        share = np.minimum(self.budget_dollars / np.maximum(self.spending.sum(axis=1), 1e-9), 1)
        built = np.where(self.spending > 0, share[:, None], 1).min(axis=0)
        for site in self.crowded:
            built[site] = np.minimum(built[site], 1 / len(site))
        for way in self.series:
            built[way.rows] = np.minimum(built[way.rows], way.room / len(way.rows))
        return built * 0.9 * self.is_line

    def has_room(self, plan: Plan) -> bool:
        """Return whether no site holds more units than it may, and no way too many protective devices in series."""
        protective = {c for c in plan if self.rows[c].clears_faults} if self.series else set()
        if protective and any(len(way.members & protective) > way.room for way in self.series):
            return False
        counts = Counter(self.rows[c].site for c in plan) if self.crowded else {}
        return all(count <= self.room[site[0]] for site, count in counts.items())

    def affordable(self, plan: Plan) -> bool:
        """Return whether a plan keeps all budgets, and has room at each site."""
        within = (self.spending[:, list(plan)].sum(axis=1) <= self.budget_dollars * (1 + 1e-12)).all()
        return bool(within) and self.has_room(plan)

    def plan_of(self, rows: Iterable[int]) -> Plan:
        """Return these candidates as a plan. Like units are taken in their order, so that one plan has one name."""
        counts = Counter(self.twins[c][0] for c in rows)
        return tuple(sorted(c for first, count in counts.items() for c in self.twins[first][:count]))

    def rounded(self, built: Floats, threshold: float = 0.5) -> Plan:
        """Return the plan of the candidates at or above `threshold`, the highest first, as far as the limits go."""
        plan: list[int] = []
        for c in np.argsort(-built, kind="stable").tolist():
            if built[c] >= threshold and self.affordable((*plan, c)):
                plan.append(c)
        return self.plan_of(plan)

    def can_fail(self, plan: Iterable[int]) -> bool:
        """Return whether a day may have no operating point, since a bank that is always on can break a limit."""
        return any(self.rows[c].steps == 0 for c in plan)

    def investment_per_day(self, plan: Plan) -> float:
        return float(self.cost_per_day[list(plan)].sum())

    def describe(self, plan: Plan) -> tuple[Device, ...]:
        return tuple(self.rows[c].device for c in plan)

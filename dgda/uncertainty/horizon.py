"""A scenario set laid over the study's representative days and years."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgda.network.feeder import Feeder
from dgda.study.settings import Study
from dgda.uncertainty.calendar import Calendar, Curves, Year
from dgda.uncertainty.scenarios import Scenario


class Horizon:
    def __init__(self, study: Study, feeder: Feeder, calendar: Calendar) -> None:
        self._study, self._calendar = study, calendar
        self._grows = feeder.load_pu.real >= 0  # a negative load is generation
        self.dates = [(day, year) for year in calendar.years for day in calendar.days]
        self.weights = np.array([day.weight * year.weight for day, year in self.dates])
        self.is_one_day = len(self.dates) == 1 and not study.economics.days and (calendar.scale == 1).all()

    def on_every_date(self, scenarios: Sequence[Scenario]) -> list[Scenario]:
        if self.is_one_day:
            return list(scenarios)
        return [
            self._dated(scenario, day, year, day.weight * year.weight)
            for scenario in scenarios
            for day, year in self.dates
        ]

    def on_a_date_each(self, scenarios: Sequence[Scenario], seed: Sequence[int]) -> list[Scenario]:
        """Drawn by weight, which keeps a sample unbiased without multiplying its size."""
        if self.is_one_day:
            return list(scenarios)
        drawn: list[int] = np.random.default_rng(seed).choice(len(self.dates), len(scenarios), p=self.weights).tolist()
        return [self._dated(scenario, *self.dates[k], 1) for scenario, k in zip(scenarios, drawn, strict=True)]

    def _dated(self, scenario: Scenario, day: Curves, year: Year, weight: float) -> Scenario:
        has_days, has_years = bool(self._study.economics.days), len(self._calendar.years) > 1
        growth = np.where(self._grows, year.growth, 1) * self._calendar.scale
        return replace(
            scenario,
            name="/".join([scenario.name, *[day.name] * has_days, *[f"year{year.first}"] * has_years]),
            probability=scenario.probability * weight,
            p_factor=scenario.p_factor * growth,
            q_factor=scenario.q_factor * growth,
            curves=day if has_days else None,
            year=year.first if has_years else None,
            built_by=year.built_by,
        )

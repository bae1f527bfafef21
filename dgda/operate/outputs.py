"""What the working devices of one plan may give, as arrays by period and device."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgda.arrays import Complexes, Floats
from dgda.model.periods import Period
from dgda.network.powerflow import Flow
from dgda.problem import Problem


class Outputs:
    def __init__(self, problem: Problem, devices: Sequence[int]) -> None:
        self.rows = rows = [problem.candidates.rows[c] for c in devices]
        self.devices, self.places = np.array(devices, dtype=int), np.array([row.place for row in rows], dtype=int)
        self.fuel = np.array([row.fuel_per_mwh for row in rows])
        self.at_buses = np.equal.outer(self.places, np.arange(len(problem.feeder.bus_ids))) * 1.0
        self._low, self._high = (
            np.array([complex(row.p_pu[end], row.q_pu[end]) for row in rows], dtype=complex) for end in (0, 1)
        )
        self.radius = np.where([row.is_round for row in rows], self._high.real, np.abs(self._high))
        self.bank_pu = np.array([row.size_pu * (row.steps is not None) for row in rows])
        self.batteries = [d for d, row in enumerate(rows) if row.storage]
        self.switched = [d for d, row in enumerate(rows) if row.steps]

    def _held(self, periods: Sequence[Period]) -> Floats:
        free = np.full(len(self.rows), np.nan)
        return np.array([free if period.held is None else period.held[self.devices] for period in periods])

    def shares(self, periods: Sequence[Period]) -> Floats:
        """How much of each bank is in; NaN where that is still free, and for other devices."""
        held = np.where(self.bank_pu > 0, self._held(periods), np.nan)
        return np.where([row.steps == 0 for row in self.rows], 1, held)

    def ranges(self, periods: Sequence[Period]) -> tuple[Complexes, Complexes]:
        """The least and the most P + jQ. A bank whose share is known gives nothing here, since it acts as a shunt."""
        low, high = (np.tile(ends, (len(periods), 1)) for ends in (self._low, self._high))
        disks = [row.is_round for row in self.rows]  # for those `radius` is the only outer limit
        low.imag[:, disks], high[:, disks] = -np.inf, complex(np.inf, np.inf)
        for d, row in enumerate(self.rows):
            if row.weather is not None:
                high.real[:, d] *= [period.availability[row.weather] for period in periods]
        if self.batteries:
            targets = np.nan_to_num(self._held(periods))[:, self.batteries]
            low.real[:, self.batteries] = high.real[:, self.batteries] = targets
        if self.bank_pu.any():
            high[np.isfinite(self.shares(periods))] = 0
        return low, high

    def exceeds(self, d: int, output: complex, overrun: float, slack_pu: float) -> bool:
        """For a device that takes up an island's balance."""
        low, high = self._low[d] * overrun, self._high[d] * overrun
        beyond = max(low.real - output.real, output.real - high.real, low.imag - output.imag, output.imag - high.imag)
        return bool(max(beyond, abs(output) - self.radius[d] * overrun) > slack_pu)

    def shunt(self, shares: Floats) -> Complexes:
        """By bus, what the banks draw at 1 pu."""
        return (-1j * (np.nan_to_num(shares) * self.bank_pu) @ self.at_buses).astype(complex)

    def from_shunt(self, flow: Flow, shares: Floats) -> tuple[Flow, Complexes]:
        """The flow without the banks among its shunts, and their output."""
        output = 1j * np.nan_to_num(shares) * self.bank_pu * np.abs(flow.v[..., self.places]) ** 2
        return replace(flow, shunt=flow.shunt + output @ self.at_buses), output

"""Open points of least loss when every bus draws a fixed current, by pivoting on the matrix of loops."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dgda.arrays import Bools, Complexes, Floats, Ints

_KICKS = 3  # moves that lose least, tried for each open point in search of a better valley


@dataclass(frozen=True)
class Loops:
    """Rows are lines. Column j is the loop that closing row `opened[j]` would make: +1 along a line, -1 against."""

    matrix: Floats
    opened: Ints
    current: Complexes
    r: Floats
    movable: Bools
    opening_takes: Ints  # by row, the operations that opening it adds: 1 if normally closed, else -1
    spare: int  # operations

    @property
    def loss(self) -> float:
        return float(self.r @ np.abs(self.current) ** 2)

    def changes(self) -> Floats:
        """By line and loop, the change in loss if the loop opens there instead (Civanlar et al., 1988)."""
        on_loop, current = np.abs(self.matrix), self.current
        drop = (self.r * current) @ self.matrix
        change = (
            np.outer(np.abs(current) ** 2, self.r @ on_loop) - 2 * self.matrix * np.outer(current.conj(), drop).real
        )
        affordable = self.opening_takes[:, None] - self.opening_takes[self.opened] <= self.spare
        change[(on_loop == 0) | ~affordable | ~self.movable[:, None]] = np.inf
        change[self.opened] = np.inf
        return change

    def moved(self, line: int, loop: int) -> Loops:
        column = self.matrix[:, loop] * self.matrix[line, loop]
        matrix, opened = self.matrix - np.outer(column, self.matrix[line]), self.opened.copy()
        matrix[:, loop], opened[loop] = column, line
        spare = self.spare - self.opening_takes[line] + self.opening_takes[self.opened[loop]]
        current = self.current - column * self.current[line]
        return Loops(matrix, opened, current, self.r, self.movable, self.opening_takes, int(spare))

    def descended(self, least_gain: float, held: int | None = None) -> Loops:
        """Make the best move until none gains; the loop `held` keeps its open point."""
        loops = self
        while True:
            change = loops.changes()
            if held is not None:
                change[:, held] = np.inf
            line, loop = divmod(int(change.argmin()), change.shape[1])
            if change[line, loop] >= -least_gain:
                return loops
            loops = loops.moved(line, loop)

    def searched(self, least_gain: float) -> Loops:
        """Descend; then push each open point uphill and let the others follow, until that finds nothing better."""
        best, loop, in_vain = self.descended(least_gain), 0, 0
        change = best.changes()
        while in_vain < len(self.opened):
            lines = [k for k in np.argsort(change[:, loop])[:_KICKS].tolist() if np.isfinite(change[k, loop])]
            trials = (best.moved(line, loop).descended(least_gain, held=loop) for line in lines)
            if better := next((trial for trial in trials if trial.loss < best.loss - least_gain), None):
                best, in_vain = better.descended(least_gain), -1
                change = best.changes()
            loop, in_vain = (loop + 1) % len(self.opened), in_vain + 1
        return best

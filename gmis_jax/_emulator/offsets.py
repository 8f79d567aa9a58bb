"""Products with the solved fields, in float64 and a few columns at a time.

The fields take most of an emulator's memory, so they are never copied whole.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# The values that are held in float64 at once.
_CHUNK = 2**22


class Offsets(NamedTuple):
    """The matrix (solve, cell) of some `rows` of the `fields`, less a `centre`."""

    fields: np.ndarray
    rows: np.ndarray
    centre: np.ndarray

    @classmethod
    def about_last(cls, fields: np.ndarray, rows: np.ndarray, count: int) -> "Offsets":
        """Centre the `rows` on the mean of the last `count` of them."""
        return cls(fields, rows, fields[rows[-count:]].mean(axis=0, dtype=float))

    @classmethod
    def from_zero(cls, matrix: np.ndarray) -> "Offsets":
        return cls(matrix, np.arange(len(matrix)), np.zeros(matrix.shape[1]))

    def take(self, rows: slice | np.ndarray) -> "Offsets":
        return self._replace(rows=self.rows[rows])

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(_CHUNK // max(len(self.rows), 1), 1)
        for start in range(0, len(self.centre), step):
            columns = slice(start, start + step)
            yield columns, self.fields[self.rows, columns] - self.centre[columns]

    def gram(self, cell_weights: np.ndarray | None = None) -> np.ndarray:
        """Return the weighted inner products of the rows, (solve, solve)."""
        total = np.zeros((len(self.rows), len(self.rows)))
        for columns, chunk in self.chunks():
            if cell_weights is not None:
                chunk *= np.sqrt(cell_weights[columns])
            total += chunk @ chunk.T
        return total

    def project(self, covectors: np.ndarray) -> np.ndarray:
        """Apply `covectors` (covector, cell) to each row, giving (solve, covector)."""
        total = np.zeros((len(self.rows), len(covectors)))
        for columns, chunk in self.chunks():
            total += chunk @ covectors[:, columns].T
        return total

    def combine(self, mixing: np.ndarray, dtype: np.dtype | type = float) -> np.ndarray:
        """Return `mixing` (combination, solve) times the rows, (combination, cell)."""
        combined = np.empty((len(mixing), len(self.centre)), dtype)
        for columns, chunk in self.chunks():
            combined[:, columns] = mixing @ chunk
        return combined

"""Running moments of the whole field, for each mode. They outlive the fields that `keep` drops."""

from typing import NamedTuple

import numpy as np

_CHUNK = 2**17


class Moments(NamedTuple):
    """Sums of the fields' offsets from `origin`, the first draw, which keeps them precise."""

    origin: np.ndarray
    counts: np.ndarray
    sums: np.ndarray
    squares: np.ndarray

    @classmethod
    def empty(cls, modes: int, points: int) -> "Moments":
        return cls(np.zeros(points), np.zeros(modes), np.zeros((modes, points)), np.zeros(points))

    def add(self, fields: np.ndarray, modes: np.ndarray) -> "Moments":
        """Take in fields (row, point) and the mode of each."""
        origin = self.origin if self.counts.any() or not len(fields) else fields[0].astype(float)
        sums, squares = self.sums.copy(), self.squares.copy()
        step = max(1, _CHUNK // len(origin))
        for start in range(0, len(fields), step):
            offsets = fields[start : start + step] - origin
            sums += np.eye(len(sums))[:, modes[start : start + step]] @ offsets
            squares += np.einsum("ij,ij->j", offsets, offsets)
        return Moments(origin, self.counts + np.bincount(modes, minlength=len(sums)), sums, squares)

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(invalid="ignore"):
            offset = self.sums.sum(axis=0) / self.counts.sum()
            variance = self.squares / self.counts.sum() - offset**2
        return self.origin + offset, np.sqrt(np.maximum(variance, 0))

    def mode_mean(self, mode: int) -> np.ndarray:
        return self.origin + self.sums[mode] / self.counts[mode]

"""Many data, as the few combinations of them in which the solves differ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._base.batching import padded
from .._likelihoods.link import Link
from .likelihood import NoiseLaw, Quadratic, better_half, quadratic_of

# The combinations that are kept, and the latest solves in which they are sought.
_AXES = 256
ROWS = 512
# Fewer are kept if they leave under this share of the differences, since each costs time.
_FEW_AXES = 32
_NEGLIGIBLE = 1e-4


class Compression(NamedTuple):
    """The whitened residuals, `scales` × features + `shifts`, are `rest` + coordinates @ `axes`.

    The log-likelihood is then `level` − ½ |coordinates|².
    """

    scales: np.ndarray
    shifts: np.ndarray
    axes: np.ndarray
    rest: np.ndarray
    level: float

    @property
    def quadratic(self) -> Quadratic:
        return Quadratic(np.ones(len(self.axes)), np.zeros(len(self.axes)), self.level)

    def law(self, link: Link) -> NoiseLaw:
        return NoiseLaw(link, self.axes / self.scales, (self.rest - self.shifts) / self.scales)

    def changes(self, features: np.ndarray) -> np.ndarray:
        """Return the changes of the coordinates that these changes of the `features` give."""
        return (features @ (self.axes * self.scales).T).astype(float)

    def coordinates(self, features: np.ndarray) -> np.ndarray:
        return self.changes(features) + self.axes @ self.shifts

    def features(self, coordinates: np.ndarray) -> np.ndarray:
        residuals = coordinates.astype(self.axes.dtype) @ self.axes + self.rest
        return (residuals - self.shifts) / self.scales


def compress(
    link: Link, features: np.ndarray, recent: np.ndarray, changes: Callable[[], np.ndarray]
) -> Compression | None:
    """Compress the solves' `features`, of which the rows `recent` worked and lie in the posterior.

    A Jacobian shows more `changes` of them than so few solves do. None if the data are few.
    """
    if features.shape[1] <= 2 * _AXES:
        return None
    typical = features[recent] if len(recent) else np.zeros_like(features[:1])
    scales, shifts = (part.astype(features.dtype) for part in quadratic_of(link, typical)[:2])
    centre = typical.mean(axis=0)
    rows = np.vstack([features[-ROWS:], centre + changes()], dtype=features.dtype)
    axes, residuals = leading_directions(rows, centre, scales, _AXES), scales * centre + shifts
    differences = (rows[np.isfinite(rows[:, 0])] - centre) * scales
    # As many axes as solves would span any differences.
    few = axes[: min(_FEW_AXES, max(len(differences) - 3, 0))]
    left = np.linalg.norm(differences - differences @ few.T @ few)
    is_spanned = left < _NEGLIGIBLE * np.linalg.norm(differences)
    axes = padded(few, _FEW_AXES) if is_spanned else padded(axes, _AXES)
    found = Compression(scales, shifts, axes, residuals - (axes @ residuals) @ axes, 0.0)
    typical, values = better_half(link, typical)
    return found._replace(level=np.mean(values + np.sum(found.coordinates(typical) ** 2, 1) / 2))


def leading_directions(
    features: np.ndarray, centre: np.ndarray, scales: np.ndarray | float, count: int
) -> np.ndarray:
    """Return the directions along which the scaled features differ most from `centre`.

    They are up to `count` orthonormal rows.
    """
    # The row of zeros stands in if no solve has worked.
    rows = np.vstack([0 * centre, features[np.isfinite(features[:, 0])] - centre]) * scales
    # The far solves would otherwise decide them.
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows /= np.maximum(lengths, np.median(lengths)) + np.finfo(rows.dtype).tiny
    combinations = np.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :count]
    return linalg.qr(rows.T @ combinations, mode="economic", check_finite=False)[0].T

"""Many data, as the few combinations of them in which the solves differ."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._base.batching import padded
from .._likelihoods.link import MOST_FEATURES, Link
from .likelihood import Quadratic, better_half, quadratic_of
from .solves import Slopes

# The combinations that are kept, and the latest solves in which they are sought.
_AXES, _ROWS = 256, 512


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
        return Quadratic(np.ones(_AXES), np.zeros(_AXES), self.level)

    def changes(self, features: np.ndarray) -> np.ndarray:
        """Of the coordinates, from changes of the features."""
        return (features @ (self.axes * self.scales).T).astype(float)

    def coordinates(self, features: np.ndarray) -> np.ndarray:
        return self.changes(features) + self.axes @ self.shifts

    def features(self, coordinates: np.ndarray) -> np.ndarray:
        residuals = coordinates.astype(self.axes.dtype) @ self.axes + self.rest
        return (residuals - self.shifts) / self.scales


def compression_of(
    link: Link, features: np.ndarray, recent: np.ndarray, slopes: Slopes | None
) -> Compression | None:
    """From the solves' `features`, of which the rows `recent` worked and lie in the posterior.

    None if the data are few. Noise that is not Gaussian is taken as such only with very many.
    """
    if features.shape[1] <= (2 * _AXES if link.is_least_squares else MOST_FEATURES):
        return None
    typical = features[recent] if len(recent) else np.zeros_like(features[:1])
    scales, shifts = (own.astype(features.dtype) for own in quadratic_of(link, typical)[:2])
    centre = typical.mean(axis=0)
    rows = features[-_ROWS:]
    if slopes:
        # A Jacobian shows more ways in which the data can change than so few solves do.
        changes = slopes.gradients.T @ slopes.directions
        strongest = np.argsort(-np.linalg.norm(changes * scales, axis=1))[:_ROWS]
        rows = np.vstack([rows, centre + changes[strongest]], dtype=rows.dtype)
    axes = leading_directions(rows, centre, scales, _AXES)
    axes, residuals = padded(axes, _AXES), scales * centre + shifts
    found = Compression(scales, shifts, axes, residuals - (axes @ residuals) @ axes, 0.0)
    typical, values = better_half(link, typical)
    return found._replace(level=np.mean(values + np.sum(found.coordinates(typical) ** 2, 1) / 2))


def leading_directions(
    features: np.ndarray, centre: np.ndarray, scales: np.ndarray | float, count: int
) -> np.ndarray:
    """Up to `count` orthonormal rows, along which the scaled features differ most from `centre`."""
    # The row of zeros stands in if no solve has worked.
    rows = np.vstack([0 * centre, features[np.isfinite(features[:, 0])] - centre]) * scales
    # The far solves would otherwise decide them.
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows /= np.maximum(lengths, np.median(lengths)) + np.finfo(rows.dtype).tiny
    combinations = np.linalg.eigh(rows @ rows.T)[1][:, ::-1][:, :count]
    return linalg.qr(rows.T @ combinations, mode="economic", check_finite=False)[0].T

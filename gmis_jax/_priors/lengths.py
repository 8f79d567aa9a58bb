"""A kernel whose lengths are unknown: a square root of its covariance, tabulated against them.

The knots are even in the lengths' normal scores, and a draw interpolates between them by cubics. On
points the root is the symmetric one, and on a grid the Fourier amplitudes.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Array, matmul
from .._base.memory import require_memory
from ..kernels import _Stationary
from . import grid
from .maps import waves
from .quantiles import Quantiles

# The table spans the scores up to this size.
REACH = 6.0
# A grid's period must be long enough for the scores up to this size.
_LIKELY = 3.0
_KNOTS = (13, 25, 49, 97)
# As a share of the variance, for the interpolation and for the period. Together they stay under 1%.
_TOLERANCE = 0.004
_PADDINGS = (1, 1.25, 1.5, 2, 3, 4, 6, 8, 12, 16)
_MOST_VALUES = 2**28
_REMEDY = "Use fewer points, fewer unknown lengths, or a narrower distribution of `length`."


class Table(eqx.Module):
    """The square root of a covariance at each knot of the lengths.

    `roots` is (knot, coefficient, point), or (knot, *frequency) with an `index` to those.
    """

    roots: Float[Array, "knot ..."]
    index: Int[Array, "*frequency"] | None
    shape: tuple[int, ...] = eqx.field(static=True)
    knots: int = eqx.field(static=True)

    def __call__(
        self, coefficients: Float[Array, "row coefficient"], scores: Float[Array, "row axis"]
    ) -> Float[Array, "row point"]:
        weights, rows = _weights(scores, self.knots, jnp), len(coefficients)
        if self.index is None:
            spread = (weights[:, :, None] * coefficients[:, None, :]).reshape(rows, -1)
            return matmul(spread, self.roots.reshape(spread.shape[1], -1))
        amplitudes = matmul(weights, self.roots.reshape(len(self.roots), -1))
        return waves(
            amplitudes.reshape(rows, *self.index.shape), coefficients, self.index, self.shape
        )


class Tabulated(NamedTuple):
    """A table of roots, with its eigenvalues and its errors.

    `errors` holds the covariance's error at each knot, with an axis for each length.
    """

    eigenvalues: np.ndarray
    table: Table
    errors: np.ndarray


def on_points(
    kernel: _Stationary, lengths: Quantiles, points: np.ndarray, weights: np.ndarray
) -> Tabulated:
    scale, axes = np.sqrt(weights), len(lengths.kinds)
    _require_room(_KNOTS[0] ** axes * len(points) ** 2)

    def symmetric_root(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        covariance = _at(kernel, lengths, scores)._between(points, points)
        values, vectors = np.linalg.eigh(scale[:, None] * covariance * scale)
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T / scale, values, vectors

    # The coefficients are those of the median lengths' modes.
    _, values, basis = symmetric_root(np.zeros(axes))
    roots, knots, error = _refined(
        lambda scores: basis.T[::-1] @ symmetric_root(scores)[0],
        lambda guess, exact: np.abs(guess.T @ guess - exact.T @ exact).max(),
        axes,
    )
    table = Table(roots, None, (len(points),), knots)
    return Tabulated(
        np.maximum(values[::-1], 1e-14 * values[-1]), table, np.full((knots,) * axes, error)
    )


def on_grid(kernel: _Stationary, lengths: Quantiles, axes: tuple[np.ndarray, ...]) -> Tabulated:
    count = len(lengths.kinds)

    def spectrum(sizes: list[int], scores: np.ndarray) -> np.ndarray:
        # The taper keeps the high frequencies true, which is where data learn of a length.
        row = grid.periodic_covariance(_at(kernel, lengths, scores), axes, sizes, tapered=True)
        return np.fft.fftn(row).real / row.size

    likely = list(
        itertools.product(np.linspace(-_LIKELY, _LIKELY, 7)[:: 1 + (count > 1)], repeat=count)
    )
    for padding in _PADDINGS:
        sizes = grid.period(axes, padding)
        _require_room(_KNOTS[0] ** count * math.prod(sizes))
        if all(_lost(spectrum(sizes, np.array(scores))) < _TOLERANCE for scores in likely[::-1]):
            break
    else:
        raise ValueError(f"`length` can be too long for any period of this grid. {_REMEDY}")
    losses: dict[tuple[float, ...], float] = {}

    def amplitudes(scores: np.ndarray) -> np.ndarray:
        values = spectrum(sizes, scores)
        losses[tuple(scores)] = _lost(values)
        return np.sqrt(np.maximum(values, 0))

    roots, knots, error = _refined(
        amplitudes, lambda guess, exact: np.abs(np.fft.fftn(guess**2 - exact**2)).max(), count
    )
    errors = (
        np.reshape([losses[scores] for scores in _knots(knots, count)], (knots,) * count) + error
    )
    # A frequency ranks by the variance that it has on average, whatever the lengths.
    odds = np.exp(-0.5 * np.sum(np.square(_knots(knots, count)), axis=1))
    values = sum(
        share * root.astype(float) ** 2
        for share, root in zip(odds / odds.sum(), roots, strict=True)
    )
    order = np.argsort(-values, axis=None, kind="stable")
    index = np.argsort(order).reshape(sizes).astype(np.int32)
    eigenvalues = grid.cell_size(axes) * index.size * np.ravel(values)[order]
    table = Table(roots, index, tuple(map(len, axes)), knots)
    return Tabulated(np.maximum(eigenvalues, 1e-14 * eigenvalues[0]), table, errors)


def errors_at(errors: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the covariance's error at `scores` (..., axis). It is infinite beyond the table."""
    from scipy.ndimage import map_coordinates

    places = np.moveaxis((scores + REACH) / (2 * REACH) * (len(errors) - 1), -1, 0)
    found = map_coordinates(errors, places, order=1, mode="nearest")
    return np.where(np.abs(scores).max(axis=-1) > REACH, np.inf, found)


def likely_error(errors: np.ndarray) -> float:
    is_likely = np.abs(np.linspace(-REACH, REACH, len(errors))) <= _LIKELY
    return float(errors[np.ix_(*[is_likely] * errors.ndim)].max())


def _at(kernel: _Stationary, lengths: Quantiles, scores: np.ndarray) -> _Stationary:
    with np.errstate(over="ignore"):
        return kernel._with(length=np.clip(lengths(scores, np), 1e-100, 1e100), variance=1.0)


def _lost(spectrum: np.ndarray) -> float:
    return float(-np.minimum(spectrum, 0).sum())


def _knots(knots: int, axes: int) -> list[tuple[float, ...]]:
    return list(itertools.product(np.linspace(-REACH, REACH, knots), repeat=axes))


def _refined(
    root_at: Callable[[np.ndarray], np.ndarray],
    distance: Callable[[np.ndarray, np.ndarray], float],
    axes: int,
) -> tuple[np.ndarray, int, float]:
    """Add knots until the tolerance is met.

    Returns the roots at the knots, the number of knots along an axis, and the error between them.
    """

    @functools.cache
    def root(scores: tuple[float, ...]) -> np.ndarray:
        return root_at(np.array(scores)).astype(jnp.result_type(float))

    for knots in _KNOTS:
        _require_room(knots**axes * root((0.0,) * axes).size)
        roots = np.stack([root(scores) for scores in _knots(knots, axes)])
        middles = np.linspace(-REACH, REACH, 2 * knots - 1)[1::2]
        spots = np.column_stack([np.roll(middles, axis * knots // 4) for axis in range(axes)])
        guesses = np.tensordot(_weights(spots, knots, np).astype(roots.dtype), roots, 1)
        error = max(
            distance(guess, root(tuple(spot))) for guess, spot in zip(guesses, spots, strict=True)
        )
        if error < _TOLERANCE:
            return roots, knots, float(error)
    raise ValueError(f"The distribution of `length` is too wide to tabulate. {_REMEDY}")


def _weights(scores: Any, knots: int, xp: Any) -> Any:
    """Return the interpolation weights, (row, knot).

    They are those of Lagrange's cubic through the four nearest knots along each axis.
    """
    places = (xp.clip(scores, -REACH, REACH) + REACH) / (2 * REACH) * (knots - 1)
    first = xp.clip(xp.floor(places) - 1, 0, knots - 4)
    t, weights = places - first, xp.zeros((*scores.shape, knots))
    for node in range(4):
        factor: Any = math.prod((t - other) / (node - other) for other in range(4) if other != node)
        weights += xp.where(first[..., None] + node == np.arange(knots), factor[..., None], 0)
    total = weights[:, 0]
    for axis in range(1, scores.shape[1]):
        total = (total[:, :, None] * weights[:, None, axis]).reshape(len(scores), -1)
    return total


def _require_room(values: int) -> None:
    if values > _MOST_VALUES:
        raise ValueError(
            f"An unknown `length` would need a table of {values:,} values here, and the limit is "
            f"{_MOST_VALUES:,}. {_REMEDY} On a regular grid, use GaussianPrior.on_grid."
        )
    require_memory(16 * values, "The table of an unknown `length`", _REMEDY)

"""Stationary kernels on regular grids, by circulant embedding (Wood and Chan, 1994).

The grid is placed in a larger periodic one, on which the covariance is diagonal in the Fourier
basis. The period grows until no eigenvalue is negative, so no boundary effect reaches the field.
A small grid is quicker with a matrix, and a large one with the two periods of `two_scales.py`.
"""

import itertools
import math
from typing import Any

import numpy as np

from .._base.coordinates import read_axis
from .._base.memory import require_memory
from . import spectrum, two_scales
from .covariance import Kernel, covariance_between
from .large import Factor
from .maps import DenseMap, FourierMap, TwoScaleMap

# The largest error allowed in any covariance, as a share of the variance.
_TOLERANCE = 1e-6
_MAX_ENTRIES = 2**25
# Up to this size a matrix is applied as quickly as a transform, and needs one coefficient for each
# point where an embedding needs four or more.
DENSE_POINTS = 1024
# A small grid's weights are varied by this share, to part its tied eigenvalues.
_UNEVEN = 1e-3
# Its modes are kept if their eigenvalue is above this share of the largest.
_CLEAR_OF_ROUNDING = 1e-12


def regular_axes(axes: Any) -> tuple[tuple[np.ndarray, ...], tuple[str, ...]]:
    """Check that the axes form a regular grid, and return their numbers and their kinds."""
    if not isinstance(axes, tuple | list) or not 1 <= len(axes) <= 3:
        raise TypeError(
            f"`axes` must be a tuple of one to three 1-D arrays, such as (x,) or (x, y), but got "
            f"a {type(axes).__name__}. For other points use GaussianPrior.from_kernel."
        )
    checked, kinds = zip(
        *(read_axis(f"axes[{i}]", axis) for i, axis in enumerate(axes)), strict=True
    )
    for i, axis in enumerate(checked):
        if axis.ndim != 1 or len(axis) < 2 or axis[0] == axis[-1]:
            raise ValueError(
                f"`axes[{i}]` must be a 1-D array of two or more distinct points, but got shape "
                f"{axis.shape}. Pass the axes themselves, not a meshgrid."
            )
        error = np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max()
        if error > 0.01 * np.ptp(axis) / len(axis):
            raise ValueError(
                f"`axes[{i}]` must be equally spaced, but a point is off by {error:.3g}. "
                "For uneven points use GaussianPrior.from_kernel. If float32 rounded them, make "
                "them with NumPy."
            )
    require_memory(48 * 2 ** len(axes) * math.prod(map(len, checked)), "This grid", "Coarsen it.")
    return checked, kinds


def grid_points(axes: tuple[np.ndarray, ...] | list[np.ndarray]) -> np.ndarray:
    """Return all points in the field's order: (n,) in 1-D, else (n, dim)."""
    if len(axes) == 1:
        return axes[0]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def cell_size(axes: tuple[np.ndarray, ...]) -> float:
    return math.prod(np.ptp(axis) / (len(axis) - 1) for axis in axes)


def period(axes: tuple[np.ndarray, ...], padding: float) -> list[int]:
    from scipy.fft import next_fast_len

    return [next_fast_len(math.ceil(2 * len(axis) * padding), real=True) for axis in axes]


def factorise(kernel: Kernel, axes: tuple[np.ndarray, ...], version: int) -> Factor:
    """Factorise a kernel on a grid. Before `version` 3, every grid had a single period."""
    points = grid_points(axes)
    _require_stationary(kernel, points)
    cell, shape = cell_size(axes), tuple(map(len, axes))
    weights = np.full(len(points), cell)
    if len(points) <= DENSE_POINTS and version > 2:
        return _dense(kernel, points, weights)
    embedding = _embed(kernel, axes, paddings=(1, 1.25, 1.5, 2))
    if embedding is None:
        # A kernel that reaches far across the domain is often of low rank instead.
        max_rank = min(_MAX_ENTRIES // len(points), len(points) + 1, 2048)
        low_rank = spectrum.of_low_rank_kernel(kernel, points, weights, max_rank, _TOLERANCE)
        if low_rank is not None:
            return Factor(low_rank.eigenvalues, DenseMap(low_rank.modes))
        embedding = _embed(kernel, axes, paddings=(3, 4, 6, 8, 12, 16, 24, 32, 64))
    if embedding is None:
        raise ValueError(
            f"`kernel` has no positive semi-definite periodic extension within {_MAX_ENTRIES:,} "
            "points. It is indefinite, or its length is too long for so fine a grid: shorten the "
            "length, coarsen the grid, or use GaussianPrior.from_kernel."
        )
    variances = np.maximum(embedding, 0) / embedding.size
    scales = version > 2 and two_scales.split(variances, shape, _TOLERANCE * variances.sum())
    if not scales:
        values, [(amplitudes, index)] = _ranked(embedding)
        return Factor(cell * values, FourierMap(amplitudes / embedding.size**0.5, index, shape))
    values, (long, short) = _ranked(scales.long, scales.short)
    angles = map(np.outer, scales.frequencies, map(np.arange, shape))
    turns = tuple(np.stack([np.cos(angle), np.sin(angle)]) for angle in angles)
    linear_map = TwoScaleMap(FourierMap(*short, shape), *long, turns)
    return Factor(cell * embedding.size * values, linear_map)


def _dense(kernel: Kernel, points: np.ndarray, weights: np.ndarray) -> Factor:
    """Return the whole matrix's modes, alike on every machine so that a checkpoint can move.

    A grid's symmetries tie its eigenvalues, and rounding would then choose the modes. Slightly
    uneven weights part them, and leave the covariance alone.
    """
    pattern = np.random.default_rng(0).uniform(-1, 1, len(points))
    eigenvalues, modes = spectrum.of_kernel(kernel, points, weights * (1 + _UNEVEN * pattern))
    is_clear = eigenvalues > _CLEAR_OF_ROUNDING * eigenvalues[0]
    signs = np.where(modes @ pattern < 0, -1, 1)
    return Factor(eigenvalues[is_clear], DenseMap((signs[:, None] * modes)[is_clear]))


def _ranked(*spectra: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Rank the waves of all the spectra by their variance.

    Returns the variances, largest first, without those that are lost in rounding. Also returns each
    spectrum's amplitudes, and the places of its waves in that order.
    """
    variances = np.concatenate([waves.ravel() for waves in spectra])
    order = np.argsort(-variances, kind="stable")
    rank = int(np.sum(variances > 1e-14 * variances.max()))
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    parts = np.split(places, np.cumsum([waves.size for waves in spectra[:-1]], dtype=int))
    shaped = [
        (waves, part.reshape(waves.shape)) for waves, part in zip(spectra, parts, strict=True)
    ]
    return variances[order[:rank]], [
        (np.sqrt(np.where(place < rank, waves, 0)), np.minimum(place, rank - 1))
        for waves, place in shaped
    ]


def _require_stationary(kernel: Kernel, points: np.ndarray) -> None:
    spots = points[np.random.default_rng(0).integers(len(points), size=8)]
    actual = covariance_between(kernel, spots, spots)
    lags = (spots[:, None] - spots[None, :]).reshape(-1, *points.shape[1:])
    from_lags = covariance_between(kernel, points[0] + lags, points[:1]).reshape(actual.shape)
    if not np.allclose(actual, from_lags, rtol=0, atol=1e-4 * np.abs(actual).max()):
        raise ValueError(
            "`kernel` must be stationary, a function of x − y alone, but it changes when both "
            "points are shifted. Use GaussianPrior.from_kernel."
        )


def _embed(
    kernel: Kernel, axes: tuple[np.ndarray, ...], paddings: tuple[float, ...]
) -> np.ndarray | None:
    """Return the eigenvalues of the first valid embedding among the periods of `paddings`."""
    for padding, tapered in itertools.product(paddings, (False, True)):
        sizes = period(axes, padding)
        if math.prod(sizes) > _MAX_ENTRIES and padding > 1:
            break
        row = periodic_covariance(kernel, axes, sizes, tapered)
        values = np.fft.fftn(row.astype(np.float64)).real
        tolerance = max(_TOLERANCE, np.finfo(row.dtype).eps * math.sqrt(row.size))
        if -np.minimum(values, 0).mean() < tolerance * row.flat[0]:
            return values
    return None


def periodic_covariance(
    kernel: Kernel, axes: tuple[np.ndarray, ...], sizes: list[int], tapered: bool
) -> np.ndarray:
    """Return the covariance with the grid's first point, altered only at lags beyond the grid."""
    images = []
    for axis, size in zip(axes, sizes, strict=True):
        step = (axis[-1] - axis[0]) / (len(axis) - 1)
        cells = np.arange(size)
        if tapered:
            # Blending the two ways round the period removes the kink that spoils smooth kernels.
            across = np.clip((cells - len(axis) + 1) / (size - 2 * len(axis) + 2), 1e-3, 1 - 1e-3)
            near = 0.5 + 0.5 * np.tanh(0.5 / across - 0.5 / (1 - across))
            images.append(
                [(axis[0] + step * cells, near), (axis[0] + step * (cells - size), 1 - near)]
            )
        else:
            lags = np.where(cells <= size // 2, cells, cells - size)
            images.append([(axis[0] + step * lags, np.ones(size))])
    origin = grid_points([axis[:1] for axis in axes])
    total = None
    for image in itertools.product(*images):
        positions, tapers = zip(*image, strict=True)
        term = covariance_between(kernel, grid_points(positions), origin).reshape(sizes)
        for taper in np.ix_(*tapers):
            term = term * taper.astype(term.dtype)
        total = term if total is None else total + term
    return np.asarray(total)

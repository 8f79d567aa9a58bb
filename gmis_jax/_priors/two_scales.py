"""A periodic embedding as the sum of two independent fields, which need far fewer coefficients.

Only the long waves need a period that is much longer than the grid, and they are few. What is left
has a short range, so a period with a narrow margin holds it. No scale is dropped.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr

# The short period's margins to try, as shares of the grid.
_MARGINS = (0.25, 0.5)
# The cut between the scales is a smooth step in frequency. The wider it is, the shorter the range
# of the remainder. These are the widths to try, in radians for each margin. A kernel whose own
# range is short needs no long waves, which is a width of 0.
_WIDTHS = (0.0, 2.5, 3.5, 5.0, 7.0)
# Where the step is, in such widths.
_STEP = 5.5
# Where the long waves end, in such widths.
_END = 8.5
# Two transforms pay only if they leave at most this share of the coefficients.
_WORTHWHILE = 0.6


class Scales(NamedTuple):
    """The variances of the long waves and of the short ones.

    The `long` ones have these `frequencies` along each axis, in radians for each cell. The `short`
    ones are those of a Fourier transform of their own shape.
    """

    long: np.ndarray
    frequencies: list[np.ndarray]
    short: np.ndarray


class _Cut(NamedTuple):
    """One axis's long waves, their shares of the variance, and its short period."""

    indices: np.ndarray
    shares: np.ndarray
    period: int


def split(variances: np.ndarray, shape: tuple[int, ...], tolerance: float) -> Scales | None:
    """Find the smallest split of the waves that moves no covariance on the grid by `tolerance`."""
    trials = [
        [_cut(*sizes, *settings) for sizes in zip(shape, variances.shape, strict=True)]
        for settings in itertools.product(_MARGINS, _WIDTHS)
    ]
    for cuts in sorted(trials, key=_size):
        if _size(cuts) > _WORTHWHILE * np.count_nonzero(variances):
            break
        box, rest = np.ix_(*(cut.indices for cut in cuts)), variances.copy()
        long = rest[box] * functools.reduce(np.multiply.outer, (cut.shares for cut in cuts))
        rest[box] -= long
        wanted, periods = _covariances(rest), [cut.period for cut in cuts]
        nearest = _at_lags(wanted, [_signed(period) for period in periods])
        short = np.maximum(fft.fftn(nearest).real, 0) / nearest.size
        lags = [np.arange(1 - side, side) for side in shape]
        if np.abs(_at_lags(_covariances(short), lags) - _at_lags(wanted, lags)).max() < tolerance:
            pairs = zip(cuts, variances.shape, strict=True)
            return Scales(long, [2 * np.pi * cut.indices / size for cut, size in pairs], short)
    return None


def _cut(side: int, period: int, margin: float, width: float) -> _Cut:
    short_period = min(fft.next_fast_len(math.ceil(side * (1 + margin)), real=True), period)
    if not width:
        return _Cut(np.zeros(1, int), np.zeros(1), short_period)
    indices = _signed(period)
    widths = 2 * np.pi * np.abs(indices) / period * (short_period - side) / width
    return _Cut(indices[widths < _END], ndtr(_STEP - widths[widths < _END]), short_period)


def _size(cuts: list[_Cut]) -> int:
    return math.prod(len(cut.indices) for cut in cuts) + math.prod(cut.period for cut in cuts)


def _signed(period: int) -> np.ndarray:
    """Return a period's signed indices, 0, 1, …, −2, −1."""
    return fft.ifftshift(np.arange(period) - period // 2)


def _covariances(variances: np.ndarray) -> np.ndarray:
    """Return the covariance at every lag of the period."""
    half = variances[..., : variances.shape[-1] // 2 + 1]
    return fft.irfftn(half, variances.shape, norm="forward")


def _at_lags(periodic: np.ndarray, lags: list[np.ndarray]) -> np.ndarray:
    return periodic[np.ix_(*lags)]

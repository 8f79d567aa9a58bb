"""A distribution's quantile at Φ(z), as a differentiable function of the standard normal z.

It is a cubic spline in a variable that has no bounds: a logarithm beside one bound, a logit between
two, and an inverse hyperbolic sine without any. Beyond the last knot it goes on in a straight line.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.distributions import Distribution

_REACH, _FEWEST_KNOTS, _MOST_KNOTS, _MOST_VALUES = 8.5, 257, 16_385, 2**22
# The spline's error, as a shift in z.
_TOLERANCE = 1e-5
_FREE, _ABOVE_LOW, _BELOW_HIGH, _BETWEEN = range(4)


class Quantiles(eqx.Module):
    """`values` and `slopes` are (knot, entry). A missing bound is given as the median."""

    values: Array
    slopes: Array
    kinds: Array
    low: Array
    high: Array
    scale: Array
    present: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, scores: Any, xp: Any = jnp) -> Any:
        """(..., entry), with `xp` as NumPy or jax.numpy."""
        values, slopes = xp.asarray(self.values), xp.asarray(self.slopes)
        step, entries = 2 * _REACH / (len(values) - 1), np.arange(values.shape[1])
        # Counted from the middle, which keeps the precision of small scores.
        middle = len(values) // 2
        cell = xp.clip(xp.floor(xp.nan_to_num(scores) / step), -middle, middle - 1)
        beyond, left = scores / step - cell, cell.astype(int) + middle
        t = xp.where(beyond < 0, 0, xp.where(beyond > 1, 1, beyond))
        start, rise = values[left, entries], values[left + 1, entries] - values[left, entries]
        first, last = step * slopes[left, entries], step * slopes[left + 1, entries]
        inside = start + t * (first + t * (3 * rise - 2 * first - last))
        inside += t**3 * (first + last - 2 * rise)
        return self._bounded(inside + (beyond - t) * xp.where(beyond < 0, first, last), xp)

    def _bounded(self, free: Any, xp: Any) -> Any:
        def between(y: Any) -> Any:
            # From the nearer bound, to keep the distance from it precise.
            small = xp.exp(xp.where(y < 0, y, -y))
            part = self.scale * small / (1 + small)
            return xp.where(y < 0, self.low + part, self.high - part)

        inverses = {
            _FREE: lambda y: self.low + self.scale * xp.sinh(y),
            _ABOVE_LOW: lambda y: self.low + self.scale * xp.exp(y),
            _BELOW_HIGH: lambda y: self.high - self.scale * xp.exp(-y),
            _BETWEEN: between,
        }
        result = xp.zeros_like(free)
        for kind in self.present:
            is_own = self.kinds == kind
            result = xp.where(is_own, inverses[kind](xp.where(is_own, free, 0)), result)
        return result

    @property
    def median(self) -> np.ndarray:
        return self(np.zeros(len(self.kinds)), np)

    def relative(self) -> "Quantiles":
        """Divided by the median."""
        low, high, scale = (part / self.median for part in (self.low, self.high, self.scale))
        return Quantiles(self.values, self.slopes, self.kinds, low, high, scale, self.present)


def tabulated(name: str, distribution: Distribution) -> Quantiles:
    """The knots are doubled until the spline predicts the quantiles between them."""
    lower, median, upper = distribution.at(np.array([-1.0, 0, 1]))
    low, high = distribution.low.ravel(), distribution.high.ravel()
    kinds = np.isfinite(low) * _ABOVE_LOW + np.isfinite(high) * _BELOW_HIGH
    low, high = (np.where(np.isfinite(bound), bound, median) for bound in (low, high))
    scale = np.where(kinds == _FREE, 2 * (upper - lower), high - low)

    def unbounded(scores: np.ndarray) -> np.ndarray:
        x = distribution.at(scores)
        with np.errstate(all="ignore"):
            # So near a bound, the distance from it is only rounding.
            above, below = (
                np.log(np.where(gap > 1e-12 * np.abs(x), gap, np.nan) / scale)
                for gap in (x - low, high - x)
            )
            return np.choose(kinds, [np.arcsinh((x - low) / scale), above, -below, above - below])

    scores = np.linspace(-_REACH, _REACH, _FEWEST_KNOTS)
    exact = unbounded(scores)
    while True:
        values, slopes = _spline(name, scores, exact)
        if len(scores) >= _MOST_KNOTS or 2 * values.size > _MOST_VALUES:
            break
        step, middles = scores[1] - scores[0], (scores[1:] + scores[:-1]) / 2
        between = unbounded(middles)
        guesses = (values[1:] + values[:-1]) / 2 - step * np.diff(slopes, axis=0) / 8
        allowed = _TOLERANCE * np.diff(values, axis=0) / step + 1e-9
        # In the far tails SciPy's own rounding would pass for an error.
        if not (np.abs(guesses - between) > allowed)[np.abs(middles) < 4].any():
            break
        places = np.arange(1, len(scores))
        scores, exact = np.insert(scores, places, middles), np.insert(exact, places, between, 0)
    return Quantiles(values, slopes, kinds, low, high, scale, tuple(np.unique(kinds).tolist()))


def _spline(name: str, scores: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and slopes that never fall. Where SciPy gives up, a straight line takes over."""
    from scipy.interpolate import CubicSpline

    with np.errstate(invalid="ignore"):
        rises = np.diff(exact, axis=0)
    middle = len(rises) // 2
    for side in (rises[middle:], rises[middle - 1 :: -1]):
        is_sound = np.logical_and.accumulate((side >= 0) & np.isfinite(side), axis=0)
        if not is_sound[0].all():
            raise ValueError(
                f"`{name}` has half of its probability within rounding of one value, or SciPy "
                "cannot compute its quantiles. Check its parameters."
            )
        last = np.take_along_axis(side, is_sound.sum(axis=0, keepdims=True) - 1, axis=0)
        side[:] = np.where(is_sound, side, last)
    totals = np.cumsum(np.vstack([0 * rises[:1], rises]), axis=0)
    values, secants = exact[middle] + totals - totals[middle], rises / (scores[1] - scores[0])
    limits = 3 * np.minimum(np.vstack([secants[:1], secants]), np.vstack([secants, secants[-1:]]))
    return values, np.clip(CubicSpline(scores, values)(scores, 1), 0, limits)

"""A distribution's quantile at Φ(z), as a differentiable function of the standard normal z.

It is a cubic spline in a variable that has no bounds: a logarithm beside one bound, a logit between
two, and an inverse hyperbolic sine without any. Beyond the last knot it goes on in a straight line.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.distributions import Distribution

# A table spans the scores up to this size.
_REACH = 8.5
# The knots are doubled from the fewest to the most.
_FEWEST_KNOTS = 257
_MOST_KNOTS = 16_385
# The most values in a table, over all its knots and entries.
MOST_VALUES = 2**22
# The spline's error, as a shift in z.
_TOLERANCE = 1e-5
# A distribution is vague if its middle 68% span more than this in logs, which is 13 decades.
_VAGUE = 30.0
# The kinds of support. A lower bound adds 1, and an upper bound 2.
_FREE, _ABOVE_LOW, _BELOW_HIGH, _BETWEEN = range(4)


class Quantiles(eqx.Module):
    """A spline from normal scores to the quantiles of each entry.

    `values` and `slopes` are (knot, entry). A missing bound is given as the median.
    """

    values: Array
    slopes: Array
    kinds: Array
    low: Array
    high: Array
    scale: Array
    present: tuple[int, ...] = eqx.field(static=True)
    is_vague: bool = eqx.field(static=True, default=False)
    reach: float = eqx.field(static=True, default=_REACH)

    def __call__(self, scores: Any, xp: Any = jnp) -> Any:
        """Return the quantiles at `scores`, (..., entry), with `xp` as NumPy or jax.numpy."""
        return self._bounded(_on_spline(self, scores, xp), xp)

    def _bounded(self, free: Any, xp: Any) -> Any:
        def between(y: Any) -> Any:
            # From the nearer bound, to keep the distance from it precise.
            small = xp.exp(xp.where(y < 0, y, -y))
            part = self.scale * small / (1 + small)
            if self.is_vague:
                # Alone, `small` can underflow where the part does not.
                part = xp.exp(xp.log(self.scale) + xp.where(y < 0, y, -y)) / (1 + small)
            return xp.where(y < 0, self.low + part, self.high - part)

        inverses = {
            _FREE: lambda y: self.low + self.scale * xp.sinh(y),
            _ABOVE_LOW: lambda y: self.low + self.scale * xp.exp(y),
            _BELOW_HIGH: lambda y: self.high - self.scale * xp.exp(-y),
            _BETWEEN: between,
        }
        result = xp.zeros_like(free)
        for kind in self.present:
            is_of_kind = self.kinds == kind
            result = xp.where(is_of_kind, inverses[kind](xp.where(is_of_kind, free, 0)), result)
        return result

    @property
    def median(self) -> np.ndarray:
        return self(np.zeros(len(self.kinds)), np)

    def relative(self) -> "Quantiles":
        """Return the quantiles divided by their median."""
        low, high, scale = (part / self.median for part in (self.low, self.high, self.scale))
        return dataclasses.replace(self, low=low, high=high, scale=scale)

    def unbounded(self, x: np.ndarray) -> np.ndarray:
        """Return the spline's variable at the values `x`."""
        return _unbounded(x, *map(np.asarray, (self.kinds, self.low, self.high, self.scale)))

    def logs(self, unit: Any = 1.0) -> "LogQuantiles":
        """Return the log quantiles of a positive distribution, in `unit`s."""
        with np.errstate(divide="ignore"):
            log_low, log_scale = (np.log(part) - np.log(unit) for part in (self.low, self.scale))
        log_width = np.where(self.kinds == _BETWEEN, log_scale, np.inf)
        return LogQuantiles(self.values + log_scale, self.slopes, log_low, log_width, self.reach)


class LogQuantiles(eqx.Module):
    """The logarithms of positive quantiles, which no precision is too narrow to hold."""

    values: Array
    slopes: Array
    log_low: Array
    log_width: Array
    reach: float = eqx.field(static=True)

    def __call__(self, scores: Any, xp: Any = jnp) -> Any:
        above_low = -xp.logaddexp(-self.log_width, -_on_spline(self, scores, xp))
        return xp.logaddexp(self.log_low, above_low)


def _on_spline(table: Quantiles | LogQuantiles, scores: Any, xp: Any) -> Any:
    values, slopes = xp.asarray(table.values), xp.asarray(table.slopes)
    step, entries = 2 * table.reach / (len(values) - 1), np.arange(values.shape[1])
    # Counted from the middle, which keeps the precision of small scores.
    middle = len(values) // 2
    cell = xp.clip(xp.floor(xp.nan_to_num(scores) / step), -middle, middle - 1)
    beyond, left = scores / step - cell, cell.astype(int) + middle
    t = xp.where(beyond < 0, 0, xp.where(beyond > 1, 1, beyond))
    start, rise = values[left, entries], values[left + 1, entries] - values[left, entries]
    first, last = step * slopes[left, entries], step * slopes[left + 1, entries]
    inside = start + t * (first + t * (3 * rise - 2 * first - last))
    inside += t**3 * (first + last - 2 * rise)
    return inside + (beyond - t) * xp.where(beyond < 0, first, last)


def _unbounded(
    x: np.ndarray, kinds: np.ndarray, low: np.ndarray, high: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    with np.errstate(all="ignore"):
        # So near a bound, the distance from it is only rounding.
        above, below = (
            np.log(np.where(gap > np.maximum(1e-12 * np.abs(x), 1e-305), gap, np.nan) / scale)
            for gap in (x - low, high - x)
        )
        return np.choose(kinds, [np.arcsinh((x - low) / scale), above, -below, above - below])


def tabulated(name: str, distribution: Distribution, may_be_lopsided: bool = False) -> Quantiles:
    """Tabulate a distribution, doubling the knots until the spline is accurate between them.

    If it `may_be_lopsided`, even the median may be too small or too large for float64.
    """
    lower, median, upper = distribution.at(np.array([-1.0, 0, 1]))
    low, high = distribution.low.ravel(), distribution.high.ravel()
    kinds = np.isfinite(low) * _ABOVE_LOW + np.isfinite(high) * _BELOW_HIGH
    low, high = (np.where(np.isfinite(bound), bound, median) for bound in (low, high))
    with np.errstate(invalid="ignore"):
        scale = np.where(kinds == _FREE, 2 * (upper - lower), high - low)
        ends = _unbounded(np.stack([lower, upper]), kinds, low, high, scale)
        is_vague = ~(ends[1] - ends[0] < _VAGUE)
    # The median of a vague distribution says nothing of the values that will matter.
    has_one_bound = (kinds == _ABOVE_LOW) | (kinds == _BELOW_HIGH)
    scale = np.where(is_vague & has_one_bound, 1, scale)
    low, high = (
        np.where(is_vague & (kinds == _BELOW_HIGH), high, low),
        np.where(is_vague & (kinds == _ABOVE_LOW), low, high),
    )

    def unbounded(scores: np.ndarray) -> np.ndarray:
        return _unbounded(distribution.at(scores), kinds, low, high, scale)

    scores = np.linspace(-_REACH, _REACH, _FEWEST_KNOTS)
    exact = unbounded(scores)
    while True:
        values, slopes = monotone_spline(name, scores, exact, may_be_lopsided)
        if len(scores) >= _MOST_KNOTS or 2 * values.size > MOST_VALUES:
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
    present = tuple(np.unique(kinds).tolist())
    return Quantiles(values, slopes, kinds, low, high, scale, present, bool(is_vague.any()))


def monotone_spline(
    name: str, scores: np.ndarray, exact: np.ndarray, may_be_lopsided: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and slopes of a spline that never falls (Hyman, 1983).

    Where SciPy gives up, a straight line takes over.
    """
    from scipy.interpolate import CubicSpline

    with np.errstate(invalid="ignore"):
        rises = np.diff(exact, axis=0)
    is_sound, middle = (rises >= 0) & np.isfinite(rises), len(rises) // 2
    places, entries = np.arange(len(rises))[:, None], np.arange(rises.shape[1])
    # The spline grows from the knot nearest the middle that has sound rises on both sides.
    is_anchor = is_sound[:-1] & is_sound[1:]
    anchors = 1 + np.where(is_anchor, np.abs(places[1:] - middle), np.inf).argmin(axis=0)
    if not is_anchor.any(axis=0).all() or (np.any(anchors != middle) and not may_be_lopsided):
        raise ValueError(
            f"`{name}` has half of its probability within rounding of one value, or SciPy "
            "cannot compute its quantiles. Check its parameters, and if it is meant to be vague, "
            "use scipy.stats.loguniform over the range that is plausible."
        )
    first = np.where(~is_sound & (places < anchors), places, -1).max(axis=0) + 1
    last = np.where(~is_sound & (places > anchors), places, len(rises)).min(axis=0) - 1
    rises = rises[np.clip(places, first, last), entries]
    totals = np.cumsum(np.vstack([0 * rises[:1], rises]), axis=0)
    values = exact[anchors, entries] + totals - totals[anchors, entries]
    secants = rises / (scores[1] - scores[0])
    limits = 3 * np.minimum(np.vstack([secants[:1], secants]), np.vstack([secants, secants[-1:]]))
    return values, np.clip(CubicSpline(scores, values)(scores, 1), 0, limits)

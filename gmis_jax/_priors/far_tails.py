"""Quantiles far into the tails, where the data take a parameter whose prior is badly centred."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .._base.distributions import Distribution
from .quantiles import MOST_VALUES, Quantiles, monotone_spline

# This many times a table's reach is 34 sd, and float64 holds no tail probability beyond 38.
_WIDENING = 4
# A tail that is lost between these scores was found from 1 − p, and is precise up to the first.
_LOST_TO_ROUNDING = (6.5, 8.6)
# A tail's power is measured over this range of scores, and tested over the one before.
_STRETCH = 0.25
# As a shift in the score.
_TOLERANCE = 1e-3


class Widened(NamedTuple):
    """A widened table of quantiles.

    `is_exact` is (knot, entry), and says where the table follows the distribution.
    """

    quantiles: Quantiles
    is_exact: np.ndarray


def widened(name: str, table: Quantiles, distribution: Distribution, upwards: bool) -> Widened:
    """Extend a table of quantiles far into the tails.

    Unless it is widened `upwards` too, the upper half of `table` keeps its straight line.
    """
    as_it_was = Widened(table, np.ones(table.values.shape, bool))
    if _WIDENING * table.values.size > MOST_VALUES:
        return as_it_was
    reach, knots = _WIDENING * table.reach, _WIDENING * (len(table.values) - 1) + 1
    scores = np.linspace(-reach, reach, knots)
    try:
        exact = table.unbounded(distribution.at(scores))
    except (ArithmeticError, RuntimeError, ValueError):
        return as_it_was
    for tail in (exact[knots // 2 :], exact[knots // 2 :: -1]):
        _continue_as_a_power(tail, scores[knots // 2 :])
    values, slopes = monotone_spline(name, scores, exact, may_be_lopsided=True)
    if not upwards:
        upper_half = slice(len(table.values) // 2, None)
        beyond = scores[scores > table.reach + 1e-9, None] - table.reach
        line = np.asarray(table.values[-1] + beyond * table.slopes[-1])
        values[knots // 2 :] = np.vstack([table.values[upper_half], line])
        slopes[knots // 2 :] = np.vstack([table.slopes[upper_half], 0 * line + table.slopes[-1]])
    is_exact = np.abs(values - exact) <= _TOLERANCE * slopes + 1e-9
    return Widened(dataclasses.replace(table, values=values, slopes=slopes, reach=reach), is_exact)


def _continue_as_a_power(tail: np.ndarray, scores: np.ndarray) -> None:
    """Fill in a tail's lost quantiles in place, if it follows a power law.

    SciPy loses many quantiles to rounding near a bound, where most tails are a power law.
    """
    logs, entries = log_ndtr(-scores), np.arange(tail.shape[1])
    precise, rounded, stretch = np.searchsorted(scores, (*_LOST_TO_ROUNDING, _STRETCH))
    with np.errstate(all="ignore"):
        rises = np.diff(tail, axis=0)
        last = np.logical_and.accumulate(np.isfinite(rises) & (rises != 0)).sum(axis=0)
        last = np.where(last < rounded, np.minimum(last, precise), last)
        before, first = np.maximum(last - stretch, 0), np.maximum(last - 2 * stretch, 0)
        power = (tail[last, entries] - tail[before, entries]) / (logs[last] - logs[before])
        line = tail[last, entries] + power * (logs[:, None] - logs[last])
        error = np.abs(line[first, entries] - tail[first, entries])
        is_power = (first > 0) & (error < _TOLERANCE * np.abs(power))
    np.copyto(tail, line, where=is_power & (scores[:, None] > scores[last]))

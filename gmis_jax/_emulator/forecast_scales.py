"""The scales on which a forecast is emulated, and the way back to values that the model can return.

A table of solved values has a row for each solve and a column for each entry of a forecast. A value
is special if no interpolation could give it: NaN, a sentinel, a limit that is reached, or a whole
number. The rest are ordinary.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

# The kinds of scale, in the order in which `transform_each_way` stacks them.
AS_IS, LOG, NORMAL_SCORES = range(3)
# A column with fewer ordinary values is given only values that were solved.
_FEWEST_ORDINARY = 8
# A sentinel lies so many times further from the median than nineteen values in twenty.
_REMOTE = 100.0
# An end of the solved range is a tail, and no bound, if this share of the values is spread over
# more than so many sd. Draws may then pass it, by so many times that spread.
_TAIL_SHARE = 0.03
_THIN = 0.25
_REACH = 2.0


def normal_scores(table: np.ndarray) -> np.ndarray:
    """Return the normal scores of each column's mean ranks, and NaN for NaN."""
    from scipy.stats import rankdata

    is_known = ~np.isnan(table)
    tops = np.where(is_known, np.minimum(table, np.finfo(float).max), np.inf)
    levels = (rankdata(tops, axis=0) - 0.5) / np.maximum(is_known.sum(axis=0), 1)
    return ndtri(np.where(is_known, levels, np.nan))


def select_ordinary(table: np.ndarray) -> np.ndarray:
    """Return the table with NaN in place of each special value."""
    order = np.argsort(table, axis=0)
    ordered = np.take_along_axis(table, order, axis=0)
    is_tied, is_repeated = ordered[1:] == ordered[:-1], np.zeros(table.shape, bool)
    np.put_along_axis(
        is_repeated, order, np.pad(is_tied, ((0, 1), (0, 0))) | np.pad(is_tied, ((1, 0), (0, 0))), 0
    )
    ordinary = np.where(np.isfinite(table) & ~is_repeated, table, np.nan)
    distances = np.abs(ordinary - column_quantiles(ordinary, 0.5))
    ordinary[distances > _REMOTE * column_quantiles(distances, 0.95)] = np.nan
    # Every large float is whole.
    is_whole = ~np.any(
        (np.abs(ordinary) > 2**22) | (np.abs(ordinary - ordinary.round()) > 0), axis=0
    )
    ordinary[:, is_whole | (np.isfinite(ordinary).sum(axis=0) < _FEWEST_ORDINARY)] = np.nan
    return ordinary


def column_quantiles(table: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
    """Interpolate each column's values, less any NaN, at one level or at levels (row, column)."""
    counts = np.sum(~np.isnan(table), axis=0)
    last = np.maximum(counts - 1, 0)
    places = np.clip(np.atleast_2d(levels * counts - 0.5), 0, last)
    ordered, below = np.sort(table, axis=0), places.astype(int)
    low, high = (
        np.take_along_axis(ordered, i, axis=0) for i in (below, np.minimum(below + 1, last))
    )
    return low + (places - below) * (high - low)


def transform_each_way(ordinary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values on every scale, (scale, solve, column), and the logs of their derivatives.

    A scale that does not suit a column holds its normal scores, with derivatives of 0.
    """
    scores, logs = normal_scores(ordinary), np.log(np.abs(ordinary) + np.finfo(float).tiny)
    has_one_sign = ~(np.any(ordinary <= 0, axis=0) & np.any(ordinary >= 0, axis=0))
    # The slope of the normal scores is taken over about √n neighbours (Vasicek, 1976).
    counts = np.isfinite(ordinary).sum(axis=0)
    levels, reach = ndtr(np.nan_to_num(scores)), 0.5 / np.sqrt(counts)
    low, high = (np.clip(levels + step, 0.5 / counts, 1 - 0.5 / counts) for step in (-reach, reach))
    rises = column_quantiles(ordinary, high) - column_quantiles(ordinary, low)
    log_slopes = np.log(ndtri(high) - ndtri(low)) - np.log(rises)
    return (
        np.stack([ordinary, np.where(has_one_sign, logs, scores), scores]),
        np.stack([0 * ordinary, np.where(has_one_sign, -logs, -np.inf), log_slopes]),
    )


class Scales(NamedTuple):
    """Each column's kind of scale, its `ordinary` values, and its draws' range on that scale."""

    kinds: np.ndarray
    ordinary: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of_solved(cls, kinds: np.ndarray, ordinary: np.ndarray, scaled: np.ndarray) -> "Scales":
        limits = []
        for end, inner in ((0, _TAIL_SHARE), (1, 1 - _TAIL_SHARE)):
            extreme = column_quantiles(scaled, end)
            spread = extreme - column_quantiles(scaled, inner)
            limit = extreme + _REACH * spread
            keeps_sign = (kinds == LOG) | (limit * extreme > 0)
            is_tail = np.abs(spread) > _THIN * np.nanstd(scaled, axis=0)
            limits.append(np.where(is_tail & keeps_sign, limit, extreme))
        return cls(kinds, ordinary, *limits)

    def restore(self, scaled: np.ndarray) -> np.ndarray:
        """Return the values of draws (draw, column)."""
        values = np.clip(scaled, self.lowest, self.highest)
        is_log, is_score = self.kinds == LOG, self.kinds == NORMAL_SCORES
        signs = np.sign(np.nanmax(self.ordinary[:, is_log], axis=0))
        values[:, is_log] = signs * np.exp(values[:, is_log])
        values[:, is_score] = column_quantiles(
            self.ordinary[:, is_score], ndtr(values[:, is_score])
        )
        return values

"""Emulate the extras, with values that the model can return.

Ordinary values are regressed on the scale that suits them, and each draw gets one of the errors of
the recent solves. Whether a draw has a special value, and which, is copied from a solve with a like
prediction. That is predictive mean matching (Little, 1988). Both steps use leave-one-out
predictions, so a forecast that cannot be learned keeps the distribution of its solved values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .fitting import EmulatorFit
from .forecast_regression import Regression, Regressor, join_inputs
from .forecast_scales import (
    NORMAL_SCORES,
    Scales,
    column_quantiles,
    normal_scores,
    select_ordinary,
    transform_each_way,
)
from .solves import Problem, Solves

# With more extras than this, several share one regression.
_MOST_REGRESSIONS = 12
# In log density for each solve: normal scores follow the solves' chance spacing, so they must gain
# this much on the other scales.
_PRICE_OF_SCORES = 0.1
# The errors that a column has at least, should few recent solves have an ordinary value.
_FEWEST_ERRORS = 8
# Solves far from the posterior would lend it their values wherever a prediction errs. They serve
# only if the disorder of all is under this, and then they show values that are rare near it.
_SHARP = 0.1


class Trend(NamedTuple):
    """The regression of some `columns` on a scale, where they are `means` + `stds` × its outputs.

    `errors` (solve, column) are the true outputs less the predicted ones.
    """

    columns: np.ndarray
    regression: Regression
    means: np.ndarray
    stds: np.ndarray
    errors: np.ndarray


class Donors(NamedTuple):
    """The solves of one column, sorted by their `predictions` in column `source` of the trends.

    A draw takes its value from within `reach` places of its own prediction.
    """

    column: int
    source: int
    reach: float
    predictions: np.ndarray
    values: np.ndarray
    is_special: np.ndarray


class Forecaster(NamedTuple):
    """An emulator of the extras.

    The `trends` of ordinary values come first, one for each of the `scales`. Those that follow only
    rank the solves for the `donors`. A column that never varies has its `constants`.
    """

    trends: tuple[Trend, ...]
    scales: tuple[Scales, ...]
    donors: tuple[Donors, ...]
    constants: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        """The extras' column that each prediction belongs to."""
        return np.concatenate([np.zeros(0, int), *(trend.columns for trend in self.trends)])

    @property
    def error_variances(self) -> np.ndarray:
        return np.concatenate([[], *(np.mean(trend.errors**2, axis=0) for trend in self.trends)])

    @property
    def num_errors(self) -> int:
        return len(self.trends[0].errors) if self.trends else 1

    def predict(
        self,
        fit: EmulatorFit,
        fields: np.ndarray,
        outputs: np.ndarray,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """Return the trends of draws whose emulated features are these `outputs` of the `fit`."""
        if not self.trends:
            return np.zeros((len(fields), 0))
        pairs = zip(fit.likelihood.branches, fit.groups, strict=True)
        features = [
            branch.draw_true_features(outputs[:, part], generator) for branch, part in pairs
        ]
        inputs = join_inputs(fields, np.hstack(features))
        return np.hstack([trend.regression(inputs) for trend in self.trends])

    def draw_values(self, predictions: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Return the extras (draw, column).

        A draw's columns share their lots, as a map's cells share their errors.
        """
        values, start = np.tile(self.constants, (len(predictions), 1)), 0
        lots, sides = generator.random((2, len(predictions)))
        for trend, scales in zip(self.trends, self.scales, strict=False):
            errors = trend.errors[(lots * len(trend.errors)).astype(int)]
            outputs = predictions[:, start : start + len(trend.columns)] + errors
            values[:, trend.columns] = scales.restore(trend.means + trend.stds * outputs)
            start += len(trend.columns)
        for column, source, reach, known, solved, is_special in self.donors:
            places = np.interp(predictions[:, source], known, np.arange(len(known)) + 0.5)
            places += reach * (2 * sides - 1)
            # Reflected at the ends, so that every solve keeps its share.
            places = len(known) - np.abs(len(known) - np.abs(places))
            chosen = np.minimum(places.astype(int), len(known) - 1)
            values[:, column] = np.where(is_special[chosen], solved[chosen], values[:, column])
        return values


def fit_forecaster(
    problem: Problem,
    solves: Solves,
    fit: EmulatorFit,
    is_known: np.ndarray,
    extras: Sequence[np.ndarray],
) -> Forecaster:
    """Learn the solves' extras wherever one `is_known`. `extras` lists the columns of each."""
    table = np.where(is_known, solves.extras, np.nan)
    constants = table[is_known.argmax(axis=0), np.arange(table.shape[1])]
    varies = np.any(is_known & (table != constants) & ~(np.isnan(table) & np.isnan(constants)), 0)
    if not varies.any():
        return Forecaster((), (), (), constants)
    regressor = Regressor(problem, solves, fit)
    table, is_known = table[regressor.order], is_known[regressor.order]
    ordinary = select_ordinary(table)
    is_special = is_known & np.isnan(ordinary)
    pools = np.array_split(np.arange(len(extras)), min(len(extras), _MOST_REGRESSIONS))
    pooled = [np.concatenate([extras[number] for number in pool]) for pool in pools]

    def pools_where(holds: np.ndarray) -> list[np.ndarray]:
        return [columns[holds[columns]] for columns in pooled if holds[columns].any()]

    trends, scales, predicted = [], [], []
    for columns in pools_where(np.isfinite(ordinary).any(axis=0)):
        kinds, scaled = _choose_scales(regressor, ordinary[:, columns])
        scales.append(Scales.of_solved(kinds, ordinary[:, columns], scaled))
        trend, predictions = _fit_trend(regressor, columns, scaled)
        trends.append(trend)
        predicted.append(predictions)
    # All ordinary values share one level, and NaN ranks above every number.
    levels = np.where(np.isnan(table), np.inf, table)
    levels = np.where(np.isfinite(ordinary), column_quantiles(ordinary, 0.5), levels)
    is_mixed = varies & is_special.any(axis=0)
    levels[:, is_mixed] = normal_scores(np.where(is_known, levels, np.nan)[:, is_mixed])
    for columns in pools_where(is_mixed):
        trend, predictions = _fit_trend(regressor, columns, levels[:, columns])
        trends.append(trend)
        predicted.append(predictions)

    forecaster = Forecaster(tuple(trends), tuple(scales), (), constants)
    predictions, owners = np.hstack(predicted), forecaster.columns
    sources: dict[int, list[int]] = {}
    for source in np.flatnonzero(is_mixed[owners]).tolist():
        sources.setdefault(owners[source], []).append(source)
    donors, is_near = [], _latest_finite(np.where(is_known, 0, np.nan), regressor.recent)
    for column, candidates in sources.items():
        ranked = (levels[:, column], predictions, candidates)
        disorder, source, rows = _rank_solves(np.flatnonzero(is_known[:, column]), *ranked)
        if disorder > _SHARP:
            disorder, source, rows = _rank_solves(np.flatnonzero(is_near[:, column]), *ranked)
        # The less a prediction tells, the more the gaps between the solves' are mere chance.
        reach = max(len(rows) / 2 * min(disorder, 1) ** 3, 0.5)
        parts = (predictions[rows, source], table[rows, column], is_special[rows, column])
        donors.append(Donors(column, source, reach, *parts))
    return forecaster._replace(donors=tuple(donors))


def _rank_solves(
    rows: np.ndarray, levels: np.ndarray, predictions: np.ndarray, sources: list[int]
) -> tuple[float, int, np.ndarray]:
    """Return the least disorder of the `rows` by any of the `sources`, that source, and its order.

    A limit that is reached shows best in the trend of the ordinary values.
    """
    orders = [rows[np.argsort(predictions[rows, source])] for source in sources]
    disorders = [_measure_disorder(levels[order]) for order in orders]
    best = int(np.argmin(disorders))
    return disorders[best], sources[best], orders[best]


def _measure_disorder(levels: np.ndarray) -> float:
    """Return von Neumann's ratio, which is near 0 for sorted levels and near 1 for shuffled."""
    return float(np.sum(np.diff(levels) ** 2) / (2 * len(levels) * levels.var() + 1e-300))


def _choose_scales(regressor: Regressor, ordinary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's kind of scale, and its values on that.

    It is the one on which Gaussian errors give the recent solves the highest density.
    """
    scaled, log_slopes = transform_each_way(ordinary)
    is_recent = _latest_finite(ordinary, regressor.recent)
    means, stds = _moments(scaled, is_recent)
    outputs = (scaled - means[:, None]) / stds[:, None]
    design, settings = regressor.tune(outputs[NORMAL_SCORES])
    errors = design.regress(settings, np.hstack(outputs), len(ordinary))[1]
    variances = np.mean(np.stack(np.hsplit(errors, len(scaled))) ** 2, axis=1, where=is_recent)
    densities = np.mean(log_slopes, axis=1, where=is_recent) - np.log(stds * np.sqrt(variances))
    densities[NORMAL_SCORES] -= _PRICE_OF_SCORES
    kinds = densities.argmax(axis=0)
    return kinds, np.take_along_axis(scaled, kinds[None, None], axis=0)[0]


def _fit_trend(
    regressor: Regressor, columns: np.ndarray, scaled: np.ndarray
) -> tuple[Trend, np.ndarray]:
    """Return the trend of some `columns`, and the leave-one-out predictions of every solve."""
    is_recent = _latest_finite(scaled, regressor.recent)
    means, stds = _moments(scaled, is_recent)
    outputs = (scaled - means) / stds
    regression, predictions = regressor.regress(outputs)
    errors = (outputs - predictions)[-regressor.recent :]
    for column in np.flatnonzero(np.isnan(errors).any(axis=0)):
        known = (outputs[:, column] - predictions[:, column])[is_recent[:, column]]
        gaps = np.isnan(errors[:, column])
        errors[gaps, column] = np.resize(known, gaps.sum())
    return Trend(columns, regression, means, stds, errors), predictions


def _latest_finite(table: np.ndarray, recent: int) -> np.ndarray:
    """Mark each column's finite values in the last `recent` rows, and earlier ones if too few."""
    is_finite = np.isfinite(table)
    is_marked = np.cumsum(is_finite[::-1], axis=0)[::-1] <= _FEWEST_ERRORS
    is_marked[-recent:] = True
    return is_marked & is_finite


def _moments(tables: np.ndarray, is_marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each column's marked values, and their sd, or 1 if they are all equal."""
    stds = np.std(tables, axis=-2, where=is_marked)
    return np.mean(tables, axis=-2, where=is_marked), np.where(stds > 1e-300, stds, 1)

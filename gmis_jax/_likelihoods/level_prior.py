"""The distribution of unknown noise levels, in units that suit both it and the data.

A vague distribution's median can be hundreds of decades from the level that the data show, so it
serves as the unit only where it is near enough.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.distributions import Distribution
from .._priors.far_tails import widened
from .._priors.hyperparameter import Hyperparameter
from .._priors.quantiles import LogQuantiles, Quantiles, tabulated
from . import levels

# A median within this factor of the data's size costs the sums no precision.
_NEAR = 1e4
# Data so much larger than the median are no sign of a precise instrument, but of other units.
_BEYOND_PRECISION = 1e7
# The integral needs this much of the table on each side of a level's score.
_MARGIN = 1.0


class Levels(eqx.Module):
    """The table of the unknown noise levels, as a compiled likelihood uses it.

    `logs` is in a working unit near the data's size, and `gains` turns features into that.
    """

    logs: LogQuantiles
    gains: Float[Array, " level"]
    span: levels.Span = eqx.field(static=True)


class LevelPrior(NamedTuple):
    """The prior of unknown noise levels, for one precision.

    For each level it holds the unit of the features, the working unit, and the least and greatest
    score at which the integral over the level is accurate.
    """

    hyperparameter: Hyperparameter
    levels: Levels
    feature_units: np.ndarray
    working_units: np.ndarray
    accurate: tuple[np.ndarray, np.ndarray]


def log_range(dtype: Any) -> float:
    """Return how far a level may be from its unit, in logs, before its square nears overflow."""
    return 0.4 * math.log(np.finfo(dtype).max)


def level_priors(
    name: str, distribution: Distribution, data: np.ndarray, groups: np.ndarray
) -> dict[str, LevelPrior]:
    """Return a level prior for each of JAX's precisions, by name.

    `groups` gives the level of each of the `data`.
    """
    table = tabulated(name, distribution, may_be_lopsided=True)
    single = double = _level_prior(name, distribution, table, data, groups, log_range("float32"))
    with np.errstate(over="ignore"):
        if not np.allclose(single.feature_units, table.median, atol=0):
            double = _level_prior(name, distribution, table, data, groups, log_range("float64"))
    return {"float32": single, "float64": double}


def _level_prior(
    name: str,
    distribution: Distribution,
    table: Quantiles,
    data: np.ndarray,
    groups: np.ndarray,
    most: float,
) -> LevelPrior:
    """Build the prior for a precision in which a level may be `most` from its unit, in logs.

    Checkpoints hold features in units of the median, and likelihoods at poorly fitting fields. So
    that unit, and the upper tail of the table, stay as they are wherever they can be right.
    """
    count = distribution.low.size
    log_medians = table.logs()(np.zeros(count), np)
    log_sizes = np.log(_sizes(data, groups, count))
    # Data that are all 0 have no size.
    otherwise = np.where(np.abs(log_medians) < most, log_medians, 0)
    log_sizes = np.where(np.isnan(log_sizes), otherwise, log_sizes)
    excess = log_sizes - log_medians
    upwards = bool(excess.max() > np.log(_BEYOND_PRECISION) or excess.min() < -most)
    table, is_exact = widened(name, table, distribution, upwards)
    scores = np.linspace(-table.reach, table.reach, len(table.values))
    logs = table.logs()(np.outer(scores, np.ones(count)), np)
    log_sizes = np.clip(log_sizes, logs[0], logs[-1])
    distances = np.abs(log_sizes - log_medians)
    with np.errstate(over="ignore"):
        medians, sizes = table.median, np.exp(log_sizes)
    working = np.where(distances < np.log(_NEAR), medians, sizes)
    features = np.where(distances < most, medians, sizes)
    is_held = np.abs(logs - np.log(working)) < most
    steepest = np.max(np.gradient(logs, scores, axis=0), where=is_held, initial=0)
    span = levels.span_for(len(data), np.bincount(groups).max(), steepest, table.reach, upwards)
    is_inside = (scores > span.lowest + _MARGIN) & (scores < span.highest - _MARGIN)
    is_accurate = is_exact & (logs - np.log(working) > 1 - most) & is_inside[:, None]
    column = np.broadcast_to(scores[:, None], logs.shape)
    accurate = (
        np.min(column, axis=0, where=is_accurate, initial=np.inf),
        np.max(column, axis=0, where=is_accurate, initial=-np.inf),
    )
    return LevelPrior(
        Hyperparameter(name, table, distribution.shape),
        Levels(table.logs(working), features / working, span),
        features,
        working,
        accurate,
    )


def _sizes(data: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Return the spread of each group's data, which no outlier sways, or NaN if all data are 0."""
    order = np.argsort(groups, kind="stable")
    parts = np.split(data[order], np.cumsum(np.bincount(groups, minlength=count))[:-1])
    overall = _size(data) or np.nan
    return np.array([(len(part) > 1 and _size(part)) or overall for part in parts])


def _size(data: np.ndarray) -> float:
    middle = np.median(data)
    deviations = np.abs(data - middle)
    # Readings that differ only by rounding are equal.
    deviations = deviations[deviations > 1e-12 * abs(middle)]
    return float(np.median(deviations) if deviations.size else abs(middle))

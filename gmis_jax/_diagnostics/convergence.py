"""Convergence diagnostics for arrays (chain, draw, ...), as defined by Vehtari et al. (2021).

Those that go by ranks also take values that are not finite. NaN is one value, above all others.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.special import ndtri

from .._base.weights import normalised

# Columns are handled this many values at a time, to bound the memory.
_CHUNK = 2**22
_MIN_DRAWS = 4
# More chains than this are judged in groups, since each may be too short to judge alone.
MANY_CHAINS = 8
# The number of those groups.
GROUPS = 4


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of the rank-normalised split chains."""
    return _by_column(lambda x: _ess(_rank_normalised(_split(x))), draws)


def mean_ess(draws: np.ndarray) -> np.ndarray:
    """The effective sample size that gives the standard error of the mean."""
    return _by_column(lambda x: _ess(_split(x)), draws)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles."""

    def of_columns(x: np.ndarray) -> np.ndarray:
        x = _make_finite(x)
        quantiles = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
        return np.minimum(*(_ess(_split(1.0 * (x <= quantile))) for quantile in quantiles))

    return _by_column(of_columns, draws)


def share_error(is_member: np.ndarray) -> float:
    """Return the standard error of the share of draws (chain, draw) that are members.

    The share is adjusted as for a binomial interval (Agresti and Coull, 1998).
    """
    size = np.nan_to_num(mean_ess(is_member), nan=len(is_member))
    # After Agresti and Coull, since a mode that was seldom visited would seem precisely known.
    share = (is_member.mean() * size + 2) / (size + 4)
    return float(np.sqrt(share * (1 - share) / size)) * bool(is_member.var())


def nested_rhat(draws: np.ndarray) -> np.ndarray:
    """Return R-hat between groups of chains, if there are many (Margossian et al., 2024)."""
    chains, length, *shape = draws.shape
    if chains <= MANY_CHAINS:
        return rhat(draws)
    grouped = draws[: chains - chains % GROUPS].reshape(GROUPS, chains // GROUPS, length, *shape)
    # In order of time, so that splitting a group still shows any drift.
    return rhat(grouped.swapaxes(1, 2).reshape(GROUPS, chains // GROUPS * length, *shape))


def rhat(draws: np.ndarray) -> np.ndarray:
    """The larger of the rank-normalised split R-hats of the draws and of their spread.

    It is 1 for a constant, on which all chains agree.
    """

    def of_columns(x: np.ndarray) -> np.ndarray:
        halves = _split(_make_finite(x))
        folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        larger = np.fmax(_rhat(_rank_normalised(halves)), _rhat(_rank_normalised(folded)))
        return np.where(np.ptp(halves, axis=(1, 2)) == 0, 1, larger)

    return _by_column(of_columns, draws)


def autocorrelation(draws: np.ndarray, max_lag: int) -> np.ndarray:
    """Return autocorrelations (lag, ...) for lags 0 to `max_lag`, averaged over the chains."""
    lags = min(max_lag + 1, draws.shape[1])

    def of_columns(x: np.ndarray) -> np.ndarray:
        covariance = _autocovariance(_make_finite(x))[:, :lags]
        return np.divide(
            covariance, covariance[:, :1], np.ones_like(covariance), where=covariance[:, :1] > 0
        )

    return np.moveaxis(_by_column(of_columns, draws), -1, 0)


def measure_drift(draws: np.ndarray) -> np.ndarray:
    """Return how much each entry's mean varies between stretches of the chains, over its variance.

    It takes one pass over draws (chain, draw, entry), so it can pick those that merit an ESS.
    """

    def of_values(x: np.ndarray) -> np.ndarray:
        stretches = np.array_split(x, 8, axis=1)
        means = np.concatenate([stretch.mean(axis=1, dtype=float) for stretch in stretches])
        sample = x[:, :: max(1, x.shape[0] * x.shape[1] // 2000)]
        drift = means.var(axis=0) / (sample.var(axis=(0, 1), dtype=float) + 1e-300)
        # A constant's means differ by their rounding.
        return np.where((sample == sample[0, 0]).all(axis=(0, 1)), 0, drift)

    def of_ranks(x: np.ndarray) -> np.ndarray:
        return of_values(np.moveaxis(_rank_normalised(x), 0, -1))

    with np.errstate(invalid="ignore", over="ignore"):
        drift = of_values(draws)
    for entry in np.flatnonzero(~np.isfinite(drift)):
        is_always_nan = np.isnan(draws[:, :, entry]).all()
        drift[entry] = 0 if is_always_nan else _by_column(of_ranks, draws[:, :, entry])
    return drift


def pareto_k(log_weights: np.ndarray) -> float:
    """Estimate the Pareto shape k of the weights' upper tail (Zhang and Stephens, 2009).

    It is the diagnostic of Pareto smoothed importance sampling (Vehtari et al., 2024).
    """
    weights = np.sort(normalised(log_weights))
    length = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    tail = weights[-length:] - weights[-min(length + 1, len(weights))]
    tail = tail[tail > 0]
    if len(tail) < 5:
        # Either a few weights hold everything, or the largest are all equal.
        return np.inf if weights[-1] > 0.2 else 0.0
    tail = np.maximum(tail / tail[-1], 1e-200)
    count = 30 + int(np.sqrt(len(tail)))
    grid = 1 + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (
        3 * tail[int(len(tail) / 4 + 0.5) - 1]
    )
    grid = grid[grid != 0]
    shapes = np.log1p(-grid[:, None] * tail).mean(axis=1)
    scale = normalised(len(tail) * (np.log(-grid / shapes) - shapes - 1)) @ grid
    return float((len(tail) * np.log1p(-scale * tail).mean() + 5) / (len(tail) + 10))


def _by_column(function: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Apply a function of (column, chain, draw) to every entry of a draw."""
    if draws.shape[1] < _MIN_DRAWS:
        return np.full(draws.shape[2:], np.nan)
    if not draws.size:
        return np.zeros(draws.shape[2:])
    columns = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    step = max(1, _CHUNK // columns[0].size)
    chunks = (
        np.ascontiguousarray(columns[i : i + step], float) for i in range(0, len(columns), step)
    )
    values = np.concatenate([function(chunk) for chunk in chunks])
    return values.reshape(draws.shape[2:] + values.shape[1:])


def _split(x: np.ndarray) -> np.ndarray:
    """Split each chain into two halves, which then count as chains."""
    half = x.shape[-1] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _make_finite(x: np.ndarray) -> np.ndarray:
    """Replace each column that is not all finite by its normal scores."""
    is_finite = np.isfinite(x).all(axis=(1, 2))
    if not is_finite.all():
        x = x.copy()
        x[~is_finite] = _rank_normalised(x[~is_finite])
    return x


def _rank_normalised(x: np.ndarray) -> np.ndarray:
    """Replace values by normal scores. Rejections make ties, which share their average rank."""
    count = x[0].size
    scores = np.empty((len(x), count))
    # An average of ranks is a multiple of a half, so all columns share one table.
    table = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    for column, result in zip(x.reshape(len(x), count), scores, strict=True):
        order = np.argsort(column)
        ordered = column[order]
        # NaNs come last, and tie. Ranked by their places, they would look like a drift.
        is_new = (ordered[1:] != ordered[:-1]) & ~np.isnan(ordered[:-1])
        edges = np.flatnonzero(np.concatenate([[True], is_new, [True]]))
        result[order] = table[edges[:-1] + edges[1:] - 1].repeat(np.diff(edges))
    return scores.reshape(x.shape)


def _autocovariance(x: np.ndarray) -> np.ndarray:
    """Return the autocovariances (column, lag), averaged over the chains."""
    length = x.shape[-1]
    size = fft.next_fast_len(2 * length, real=True)
    waves = fft.rfft(x - x.mean(axis=-1, keepdims=True), size)
    return fft.irfft(np.mean(waves.real**2 + waves.imag**2, axis=1), size)[..., :length] / length


def _rhat(x: np.ndarray) -> np.ndarray:
    length = x.shape[-1]
    within, between = x.var(axis=2, ddof=1).mean(axis=1), x.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)


def _ess(x: np.ndarray) -> np.ndarray:
    """Estimate each column's ESS by the initial monotone sequence (Geyer, 1992).

    A constant has as many draws as were made.
    """
    columns, chains, length = x.shape
    covariance = _autocovariance(x)
    total = covariance[:, :1] + x.mean(axis=2).var(axis=1, ddof=1)[:, None]
    constant = np.ptp(x, axis=(1, 2)) == 0
    total[constant] = 1
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total
    correlation[:, 0] = 1
    count = max((length - 1) // 2, 1)
    pairs = correlation[:, 0 : 2 * count : 2] + correlation[:, 1 : 2 * count : 2]
    end = np.minimum(np.cumprod(pairs > 0, axis=1).sum(axis=1), count - 1)
    summed = np.sum(
        np.minimum.accumulate(pairs, axis=1), axis=1, where=np.arange(count) < end[:, None]
    )
    time = 2 * summed - 1 + np.maximum(correlation[np.arange(columns), 2 * end], 0)
    draws = chains * length
    return np.where(constant, draws, draws / np.maximum(time, 1 / np.log10(draws)))

"""Whether the chains have mixed, by the thresholds of Vehtari et al. (2021)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._mixture.watched import Tails
from .._moves.particles import Record
from . import convergence
from .catalogue import CodedWarning, coded

_ESS_EACH_CHAIN = 100
_MAX_RHAT = 1.01
# R-hat² − 1 is about 8 χ²₇/7 over the ESS in sound chains, and χ²₇/7 passes 3.5 once in 1,000.
_RHAT_BY_CHANCE = 28
# A short run is allowed the R-hat that chance gives to one whose ESS is this share of its draws.
_USUAL_SHARE = 0.75
# Many chains pass any total while each stands where warm-up left it. To show that they have
# forgotten their starts, each must give this many effective draws.
_FORGETTING = 3
# The share of a rarer mode is too small to matter, and too noisy to judge.
_LEAST_MODE = 0.01
# The standard error of an sd, as a share of it. A normal one's is half of this at an ESS of 400.
_MAX_SPREAD_ERROR = 0.07
# With so many times the ESS that is needed, errors are within half of their limits.
_AMPLE = 4
_PROBES = 3
_CHECKED_DRAWS = 20_000
# The values that are worked on at once, which bounds the memory and the wait for a time limit.
_CHUNK = 2**20


class Mixing(NamedTuple):
    """The worst figures among the probes, and the limits that they must keep."""

    draws: int
    bulk_ess: float
    tail_ess: float
    rhat: float
    square_ess: float
    spread_error: float
    needed_bulk: float
    needed_tail: float
    allowed_rhat: float
    allowed_spread_error: float

    @property
    def adequacy(self) -> float:
        """The effective sample size over what is needed."""
        of_spread = (self.allowed_spread_error / max(self.spread_error, 1e-9)) ** 2
        return min(self.bulk_ess / self.needed_bulk, self.tail_ess / self.needed_tail, of_spread)

    @property
    def efficiency(self) -> float:
        """The effective share of the draws, which thinning can raise to 1."""
        return min(self.bulk_ess, self.tail_ess, self.square_ess) / self.draws

    @property
    def passes(self) -> bool:
        return self.adequacy >= 1 and self.rhat <= self.allowed_rhat

    @property
    def is_ample(self) -> bool:
        """Whether the errors are within half of their limits."""
        return self.passes and self.adequacy >= _AMPLE

    def warnings(self) -> Iterator[CodedWarning]:
        sizes = (
            (self.bulk_ess, self.needed_bulk, "bulk"),
            (self.tail_ess, self.needed_tail, "tails"),
        )
        for ess, needed, where in sizes:
            if ess < needed:
                yield coded("low_ess", draws=self.draws, ess=ess, needed=needed, where=where)
                break
        else:
            if self.spread_error > self.allowed_spread_error:
                yield coded("uncertain_spread", error=self.spread_error)
        if self.rhat > self.allowed_rhat:
            yield coded("high_rhat", rhat=self.rhat, limit=self.allowed_rhat)


def measure_mixing(
    record: Record,
    log_likelihoods: np.ndarray,
    target: float | None,
    tails: Tails | None = None,
    has_time: Callable[[], bool] = lambda: True,
) -> Mixing:
    """Measure the ESS and R-hat of the slowest quantities, and set the limits that they must keep.

    Those are the log-likelihood, and the slowest of the modes' labels, the points, the watched
    directions, and the hyperparameters' scores, which are all that `record.outputs` may hold.

    A `target` must be reached at every stored point, or at as many as the run `has_time` to check.
    The log-likelihood mixes far slower under Hamiltonian moves, and is only a check, so it need not
    reach a large one.
    """
    chains, length = record.accepted.shape
    is_ordinary = convergence.GROUPS < chains <= convergence.MANY_CHAINS
    usual = _ESS_EACH_CHAIN * (chains if is_ordinary else convergence.GROUPS)
    by_chance = (1 + _RHAT_BY_CHANCE / (target or _USUAL_SHARE * chains * length)) ** 0.5
    in_tails = min(target or usual, usual)
    spread_error = _MAX_SPREAD_ERROR * (usual / in_tails) ** 0.5
    forgetting = _FORGETTING * chains * (chains > convergence.MANY_CHAINS)
    limits = (
        max(target or usual, forgetting),
        in_tails,
        max(_MAX_RHAT, by_chance),
        spread_error,
    )
    ample = _AMPLE * max(usual, forgetting) if target else np.inf
    every = choose_thinning(chains, length)
    mixing = Mixing(chains * length, *_figures(record, log_likelihoods, every, ample), *limits)
    # Thinned draws can show all but that a large target is reached.
    without_target = mixing._replace(needed_bulk=max(usual, forgetting))
    if every > 1 and not without_target.is_ample:
        mixing = Mixing(chains * length, *_figures(record, log_likelihoods, 1, ample), *limits)
    elif every > 1 and target:
        sizes = (convergence.bulk_ess(part).min(initial=np.inf) for part in _probes(record, 1))
        mixing = mixing._replace(bulk_ess=float(min(sizes)))
    if tails is not None:
        error = max(mixing.spread_error, _lack_of_spread(record.watched, tails))
        mixing = mixing._replace(spread_error=error)
    if target and mixing.passes:
        least = min(mixing.bulk_ess, _find_least_ess(record.fields, has_time))
        mixing = mixing._replace(bulk_ess=least)
    return mixing


def choose_thinning(chains: int, length: int) -> int:
    """Return the step at which to check a long run. It can only lower the ESS, and saves time."""
    return max(1, min(chains * length // _CHECKED_DRAWS, length // 1000))


def _find_least_ess(fields: np.ndarray, has_time: Callable[[], bool]) -> float:
    """Return the least bulk ESS of all points, or of the slowest ones if time runs out."""
    order, least = np.argsort(-convergence.measure_drift(fields)), np.inf
    step = max(1, _CHUNK // (fields.shape[0] * fields.shape[1]))
    for start in range(0, len(order), step):
        if not has_time():
            break
        least = min(least, convergence.bulk_ess(fields[:, :, order[start : start + step]]).min())
    return float(least)


def _probes(record: Record, every: int) -> Iterator[np.ndarray]:
    """Yield the slowest points, watched directions and scores, and last the modes' labels."""
    yield _slowest(record.fields[:, ::every])
    yield _slowest(_known(record.watched[:, ::every]))
    yield _slowest(np.nan_to_num(record.outputs[:, ::every]))
    modes = record.mode[:, ::every]
    shares = np.bincount(modes.ravel()) / modes.size
    judged = np.flatnonzero((shares > _LEAST_MODE) & (shares < 1 - _LEAST_MODE))
    yield _slowest(modes[:, :, None] == judged)


def _known(watched: np.ndarray) -> np.ndarray:
    """Drop the directions that were not watched, as in draws from a version 1 checkpoint."""
    is_known = np.isfinite(watched[0, 0])
    return watched if is_known.all() else watched[:, :, is_known]


def _figures(
    record: Record, log_likelihoods: np.ndarray, every: int, ample: float
) -> tuple[float, float, float, float, float]:
    """Return the worst bulk ESS, tail ESS, R-hat, ESS of squares and error of an sd.

    The log-likelihood's bulk ESS counts only until it is `ample`.
    """
    *values, labels = _probes(record, every)
    probes = np.dstack([*values, log_likelihoods[:, ::every], labels])
    series, chains = probes[:, :, : probes.shape[2] - labels.shape[2]], len(probes)
    bulks = convergence.bulk_ess(probes)
    if bulks[of_likelihood := series.shape[2] - 1] >= ample:
        bulks[of_likelihood] = bulks.max()
    sizes = np.array([bulks.min(), convergence.tail_ess(series).min()])
    # A chain that never moves looks like a constant, which has a perfect ESS.
    bulk, tail = np.where(np.isnan(sizes) | ~record.accepted.any(), chains, sizes)
    worst = np.nan_to_num(convergence.nested_rhat(probes), nan=1, posinf=np.inf).max()
    size, error = _of_spread(_known(record.watched[:, ::every]))
    return float(bulk), float(tail), float(worst), min(size * every, record.accepted.size), error


def _of_spread(watched: np.ndarray) -> tuple[float, float]:
    """The ESS of the squares and the sd's relative error, where that is largest.

    A thin, long tail can hold much of a variance and lie beyond every quantile that is checked.
    """
    if not watched.shape[2]:
        return np.inf, 0.0
    mean, sums = watched.mean(axis=(0, 1), dtype=float), np.zeros((2, watched.shape[2]))
    for stretch in np.array_split(watched, watched.size // _CHUNK + 1, axis=1):
        squares = (stretch - mean) ** 2
        sums += squares.sum(axis=(0, 1)), np.einsum("ijk,ijk->k", squares, squares)
    second, fourth = sums / (watched.shape[0] * watched.shape[1])
    scatter = np.sqrt(np.maximum(fourth - second**2, 0)) / (second + 1e-300)
    heaviest = np.argsort(scatter)[-_PROBES:]
    squares = (watched[:, :, heaviest] - mean[heaviest]) ** 2
    sizes = np.nan_to_num(convergence.mean_ess(squares), nan=len(watched))
    errors = scatter[heaviest] / 2 / np.sqrt(sizes)
    return float(sizes[errors.argmax()]), float(errors.max())


def _lack_of_spread(watched: np.ndarray, tails: Tails) -> float:
    """The share by which an sd is too low, if the draws reach a known tail too seldom."""
    along = watched[:, :, : len(tails.edges)].reshape(-1, len(tails.edges)).astype(float)
    drawn = np.mean((along - tails.centres) ** 2 * (along > tails.edges), axis=0)
    lacked, variances = np.maximum(tails.moments - drawn, 0), along.var(axis=0)
    return float(1 - np.sqrt(variances / (variances + lacked)).min())


def _slowest(draws: np.ndarray) -> np.ndarray:
    """The entries whose means vary most between stretches of the chains. This takes one pass."""
    _, length, entries = draws.shape
    if entries <= _PROBES or length < 16:
        return draws[:, :, :_PROBES]
    return draws[:, :, np.argsort(convergence.measure_drift(draws))[-_PROBES:]]

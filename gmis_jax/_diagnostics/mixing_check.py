"""Whether the chains have mixed, by the thresholds of Vehtari et al. (2021)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._mixture.watched import Tails
from .._moves.particles import Record
from . import convergence
from .catalogue import CodedWarning, coded

_ESS_EACH_CHAIN, _MAX_RHAT = 100, 1.01
# R-hat² − 1 is about 8 χ²₇/7 over the ESS in sound chains, and χ²₇/7 passes 3.5 once in 1,000.
# So a short run is allowed what chance gives to one whose ESS is this share of its draws.
_RHAT_BY_CHANCE, _USUAL_SHARE = 28, 0.75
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
    record: Record, log_likelihoods: np.ndarray, target: float | None, tails: Tails | None = None
) -> Mixing:
    """On the log-likelihood, and the slowest of the modes' labels, the points, the watched
    directions, and the hyperparameters' scores, which are all that `record.outputs` may hold.

    A `target` must be reached at every stored point. The log-likelihood mixes far slower under
    Hamiltonian moves, and is only a check, so it need not reach a large one.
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
    # Thinning a long run can only lower its ESS, and saves most of the time.
    every = max(1, min(chains * length // _CHECKED_DRAWS, length // 1000))
    ample = _AMPLE * max(usual, forgetting) if target else np.inf
    figures = _figures(record, log_likelihoods, 1 if target else every, ample)
    mixing = Mixing(chains * length, *figures, *limits)
    if every > 1 and not target and not mixing.is_ample:
        mixing = Mixing(chains * length, *_figures(record, log_likelihoods, 1, ample), *limits)
    if tails is not None:
        error = max(mixing.spread_error, _lack_of_spread(record.watched, tails))
        mixing = mixing._replace(spread_error=error)
    if target and mixing.passes:
        least = min(mixing.bulk_ess, convergence.bulk_ess(record.fields).min())
        mixing = mixing._replace(bulk_ess=float(least))
    return mixing


def _figures(
    record: Record, log_likelihoods: np.ndarray, every: int, ample: float
) -> tuple[float, float, float, float, float]:
    """The log-likelihood's bulk ESS counts only until it is `ample`."""
    fields, watched, modes, values = (
        part[:, ::every] for part in (record.fields, record.watched, record.mode, log_likelihoods)
    )
    # Draws from a version 1 checkpoint were not watched.
    watched = watched[:, :, np.isfinite(watched[0, 0])]
    scores = np.nan_to_num(record.outputs[:, ::every])
    series = np.dstack([_slowest(fields), _slowest(watched), _slowest(scores), values])
    shares = np.bincount(modes.ravel()) / modes.size
    labels = modes[:, :, None] == np.flatnonzero(
        (shares > _LEAST_MODE) & (shares < 1 - _LEAST_MODE)
    )
    probes, chains = np.dstack([series, _slowest(labels)]), len(modes)
    bulks = convergence.bulk_ess(probes)
    if bulks[of_likelihood := series.shape[2] - 1] >= ample:
        bulks[of_likelihood] = bulks.max()
    sizes = np.array([bulks.min(), convergence.tail_ess(series).min()])
    # A chain that never moves looks like a constant, which has a perfect ESS.
    bulk, tail = np.where(np.isnan(sizes) | ~record.accepted.any(), chains, sizes)
    worst = np.nan_to_num(convergence.nested_rhat(probes), nan=1, posinf=np.inf).max()
    size, error = _of_spread(watched)
    return float(bulk), float(tail), float(worst), min(size * every, record.accepted.size), error


def _of_spread(watched: np.ndarray) -> tuple[float, float]:
    """The ESS of the squares and the sd's relative error, where that is largest.

    A thin, long tail can hold much of a variance and lie beyond every quantile that is checked.
    """
    squares = (watched - watched.mean(axis=(0, 1), dtype=float)) ** 2
    scatter = squares.std(axis=(0, 1)) / (squares.mean(axis=(0, 1)) + 1e-300)
    heaviest = np.argsort(scatter)[-_PROBES:]
    if not len(heaviest):
        return np.inf, 0.0
    sizes = np.nan_to_num(convergence.mean_ess(squares[:, :, heaviest]), nan=len(watched))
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
    chains, length, entries = draws.shape
    if entries <= _PROBES or length < 16:
        return draws[:, :, :_PROBES]
    stretches = np.array_split(draws, 8, axis=1)
    means = np.concatenate([stretch.mean(axis=1, dtype=float) for stretch in stretches])
    spread = draws[:, :: max(1, chains * length // 2000)].var(axis=(0, 1), dtype=float)
    return draws[:, :, np.argsort(means.var(axis=0) / (spread + 1e-300))[-_PROBES:]]

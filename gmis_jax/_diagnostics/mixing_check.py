"""Whether the chains have mixed, by the thresholds of Vehtari et al. (2021)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._moves.particles import Record
from . import convergence
from .catalogue import CodedWarning, coded

_ESS_EACH_CHAIN, _MAX_RHAT = 100, 1.01
# R-hat² − 1 is about 8 χ²₇/7 over the ESS in sound chains, and χ²₇/7 passes 3.5 once in 1,000.
# So a short run is allowed what chance gives to one whose ESS is this share of its draws.
_RHAT_BY_CHANCE, _USUAL_SHARE = 28, 0.75
# The share of a rarer mode is too small to matter, and too noisy to judge.
_LEAST_MODE = 0.01
_PROBES = 3
_CHECKED_DRAWS = 20_000


class Mixing(NamedTuple):
    """The worst figures among the probes, and the limits that they must keep."""

    draws: int
    bulk_ess: float
    tail_ess: float
    rhat: float
    needed_bulk: float
    needed_tail: float
    allowed_rhat: float

    @property
    def adequacy(self) -> float:
        """The effective sample size over what is needed."""
        return min(self.bulk_ess / self.needed_bulk, self.tail_ess / self.needed_tail)

    @property
    def passes(self) -> bool:
        return self.adequacy >= 1 and self.rhat <= self.allowed_rhat

    def warnings(self) -> Iterator[CodedWarning]:
        sizes = (
            (self.bulk_ess, self.needed_bulk, "bulk"),
            (self.tail_ess, self.needed_tail, "tails"),
        )
        for ess, needed, where in sizes:
            if ess < needed:
                yield coded("low_ess", draws=self.draws, ess=ess, needed=needed, where=where)
                break
        if self.rhat > self.allowed_rhat:
            yield coded("high_rhat", rhat=self.rhat, limit=self.allowed_rhat)


def measure_mixing(record: Record, log_likelihoods: np.ndarray, target: float | None) -> Mixing:
    """On the log-likelihood, the modes' labels, and the slowest points and watched directions.

    A `target` must be reached at every stored point.
    """
    chains, length = record.accepted.shape
    is_ordinary = convergence.GROUPS < chains <= convergence.MANY_CHAINS
    usual = _ESS_EACH_CHAIN * (chains if is_ordinary else convergence.GROUPS)
    by_chance = (1 + _RHAT_BY_CHANCE / (target or _USUAL_SHARE * chains * length)) ** 0.5
    limits = (target or usual, min(target or usual, usual), max(_MAX_RHAT, by_chance))
    # Thinning a long run can only lower its ESS, and saves most of the time.
    every = max(1, min(chains * length // _CHECKED_DRAWS, length // 1000))
    figures = _figures(record, log_likelihoods, 1 if target else every)
    mixing = Mixing(chains * length, *figures, *limits)
    if every > 1 and not target and not mixing.passes:
        mixing = Mixing(chains * length, *_figures(record, log_likelihoods, 1), *limits)
    if target and mixing.passes:
        least = min(mixing.bulk_ess, convergence.bulk_ess(record.fields).min())
        mixing = mixing._replace(bulk_ess=float(least))
    return mixing


def _figures(record: Record, log_likelihoods: np.ndarray, every: int) -> tuple[float, float, float]:
    fields, watched, modes, values = (
        part[:, ::every] for part in (record.fields, record.watched, record.mode, log_likelihoods)
    )
    # Draws from a version 1 checkpoint were not watched.
    watched = watched[:, :, np.isfinite(watched[0, 0])]
    series = np.dstack([_slowest(fields), _slowest(watched), values])
    shares = np.bincount(modes.ravel()) / modes.size
    labels = modes[:, :, None] == np.flatnonzero(
        (shares > _LEAST_MODE) & (shares < 1 - _LEAST_MODE)
    )
    probes, chains = np.dstack([series, _slowest(labels)]), len(modes)
    sizes = np.array([convergence.bulk_ess(probes).min(), convergence.tail_ess(series).min()])
    # A chain that never moves looks like a constant, which has a perfect ESS.
    bulk, tail = np.where(np.isnan(sizes) | ~record.accepted.any(), chains, sizes)
    worst = np.nan_to_num(convergence.nested_rhat(probes), nan=1, posinf=np.inf).max()
    return float(bulk), float(tail), float(worst)


def _slowest(draws: np.ndarray) -> np.ndarray:
    """The entries whose means vary most between stretches of the chains. This takes one pass."""
    chains, length, entries = draws.shape
    if entries <= _PROBES or length < 16:
        return draws[:, :, :_PROBES]
    stretches = np.array_split(draws, 8, axis=1)
    means = np.concatenate([stretch.mean(axis=1, dtype=float) for stretch in stretches])
    spread = draws[:, :: max(1, chains * length // 2000)].var(axis=(0, 1), dtype=float)
    return draws[:, :, np.argsort(means.var(axis=0) / (spread + 1e-300))[-_PROBES:]]

"""Decide when a run should not be trusted."""

from collections.abc import Iterator

import numpy as np

from .._base.weights import normalised
from .._evaluation.counts import Counts
from . import convergence
from .catalogue import CodedWarning, coded

_MIN_ESS = 400
_MAX_RHAT = 1.05
_MAX_PARETO_K = 0.7
_MAX_LOST_SHARE = 0.05
# The rounding error of a log-likelihood at which acceptance odds are off by a few per cent.
_MAX_ROUNDING = 0.03
_MAX_EVIDENCE_ERROR = 0.5
_PROBES = 3
_CHECKED_DRAWS = 20_000


def of_mixing(
    draws: np.ndarray, log_likelihoods: np.ndarray, accepted: np.ndarray
) -> Iterator[CodedWarning]:
    """Check the log-likelihood and the slowest entries of `draws`, (chain, draw, entry)."""
    # Thinning a long run can only lower its ESS, and saves most of the time.
    every = max(1, min(accepted.size // _CHECKED_DRAWS, accepted.shape[1] // 1000))
    draws, log_likelihoods = draws[:, ::every], log_likelihoods[:, ::every]
    probes = np.dstack([draws[:, :, _slowest(draws)], log_likelihoods])
    ess = np.nan_to_num(convergence.bulk_ess(probes).min(), nan=len(draws))
    # A chain that never moves looks like a constant, which has a perfect ESS.
    ess = ess if accepted.any() else len(draws)
    if ess < _MIN_ESS:
        yield coded("low_ess", ess=ess, draws=accepted.size, needed=_MIN_ESS)
    worst = np.nan_to_num(convergence.rhat(probes), nan=1, posinf=np.inf).max()
    if worst > _MAX_RHAT:
        yield coded("high_rhat", rhat=worst, limit=_MAX_RHAT)


def _slowest(draws: np.ndarray) -> np.ndarray:
    """The entries whose means vary most between stretches of the chains. This takes one pass."""
    chains, length, entries = draws.shape
    if entries <= _PROBES or length < 16:
        return np.arange(min(entries, _PROBES))
    stretches = np.array_split(draws, 8, axis=1)
    means = np.concatenate([stretch.mean(axis=1, dtype=float) for stretch in stretches])
    spread = draws[:, :: max(1, chains * length // 2000)].var(axis=(0, 1), dtype=float)
    return np.argsort(means.var(axis=0) / (spread + 1e-300))[-_PROBES:]


def of_weights(log_weights: np.ndarray, pareto_k: float) -> Iterator[CodedWarning]:
    largest = normalised(log_weights).max()
    # k ignores scale, so it is often high for weights that are all close to 1.
    if pareto_k > _MAX_PARETO_K and largest > max(0.003, 10 / len(log_weights)):
        yield coded("heavy_tailed_weights", k=pareto_k, largest=largest)


def of_evidence(error: float | None) -> Iterator[CodedWarning]:
    if error is not None and error > _MAX_EVIDENCE_ERROR:
        yield coded("unreliable_evidence")


def of_failures(counts: Counts, warm_up: Counts, draws: int) -> Iterator[CodedWarning]:
    tried, lost = counts.plain - warm_up.plain, counts.lost - warm_up.lost
    if draws and lost > _MAX_LOST_SHARE * tried:
        yield coded("many_failures", share=lost / tried)
    for branch in np.flatnonzero(counts.failed_by_branch == max(counts.plain, 1)):
        yield coded("branch_failed", branch=branch)
    if counts.first_failure:
        yield coded(
            "model_raised",
            f"The first failure was:\n{counts.first_failure}",
            failed=counts.failed,
            evaluations=counts.evaluations,
        )


def of_precision(log_likelihoods: np.ndarray, dtype: np.dtype) -> Iterator[CodedWarning]:
    size = float(np.median(np.abs(log_likelihoods)))
    error = size * np.finfo(dtype).eps
    if error > _MAX_ROUNDING:
        switch = ' Or switch to float64 with jax.config.update("jax_enable_x64", True).'
        otherwise = switch if dtype == np.float32 else ""
        yield coded("rounding", size=size, dtype=dtype, error=error, otherwise=otherwise)

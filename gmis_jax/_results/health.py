"""Say in plain words when a run should not be trusted, and what to do about it."""

from collections.abc import Iterator

import numpy as np

from .._evaluation.evaluator import Counts
from .._weights import normalised
from . import diagnostics

_MIN_ESS = 400
_MAX_RHAT = 1.05
_MAX_PARETO_K = 0.7
_MAX_LOST_SHARE = 0.05
# The rounding error of a log-likelihood at which acceptance odds are off by a few per cent.
_MAX_ROUNDING = 0.03
_MAX_EVIDENCE_ERROR = 0.5
_PROBES = 3
_CHECKED_DRAWS = 20_000


class SamplingWarning(UserWarning):
    """A run's result may be wrong or imprecise. The same text is in `Result.warnings`."""


def of_mixing(
    draws: np.ndarray, log_likelihoods: np.ndarray, accepted: np.ndarray
) -> Iterator[str]:
    """Check the log-likelihood and the slowest entries of `draws`, (chain, draw, entry)."""
    # Thinning a long run can only lower its ESS, and saves most of the time.
    every = max(1, min(accepted.size // _CHECKED_DRAWS, accepted.shape[1] // 1000))
    draws, log_likelihoods = draws[:, ::every], log_likelihoods[:, ::every]
    probes = np.dstack([draws[:, :, _slowest(draws)], log_likelihoods])
    ess = np.nan_to_num(diagnostics.bulk_ess(probes).min(), nan=len(draws))
    # A chain that never moves looks like a constant, which has a perfect ESS.
    ess = ess if accepted.any() else len(draws)
    if ess < _MIN_ESS:
        yield (
            f"The effective sample size (ESS) is low: about {ess:.0f} of {accepted.size:,} draws, "
            f"where {_MIN_ESS} are needed to trust the means. Raise `draws` and any "
            "`max_evaluations`, and use the default method if you chose another."
        )
    worst = np.nan_to_num(diagnostics.rhat(probes), nan=1, posinf=np.inf).max()
    if worst > _MAX_RHAT:
        yield (
            f"The chains disagree: R-hat is {worst:.2f}, above {_MAX_RHAT}. They have not "
            "converged, or sit in different modes whose weights are then unreliable. Raise "
            "`draws` and any `max_evaluations`, and compare a run with another seed."
        )


def _slowest(draws: np.ndarray) -> np.ndarray:
    """The entries whose means vary most between stretches of the chains. This takes one pass."""
    chains, length, entries = draws.shape
    if entries <= _PROBES or length < 16:
        return np.arange(min(entries, _PROBES))
    stretches = np.array_split(draws, 8, axis=1)
    means = np.concatenate([stretch.mean(axis=1, dtype=float) for stretch in stretches])
    spread = draws[:, :: max(1, chains * length // 2000)].var(axis=(0, 1), dtype=float)
    return np.argsort(means.var(axis=0) / (spread + 1e-300))[-_PROBES:]


def of_weights(log_weights: np.ndarray, pareto_k: float) -> Iterator[str]:
    largest = normalised(log_weights).max()
    # k ignores scale, so it is often high for weights that are all close to 1.
    if pareto_k > _MAX_PARETO_K and largest > max(0.003, 10 / len(log_weights)):
        yield (
            f"The importance weights are heavy-tailed (Pareto k is {pareto_k:.2f}, and one draw "
            f"holds {largest:.1%} of the weight). The proposal misses part of the posterior, so "
            "the spread and the log evidence may be too low. Use the default method with a "
            "larger `max_evaluations`, or start it again from `result.proposal`."
        )


def of_evidence(error: float | None) -> Iterator[str]:
    if error is not None and error > _MAX_EVIDENCE_ERROR:
        yield (
            "The log evidence is unreliable, and its error may be understated: the mixture hardly "
            "overlaps the draws. Raise `draws` before comparing models by it."
        )


def of_failures(counts: Counts, warm_up: Counts, draws: int) -> Iterator[str]:
    tried, lost = counts.evaluations - warm_up.evaluations, counts.lost - warm_up.lost
    if draws and lost > _MAX_LOST_SHARE * tried:
        yield (
            f"Many solves failed: {lost / tried:.0%} of the proposals after warm-up. Each was "
            "rejected, so the posterior leaves out every field that the model cannot solve. If "
            "such fields are possible, make the solver more robust; if not, return −inf for them."
        )
    for branch in np.flatnonzero(counts.failed_by_branch == max(counts.evaluations, 1)):
        yield (
            f"Every solve of branch {branch} failed, so it was given probability 0. Call its "
            "likelihood on a draw to see why."
        )
    if counts.first_failure:
        yield (
            f"The model failed on {counts.failed:,} of {counts.evaluations:,} fields, which were "
            f"rejected. Check that such fields are impossible. The first failure was:\n"
            + counts.first_failure
        )


def of_precision(log_likelihoods: np.ndarray, dtype: np.dtype) -> Iterator[str]:
    size = float(np.median(np.abs(log_likelihoods)))
    if size * np.finfo(dtype).eps > _MAX_ROUNDING:
        remedy = "Subtract the constant part of the log-likelihood, and check the noise level."
        if dtype == np.float32:
            remedy = (
                f'Switch to float64 with jax.config.update("jax_enable_x64", True). Or: {remedy}'
            )
        yield (
            f"Log-likelihoods of size {size:.1e} are too large for {dtype}: rounding changes them "
            f"by about {size * np.finfo(dtype).eps:.2g}, which distorts the posterior. {remedy}"
        )

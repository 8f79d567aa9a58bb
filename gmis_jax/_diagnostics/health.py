"""Decide when a run should not be trusted."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._base.weights import normalised
from .._priors.hyperparameter import Hyperparameter, with_scores
from .._priors.lengths import errors_at
from .._solves.counts import ROUGH, WRONG_GRADIENT, Counts
from .catalogue import CodedWarning, coded

_MAX_PARETO_K = 0.7
# Failures on less of the prior could hide only a basin that the search might miss anyway.
_MAX_FAILED_PRIOR = 0.01
# The share of the proposals after warm-up that may fail without a warning.
_MAX_FAILED_PROPOSALS = 0.02
_MAX_EVIDENCE_ERROR = 0.5
# The error of the prior's covariance, as a share of the variance, that makes a draw approximate.
_MAX_PRIOR_ERROR = 0.01
# The share of the draws that may be approximate without a warning.
_MAX_APPROXIMATE_DRAWS = 0.02
# One draw with this share of the weight, 3 sd out, moves a variance by 3%.
HEAVY_SHARE = 0.003


def of_weights(log_weights: np.ndarray, pareto_k: float, thinning: int) -> Iterator[CodedWarning]:
    """Warn of heavy-tailed weights. `log_weights` are those of one proposal in `thinning`."""
    largest = normalised(log_weights).max() / thinning
    # k ignores scale, so it is often high for weights that are all close to 1.
    if pareto_k > _MAX_PARETO_K and largest > max(HEAVY_SHARE, 10 / len(log_weights)):
        yield coded("heavy_tailed_weights", k=pareto_k, largest=largest)


def of_evidence(error: float | None) -> Iterator[CodedWarning]:
    if error is not None and error > _MAX_EVIDENCE_ERROR:
        yield coded("unreliable_evidence")


def of_failures(counts: Counts, warm_up: Counts, branches: np.ndarray) -> Iterator[CodedWarning]:
    """Yield the warnings about failed solves.

    `branches` holds the draws' log-likelihoods, (chain, draw, branch).
    """
    tried, count = counts.plain - warm_up.plain, len(counts.failed_by_branch)
    lately = (counts.failed_by_branch - warm_up.failed_by_branch) / max(tried, 1)
    on_prior = counts.failed_on_prior / max(counts.prior_draws, 1)
    was_finite = (counts.finite_on_prior > 0) | np.isfinite(branches).any(axis=(0, 1))
    for branch in range(count):
        whose = f" of branch {branch}" if count > 1 else ""
        if counts.failed_by_branch[branch] == max(counts.plain, 1):
            yield coded("branch_failed", branch=branch)
            continue
        if on_prior[branch] > _MAX_FAILED_PRIOR:
            yield coded("failed_on_prior", whose=whose, share=on_prior[branch])
        if branches.size and lately[branch] > _MAX_FAILED_PROPOSALS:
            yield coded("many_failures", whose=whose, share=lately[branch])
        if branches.size and counts.prior_draws and not was_finite[branch]:
            yield coded("branch_never_finite", branch=branch, draws=counts.prior_draws)
    if counts.first_failure:
        yield coded(
            "model_raised",
            f"The first failure was:\n{counts.first_failure}",
            failed=counts.failed,
            evaluations=counts.evaluations,
        )


def of_adjoint(counts: Counts) -> Iterator[CodedWarning]:
    if counts.why_no_derivatives.startswith(WRONG_GRADIENT):
        yield coded("wrong_adjoint", reason=counts.why_no_derivatives)
    elif counts.derivative_error > ROUGH:
        yield coded("rough_derivative", error=counts.derivative_error)


def of_lengths(
    hyperparameters: Sequence[Hyperparameter], scores: np.ndarray
) -> Iterator[CodedWarning]:
    for hyperparameter, columns in with_scores(hyperparameters, scores):
        if hyperparameter.errors is not None:
            share = np.mean(
                errors_at(hyperparameter.errors, np.nan_to_num(columns)) > _MAX_PRIOR_ERROR
            )
            if share > _MAX_APPROXIMATE_DRAWS:
                yield coded("approximate_prior", name=hyperparameter.name, share=share)

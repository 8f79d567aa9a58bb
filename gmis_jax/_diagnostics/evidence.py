"""The log evidence and its standard error, from the log weights ℓ of the frozen kernel."""

import numpy as np
from scipy.special import expit, ndtri, stdtrit

from .._base.weights import logsumexp, normalised
from .convergence import mean_ess

# Beyond this Pareto k, the mass in the tail cannot be estimated at all.
_STEEPEST_TAIL = 0.7


def by_importance(proposed: np.ndarray, pareto_k: float) -> tuple[float, float]:
    """Estimate the log evidence and its error from the mean of exp(ℓ) over proposals.

    The weights' variance misses what lies beyond the largest. In a Pareto tail, that is k/(1 − k)
    times its share.
    """
    weights = normalised(proposed) * len(proposed)
    k = np.clip(pareto_k, 0, _STEEPEST_TAIL)
    unseen = weights.max() / len(weights) * k / (1 - k)
    error = np.sqrt(weights.var(ddof=1) / len(weights) + unseen**2)
    # A variance that rests on a few heavy weights is uncertain, as in Student's t.
    squares = (weights - 1) ** 2 + 1e-100
    error *= stdtrit(2 * squares.sum() ** 2 / (squares @ squares), 0.975) / ndtri(0.975)
    return float(logsumexp(proposed) - np.log(len(proposed))), float(error)


def by_bridge(proposed: np.ndarray, visited: np.ndarray) -> tuple[float, float]:
    """Estimate the log evidence and its error by bridge sampling (Meng and Wong, 1996).

    The bridge is between the proposals and the chains' states (chain, draw).

    It needs the two only to overlap, so it holds where the mixture misses the posterior's tails.
    """
    log_odds = np.log(np.nan_to_num(mean_ess(visited), nan=len(visited)) / len(proposed))

    def overlaps(log_evidence: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(log_odds + proposed - log_evidence), expit(log_evidence - log_odds - visited)

    low, high = min(visited.min(), proposed.max()) - 50, max(visited.max(), proposed.max()) + 50
    for _ in range(60):
        middle = (low + high) / 2
        of_proposed, of_visited = overlaps(middle)
        low, high = (
            (middle, high)
            if of_proposed.mean() > np.exp(log_odds) * of_visited.mean()
            else (low, middle)
        )
    sizes = (len(proposed), np.nan_to_num(mean_ess(of_visited), nan=len(visited)))
    variances = (
        np.var(normalised(np.log(part.ravel() + 1e-300)) * part.size)
        for part in (of_proposed, of_visited)
    )
    return float(middle), float(np.sqrt(sum(v / n for v, n in zip(variances, sizes, strict=True))))

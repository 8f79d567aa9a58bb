"""Learn where a model fails or calls a field impossible, by kernel logistic regression.

This is Gaussian process classification by Laplace's approximation (Williams and Barber, 1998).
"""

import numpy as np
from scipy import linalg
from scipy.special import expit, log_expit

# The prior sd of the log odds that are tried. A sharp boundary takes a large one.
_AMPLITUDES = (3.0, 10.0, 30.0, 100.0)
# The most steps of Newton's method.
_NEWTON_STEPS = 50
# The gain in log density under which it ends.
_CONVERGED = 1e-3


def log_odds_weights(kernel: np.ndarray, is_solved: np.ndarray) -> np.ndarray:
    """Return each solve's weight in the log odds that a field can be solved.

    The amplitude is the one with the highest evidence, by Laplace's approximation.
    """
    weights, best = np.zeros(len(kernel)), (-np.inf, np.zeros(len(kernel)))
    for amplitude in _AMPLITUDES:
        weights, log_evidence = _most_probable(amplitude**2 * kernel, is_solved, weights)
        if log_evidence < best[0]:
            break
        best = (log_evidence, weights * amplitude**2)
        weights = weights / 10
    return best[1]


def _most_probable(
    kernel: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, float]:
    def log_posterior(weights: np.ndarray) -> float:
        odds = kernel @ weights
        return log_expit(np.where(labels, odds, -odds)).sum() - weights @ odds / 2

    height = log_posterior(weights)
    for _ in range(_NEWTON_STEPS):
        chances = expit(odds := kernel @ weights)
        spreads = np.sqrt(chances * (1 - chances))
        root = linalg.cholesky(np.eye(len(kernel)) + spreads[:, None] * kernel * spreads)
        pull = spreads**2 * odds + labels - chances
        step = pull - spreads * linalg.cho_solve((root, False), spreads * (kernel @ pull)) - weights
        while (gain := log_posterior(weights + step) - height) < -_CONVERGED:
            step /= 2
        weights, height = weights + step, height + gain
        if gain < _CONVERGED:
            break
    return weights, height - np.log(np.diag(root)).sum()

"""Importance weights on the host, in float64."""

import numpy as np


def logsumexp(values: np.ndarray, axis: int = -1) -> np.ndarray:
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1 along the last axis, or are all 0 if none is finite."""
    total = logsumexp(log_weights)[..., None]
    return np.exp(log_weights - np.where(np.isfinite(total), total, 0))


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def usable(log_likelihoods: np.ndarray) -> np.ndarray:
    """Return the log-likelihoods in float64, with a likelihood of 0 for each failed solve."""
    return np.where(log_likelihoods < np.inf, log_likelihoods, -np.inf).astype(np.float64)


def tempered(log_likelihoods: np.ndarray, temperature: float) -> np.ndarray:
    """Return λ log L. A likelihood of 0 stays 0, even at λ = 0."""
    finite = np.isfinite(log_likelihoods)
    return np.where(finite, temperature * np.where(finite, log_likelihoods, 0), -np.inf)


def resample(weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Draw `count` indices by systematic resampling (Kitagawa, 1996), in random order."""
    cumulative = np.cumsum(weights)
    positions = (np.arange(count) + generator.random()) / count * cumulative[-1]
    return generator.permutation(np.searchsorted(cumulative, positions, side="right"))


def expected_acceptance(weights: np.ndarray) -> float:
    """Estimate an independence chain's acceptance rate from its proposals' normalised weights."""
    count = len(weights)
    return float(np.sort(weights) @ (2 * np.arange(count, 0, -1) - 1) / count)

"""A problem that no tuning has seen. Keep it so: change nothing for its sake."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from scipy.special import logsumexp, softmax

import gmis_jax as gm

from . import cases

NOISE_STD = 0.001


def beam() -> cases.Case:
    """A cantilever of stiffness exp(u) under an even load, with its deflection read at 10 places.

    The answer is by importance sampling in NumPy, about a widened Gauss–Newton fit.
    """
    x, generator = (np.arange(60) + 0.5) / 60, np.random.default_rng(0)
    matrix = np.maximum(np.arange(1, 11)[:, None] / 10 - x, 0) * (1 - x) ** 2 / 2 / len(x)
    scaled = np.sqrt(3) * np.abs(x[:, None] - x) / 0.3
    root = np.linalg.cholesky(0.16 * (1 + scaled) * np.exp(-scaled))
    data = matrix @ np.exp(-root @ generator.standard_normal(len(x)))
    data += NOISE_STD * generator.standard_normal(len(data))

    def residuals(whitened: np.ndarray) -> np.ndarray:
        misfits = (np.exp(-whitened @ root.T) @ matrix.T - data) / NOISE_STD
        return np.concatenate([misfits, whitened], axis=-1)

    fit = least_squares(residuals, np.zeros(len(x)))
    precisions, axes = np.linalg.eigh(fit.jac.T @ fit.jac)
    stds = (1 + (precisions - 1) / 3) ** -0.5
    stds[-1] *= 3
    normal = generator.standard_normal((400_000, len(x)))
    draws = fit.x + normal * stds @ axes.T
    log_weights = (np.sum(normal**2, axis=1) - np.sum(residuals(draws) ** 2, axis=1)) / 2
    weights, fields = softmax(log_weights), draws @ root.T
    assert weights @ weights < 1 / 5000, "the reference is too rough"
    constant = np.log(stds).sum() - len(data) * np.log(np.sqrt(2 * np.pi) * NOISE_STD)
    mean = weights @ fields
    answer = cases.Answer(
        mean,
        np.sqrt(weights @ (fields - mean) ** 2),
        logsumexp(log_weights) - np.log(len(draws)) + constant,
    )
    likelihood = gm.GaussianLikelihood(
        lambda u: jnp.matmul(matrix, jnp.exp(-u), precision="highest"), data, NOISE_STD
    )
    prior = gm.GaussianPrior.from_kernel(gm.kernels.Matern(1.5, 0.3, 0.16), x)
    return cases.Case(prior, likelihood, answer)

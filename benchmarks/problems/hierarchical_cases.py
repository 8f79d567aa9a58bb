"""Problems with an unknown noise level, length or variance.

The 1-D ones are linear and Gaussian given their hyperparameter, so quadrature gives their answers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import logsumexp

import gmis_jax as gm
from benchmarks.problems import cases, large_cases

POINTS, READINGS = np.linspace(0, 1, 100), np.linspace(2, 97, 30).round().astype(int)
LENGTH, NOISE = 0.2, 0.1
LENGTHS, NOISES = stats.lognorm(0.5, scale=LENGTH), stats.halfnorm(scale=0.5)


class Hierarchical(NamedTuple):
    """`moments` holds the posterior mean and sd of each hyperparameter."""

    case: cases.Case
    moments: dict[str, tuple[float, float]]


def covariance(length: float) -> np.ndarray:
    scaled = np.sqrt(3) * np.abs(POINTS[:, None] - POINTS) / length
    return (1 + scaled) * np.exp(-scaled)


def readings(seed: int = 0) -> np.ndarray:
    generator = np.random.default_rng(seed)
    truth = np.linalg.cholesky(covariance(LENGTH)) @ generator.standard_normal(len(POINTS))
    return truth[READINGS] + NOISE * generator.standard_normal(len(READINGS))


def by_quadrature(
    distribution: Any, model: Callable[[float], tuple[np.ndarray, float]], data: np.ndarray
) -> tuple[cases.Answer, tuple[float, float]]:
    """`model` gives the field's covariance and the noise's sd, at a value of the hyperparameter."""
    scores = np.linspace(-6, 6, 601)
    values, answers = distribution.ppf(stats.norm.cdf(scores)), []
    for prior, noise in map(model, values):
        total = prior[np.ix_(READINGS, READINGS)] + noise**2 * np.eye(len(data))
        gain = np.linalg.solve(total, prior[READINGS])
        variances = np.diag(prior) - np.sum(gain * prior[READINGS], axis=0)
        log_evidence = (
            -(data @ np.linalg.solve(total, data) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        )
        answers.append(cases.Answer(data @ gain, np.sqrt(np.abs(variances)), log_evidence))
    log_prior = stats.norm.logpdf(scores) + np.log(scores[1] - scores[0])
    log_odds = log_prior + [answer.log_evidence for answer in answers]
    weights = np.exp(log_odds - logsumexp(log_odds))
    mean = weights @ values
    mixed = cases.mixed_answer(answers, log_prior)
    return cases.Answer(*mixed[:3]), (mean, np.sqrt(weights @ (values - mean) ** 2))


def _observe(u: Any) -> Any:
    return u[READINGS]


def unknown_noise(seed: int = 0, forward: Any = _observe) -> Hierarchical:
    prior, data = (
        gm.GaussianPrior.from_kernel(gm.kernels.Matern(1.5, LENGTH), POINTS),
        readings(seed),
    )
    answer, moments = by_quadrature(NOISES, lambda noise: (covariance(LENGTH), noise), data)
    case = cases.Case(prior, gm.GaussianLikelihood(forward, data, NOISES), answer)
    return Hierarchical(case, {"noise_std": moments})


def unknown_length(seed: int = 0, forward: Any = _observe) -> Hierarchical:
    prior, data = (
        gm.GaussianPrior.from_kernel(gm.kernels.Matern(1.5, LENGTHS), POINTS),
        readings(seed),
    )
    answer, moments = by_quadrature(LENGTHS, lambda length: (covariance(length), NOISE), data)
    case = cases.Case(prior, gm.GaussianLikelihood(forward, data, NOISE), answer)
    return Hierarchical(case, {"length": moments})


def unknown_counts() -> Hierarchical:
    """`counts` with an unknown length and variance. It has no exact answer."""
    field = large_cases.FIELDS["counts"]
    kernel = gm.kernels.Matern(1.5, stats.lognorm(0.5, scale=0.15), stats.lognorm(0.5))
    prior = gm.GaussianPrior.on_grid(kernel, (field.axis, field.axis))
    likelihood = gm.PoissonLikelihood(lambda u: 2 * jnp.exp(u), large_cases.counted())
    return Hierarchical(cases.Case(prior, likelihood, None), {})

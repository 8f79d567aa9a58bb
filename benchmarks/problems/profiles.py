"""Smooth nonlinear problems on 60 points of a line, with answers by importance sampling."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares
from scipy.special import logsumexp, softmax

import gmis_jax as gm

from . import cases

POINTS = (np.arange(60) + 0.5) / 60
_DRAWS, _CHUNKS, _LEAST_ESS = 400_000, 20, 5000


def simulated(
    forward: Callable[[Any, Any], Any],
    length: float,
    variance: float,
    noise: float,
    is_black_box: bool = False,
) -> cases.Case:
    """With a Matérn 3/2 prior, one draw of which is the truth.

    `forward` takes rows of fields, and `numpy` or `jax.numpy` to compute with.
    """
    generator, scaled = np.random.default_rng(0), np.abs(POINTS[:, None] - POINTS) * 3**0.5 / length
    root = np.linalg.cholesky(variance * (1 + scaled) * np.exp(-scaled))
    data = forward(root @ generator.standard_normal(len(POINTS)), np)
    data += noise * generator.standard_normal(len(data))
    answer = _answer(lambda fields: (forward(fields, np) - data) / noise, root, generator)
    normalising = len(data) * np.log(np.sqrt(2 * np.pi) * noise)
    model = gm.BlackBox(lambda u: forward(u, np)) if is_black_box else lambda u: forward(u, jnp)
    return cases.Case(
        gm.GaussianPrior.from_kernel(gm.kernels.Matern(1.5, length, variance), POINTS),
        gm.GaussianLikelihood(model, data, noise),
        answer._replace(log_evidence=answer.log_evidence - normalising),
    )


def _answer(
    misfits: Callable[[np.ndarray], np.ndarray], root: np.ndarray, generator: np.random.Generator
) -> cases.Answer:
    """In NumPy alone, about a widened Gauss–Newton fit."""

    def residuals(whitened: np.ndarray) -> np.ndarray:
        return np.concatenate([misfits(whitened @ root.T), whitened], axis=-1)

    fit = least_squares(residuals, np.zeros(len(root)))
    precisions, axes = np.linalg.eigh(fit.jac.T @ fit.jac)
    stds = (1 + (precisions - 1) / 3) ** -0.5
    stds[-1] *= 3
    normal = generator.standard_normal((_DRAWS, len(root)))
    draws = fit.x + normal * stds @ axes.T
    squares = [np.sum(residuals(rows) ** 2, axis=1) for rows in np.split(draws, _CHUNKS)]
    log_weights = (np.sum(normal**2, axis=1) - np.concatenate(squares)) / 2
    weights, fields = softmax(log_weights), draws @ root.T
    assert weights @ weights < 1 / _LEAST_ESS, "the reference is too rough"
    mean = weights @ fields
    log_evidence = logsumexp(log_weights) - np.log(_DRAWS) + np.log(stds).sum()
    return cases.Answer(mean, np.sqrt(weights @ (fields - mean) ** 2), log_evidence)


def beam() -> cases.Case:
    """A cantilever of stiffness exp(u) under an even load. Its deflection is read at 10 places."""
    levers = np.maximum(np.arange(1, 11) / 10 - POINTS[:, None], 0)
    matrix = levers * (1 - POINTS[:, None]) ** 2 / 2 / len(POINTS)
    return simulated(lambda u, xp: xp.exp(-u) @ matrix, 0.3, 0.16, noise=0.001)

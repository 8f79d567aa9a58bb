"""A Matérn field on a grid of any size, with a dozen points observed and a closed-form answer."""

import numpy as np

import gmis_jax as gm

from . import cases

_LENGTH, _NOISE, _SENSORS = 0.3, 0.1, 12


def observed_field(
    n: int, smoothness: float = 1.5, dimension: int = 2
) -> tuple[cases.Case, np.ndarray]:
    """With `n` points along each axis. Also returns which points are observed."""
    axes = (np.linspace(0, 1, n),) * dimension
    prior = gm.GaussianPrior.on_grid(gm.kernels.Matern(smoothness, _LENGTH), axes)
    places = np.random.default_rng(0).random((_SENSORS, dimension))
    sensors = np.ravel_multi_index(np.round(places * (n - 1)).astype(int).T, prior.shape)
    data = np.sin(5 * places[:, 0]) + np.cos(4 * places[:, 1])
    distances = np.linalg.norm(prior.points[:, None] - prior.points[sensors], axis=-1)
    scaled = np.sqrt(2 * smoothness) / _LENGTH * distances
    cross = (1 + scaled + {1.5: 0, 2.5: scaled**2 / 3}[smoothness]) * np.exp(-scaled)
    gain = cross @ np.linalg.inv(cross[sensors] + _NOISE**2 * np.eye(_SENSORS))
    log_evidence = cases.linear_answer(cross[sensors], np.eye(_SENSORS), data, _NOISE).log_evidence
    answer = cases.Answer(gain @ data, np.sqrt(1 - np.sum(gain * cross, axis=1)), log_evidence)
    likelihood = gm.GaussianLikelihood(lambda u: u.ravel()[sensors], data, _NOISE)
    return cases.Case(prior, likelihood, answer), sensors

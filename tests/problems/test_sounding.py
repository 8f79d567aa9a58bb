import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import gmis_jax as gm

FREQUENCIES = np.geomspace(1e4, 1e-3, 8)
TABLE = np.column_stack([FREQUENCIES, np.tile([[100, 1, 45, 1], [50, 20, 30, 9]], (4, 1))])
LAYERS = 30


@pytest.fixture(scope="module")
def problem():
    return gm.problems.sounding(TABLE, LAYERS)


def by_impedance(log_resistivity):
    resistivity, omega_mu = 10.0**log_resistivity, 2 * np.pi * FREQUENCIES * 4e-7 * np.pi
    thickness = np.diff(np.geomspace(5, 200e3, LAYERS), prepend=0)
    impedance = np.sqrt(1j * omega_mu * resistivity[-1])
    for rho, h in zip(resistivity[-2::-1], thickness[-2::-1], strict=True):
        z = np.sqrt(1j * omega_mu * rho)
        t = np.tanh(h * z / rho)
        impedance = z * (impedance + z * t) / (z + impedance * t)
    return np.concatenate([np.log(np.abs(impedance) ** 2 / omega_mu), np.angle(impedance)])


@pytest.mark.parametrize("resistivity", [0.01, 100, 1e6])
def test_a_uniform_earth_gives_its_resistivity_and_45_degrees(problem, resistivity):
    predicted = problem.likelihood.forward(jnp.full(LAYERS, np.log10(resistivity)))
    np.testing.assert_allclose(np.exp(predicted[:8]), resistivity, rtol=1e-5)
    np.testing.assert_allclose(np.degrees(predicted[8:]), 45, rtol=1e-5)


def test_a_layered_earth_matches_the_impedance_recursion(problem, precision):
    fields = np.random.default_rng(0).normal(2, 2, (5, LAYERS))
    np.testing.assert_allclose(
        jax.vmap(problem.likelihood.forward)(fields),
        [by_impedance(field) for field in fields],
        atol={"float32": 1e-4, "float64": 1e-10}[precision],
    )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_are_right_and_stay_finite_in_the_tails(problem, mode):
    jacobian = jax.jit(mode(problem.likelihood.forward))
    field = np.random.default_rng(0).normal(2, 1, LAYERS)
    steps = 1e-6 * np.eye(LAYERS)
    slopes = [(by_impedance(field + step) - by_impedance(field - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jacobian(field), np.transpose(slopes), atol=1e-4)
    for size in (8.0, 11.9, 1000.0):
        for signs in ([1, 1], [-1, -1], [1, -1], [-1, 1]):
            for pattern in (np.tile(signs, LAYERS // 2), np.repeat(signs, LAYERS // 2)):
                assert np.isfinite(problem.likelihood(2 + size * pattern))
                assert np.isfinite(jacobian(2 + size * pattern)).all()


def test_the_errors_have_floors(problem):
    data = np.concatenate([np.log(TABLE[:, 1]), np.radians(TABLE[:, 3])])
    errors = [0.1, 0.4] * 4 + [0.05, np.radians(9)] * 4
    field = np.full(LAYERS, 2.0)
    expected = norm.logpdf(data, by_impedance(field), errors).sum()
    np.testing.assert_allclose(problem.data, data)
    np.testing.assert_allclose(problem.likelihood(field), expected, atol=1e-3)


def test_the_prior_is_matern_in_log_depth(problem):
    np.testing.assert_allclose(10**problem.points, np.geomspace(5, 200e3, LAYERS))
    modes = np.asarray(problem.prior.field(np.eye(LAYERS))) - 2
    z = np.sqrt(3) * np.abs(np.subtract.outer(problem.points, problem.points)) / 0.3
    np.testing.assert_allclose(modes.T @ modes, (1 + z) * np.exp(-z), atol=1e-5)

import jax.numpy as jnp
import numpy as np
import pytest

from gmis_jax._geometry.curvature import laplace, score_matched
from gmis_jax._geometry.gradients import by_differences, error_against_differences
from gmis_jax._geometry.regression import gauss_newton, linearised
from gmis_jax._mixture.clusters import Sample
from gmis_jax._mixture.components import Components
from gmis_jax._mixture.stack import Dense, stacked

GENERATOR = np.random.default_rng(0)
MATRIX, DATA = GENERATOR.normal(size=(4, 30)), np.arange(4.0)
COVARIANCE = np.linalg.inv(np.eye(30) + MATRIX.T @ MATRIX)
MEAN = COVARIANCE @ MATRIX.T @ DATA


def linear_gradient(points):
    residuals = points @ MATRIX.T - DATA
    return -0.5 * np.sum(residuals**2, axis=1), -residuals @ MATRIX


def sample_of(points):
    return Sample(points, np.full(len(points), 1 / len(points)), np.ones(len(points)))


def assert_exact(gaussian, mean, tolerance=1e-4):
    np.testing.assert_allclose(gaussian.mean, mean, atol=tolerance)
    covariance = gaussian.axes.T * gaussian.stds**2 @ gaussian.axes
    np.testing.assert_allclose(covariance, COVARIANCE, atol=tolerance)


def first(stack):
    return Dense(*(part[0] for part in stack.gaussians))


def test_regression_gives_a_linear_models_posterior():
    points, prior = np.random.default_rng(1).normal(size=(200, 30)), stacked(Components.prior(30))
    residuals = points @ MATRIX.T - DATA
    residuals[::20] = np.nan
    models = linearised(prior, sample_of(points), residuals, np.ones((len(prior.log_weights), 200)))
    assert_exact(first(gauss_newton(prior, models, 1.0)), MEAN)


def test_so_do_differences_of_gradients_near_its_peak():
    centre, prior = MEAN + 0.05, Dense(jnp.zeros(30), jnp.eye(30), jnp.ones(30))
    probes = centre + 0.1 * np.eye(31, 30, -1)
    assert_exact(laplace(prior, centre, linear_gradient(probes)[1], 0.1), MEAN, 1e-3)


def test_scores_give_its_shape_from_draws_of_another_distribution():
    points = np.random.default_rng(1).normal(size=(400, 30)) * np.linspace(3, 6, 30)
    found = score_matched(
        stacked(Components.prior(30)), sample_of(points), linear_gradient(points)[1]
    )
    assert_exact(first(found), points.mean(axis=0), 0.01)


@pytest.mark.parametrize("beyond", [-np.inf, -1e4])
def test_differences_look_backwards_at_a_bound(beyond):
    gradient = by_differences(lambda x: np.where(x[:, 0] > 0, beyond, x @ [2, 3]), 0.1 * np.eye(2))
    np.testing.assert_allclose(gradient(np.array([[-0.01, 0], [-1, 0]]))[1], [[2, 3], [2, 3]])


def test_differences_give_the_gradient_and_expose_a_wrong_one():
    points, directions = np.random.default_rng(1).normal(size=(2, 16, 30))
    gradient = by_differences(lambda rows: linear_gradient(rows)[0], 1e-6 * np.eye(30))
    np.testing.assert_allclose(gradient(points)[1], linear_gradient(points)[1], atol=1e-4)
    for factor in (1, 0, -1, 2):

        def scaled(rows, factor=factor):
            values, slopes = linear_gradient(rows)
            return values, factor * slopes

        error = error_against_differences(scaled, points, directions)
        assert error == pytest.approx(abs(factor - 1), abs=0.01)

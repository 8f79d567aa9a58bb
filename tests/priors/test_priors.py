import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, kv

import gmis_jax as gm
from gmis_jax._priors import grid
from gmis_jax._priors.covariance import covariance_between
from gmis_jax.kernels import Exponential, Matern, SquaredExponential
from tests.helpers import TOLERANCE, covariance_of

Prior = gm.GaussianPrior


def matrix_of(kernel, points):
    return np.array([[kernel(x, y) for y in points] for x in points], float)


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.5, 7])
def test_matern_follows_its_formula(nu):
    z = math.sqrt(2 * nu) * 0.5 / 0.7
    kernel = Matern(nu, 0.7, 3)
    assert kernel([0, 0], [0.3, 0.4]) == pytest.approx(
        3 * 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)
    )
    assert kernel(1, 1) == 3
    assert kernel(0, 1e12) == 0


def test_the_other_kernels_follow_theirs():
    assert Exponential(2, 3)(0, 1) == pytest.approx(3 * math.exp(-0.5))
    assert SquaredExponential(2)(0, 1) == pytest.approx(math.exp(-1 / 8))


@given(
    st.lists(st.floats(-3, 3), min_size=1, max_size=12),
    st.sampled_from([Exponential(0.7), SquaredExponential(2, 4), Matern(2.5, 1)]),
)
def test_any_points_get_the_kernels_covariance(points, kernel):
    points = points + points[:2]
    modes = Prior.from_kernel(kernel, points)._map.modes
    np.testing.assert_allclose(modes.T @ modes, matrix_of(kernel, points), atol=1e-7)


@pytest.mark.parametrize(
    "kernel",
    [
        Matern(1.5, 0.4),
        lambda x, y: np.exp(-np.sum((x - y) ** 2)),
        lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / 4),
        lambda x, y: math.exp(-math.dist(x, y)),
    ],
)
def test_scattered_points_with_weights_and_a_mean(kernel):
    generator = np.random.default_rng(0)
    points, mean = generator.random((30, 2)), generator.normal(size=30)
    prior = Prior.from_kernel(
        kernel, pd.DataFrame(points), pd.Series(mean), generator.random(30) + 0.1
    )
    np.testing.assert_allclose(covariance_of(prior), matrix_of(kernel, points), atol=2e-5)
    np.testing.assert_array_equal(prior.mean, mean)


@pytest.mark.parametrize("kernel", [Exponential(2), SquaredExponential(0.3)])
def test_eigenvalues_converge_and_the_fast_solvers_agree(kernel):
    points = np.random.default_rng(0).permutation(np.linspace(0, 2, 1200))
    coarse, fine = (
        Prior.from_kernel(kernel, np.linspace(0, 2, 300)),
        Prior.from_kernel(kernel, points),
    )
    np.testing.assert_allclose(fine.eigenvalues[:8], coarse.eigenvalues[:8], rtol=2e-3)
    modes = fine._map.modes[:, :40]
    np.testing.assert_allclose(modes.T @ modes, matrix_of(kernel, points[:40]), atol=1e-8)


def test_a_singular_covariance_needs_no_jitter():
    assert len(gm.problems.heat(400).prior.eigenvalues) < 30
    assert len(Prior.from_covariance(np.ones((5, 5))).eigenvalues) == 1


def test_mixed_units_keep_the_small_variance(float64):
    covariance = np.array([[1e12, 0.5], [0.5, 1e-12]])
    np.testing.assert_allclose(covariance_of(Prior.from_covariance(covariance)), covariance)


def tilted(x, y):
    lag = x - y
    return np.exp(-np.sqrt(20 * lag[0] ** 2 + 25 * lag[0] * lag[1] + 15 * lag[1] ** 2))


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (Exponential(2), (33,)),
        (SquaredExponential(0.3), (40,)),
        (Matern(1.5, 0.2), (9, 12)),
        (Matern(2.5, 0.5, 2), (10, 7)),
        (Matern(1.5, 3), (8, 8)),
        (Matern(1.5, 0.2), (4, 5, 3)),
        (tilted, (6, 7)),
    ],
)
@pytest.mark.parametrize("dense_points", [0, grid.DENSE_POINTS])
def test_a_grid_has_the_true_covariance_up_to_its_boundary(
    kernel, shape, dense_points, float64, monkeypatch
):
    monkeypatch.setattr(grid, "DENSE_POINTS", dense_points)
    prior = Prior.on_grid(
        kernel, tuple(np.linspace(1, 2 + i, n) for i, n in enumerate(shape)), mean=2
    )
    assert prior.shape == shape
    np.testing.assert_allclose(covariance_of(prior), matrix_of(kernel, prior.points), atol=3e-6)


@pytest.mark.parametrize(
    ("kernel", "shape", "most_each"),
    [
        (Matern(1.5, 0.3), (5001,), 1.5),
        (Matern(2.5, 0.3), (256, 256), 2),
        (Matern(2.5, [0.3, 0.2], angle=0.5), (150, 101), 3),
        (Matern(1.5, 0.02), (128, 128), 2),
        (Matern(2.5, 0.3), (32, 32, 30), 10),
    ],
)
def test_a_large_grid_needs_few_coefficients_and_keeps_every_scale(
    kernel, shape, most_each, float64
):
    prior = Prior.on_grid(kernel, tuple(np.linspace(0, 1, n) for n in shape))
    count, size = len(prior.eigenvalues), prior.mean.size
    assert count < most_each * size
    assert np.all(np.diff(prior.eigenvalues) <= 0)
    _, transposed = jax.vjp(lambda own: prior.field(own).ravel(), np.zeros(count))
    for point in (0, size // 3, size - 1):
        found = prior.field(transposed(1.0 * (np.arange(size) == point))[0]).ravel()
        exact = covariance_between(kernel, prior.points, prior.points[point : point + 1])
        np.testing.assert_allclose(found, exact[:, 0], atol=2e-6)
    # A second difference is nearly all in the shortest waves, which that tolerance could hide.
    stencil = np.array([1.0, -2, 1])
    variance = np.sum(transposed(np.pad(stencil, (0, size - 3)))[0] ** 2)
    assert variance == pytest.approx(stencil @ matrix_of(kernel, prior.points[:3]) @ stencil, 0.01)


@pytest.mark.parametrize("kernel", [Matern(1.5, 0.25), SquaredExponential(0.3)])
def test_rounding_does_not_choose_the_modes_of_a_square_grid(kernel, float64):
    first, second = (Prior.on_grid(kernel, (np.linspace(0, 1, 16) + own,) * 2) for own in (0, 0.3))
    coefficients = np.random.default_rng(0).normal(size=len(first.eigenvalues))
    np.testing.assert_allclose(first.field(coefficients), second.field(coefficients), atol=1e-6)


def test_own_eigenpairs_are_used_as_given():
    vectors, values = np.random.default_rng(0).normal(size=(6, 3)), np.array([0.5, 2, 0])
    prior = Prior.from_eigenpairs(values, vectors)
    np.testing.assert_allclose(covariance_of(prior), vectors * values @ vectors.T, atol=1e-5)
    assert prior.eigenvalues.tolist() == [2, 0.5]


def test_independent_parameters():
    draws = np.asarray(Prior.independent([1, -2], [0.1, 3]).sample(10_000))
    assert np.abs((draws.mean(axis=0) - [1, -2]) / [0.1, 3]).max() < TOLERANCE / 100
    assert np.abs(draws.std(axis=0) / [0.1, 3] - 1).max() < TOLERANCE / math.sqrt(20_000)
    assert Prior.independent(0, 1).shape == ()
    assert Prior.independent(0, [2]).shape == (1,)


LINE = np.linspace(0, 1, 20)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Exponential(0), "`length` must be positive"),
        (lambda: Matern(1.5, 1, variance=-1), "`variance` must be positive"),
        (lambda: Prior.from_covariance([[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: Prior.from_covariance([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Prior.from_covariance([[1, 0, 0], [0, 1, 0]]), "square"),
        (lambda: Prior.from_kernel(lambda x, y: 1 - (x - y) ** 2, LINE), "positive semi-definite"),
        (lambda: Prior.from_kernel(lambda x, y: x - y, np.ones((4, 2))), "one number"),
        (lambda: Prior.from_kernel(Exponential, LINE), "function of two points"),
        (lambda: Prior.from_kernel(Exponential(1), [0, np.nan]), "`points` must be finite"),
        (lambda: Prior.from_kernel(Exponential(1), LINE, mean=[1, 2]), "`mean` must be one number"),
        (
            lambda: Prior.from_kernel(Exponential(1), LINE, weights=-LINE),
            "`weights` must be positive",
        ),
        (lambda: Prior.independent([0, 0], -1), "`std` must be positive"),
        (lambda: Prior.on_grid(Exponential(1), LINE), "tuple"),
        (lambda: Prior.on_grid(Exponential(1), (LINE**2,)), "equally spaced"),
        (lambda: Prior.on_grid(np.minimum, (LINE,)), "stationary"),
        (lambda: Prior.from_eigenpairs([1, 2], np.ones((2, 5))), "Transpose"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()

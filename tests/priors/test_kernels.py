import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmis_jax as gm
from benchmarks.problems import hierarchical_cases
from gmis_jax._diagnostics import health
from gmis_jax.kernels import Exponential, Matern, SquaredExponential
from tests.helpers import TOLERANCE, assert_posterior, codes, covariance_of, run, z_score

Prior = gm.GaussianPrior
AXES = (np.linspace(0, 1, 7), np.linspace(0, 2, 6))
GRID = np.stack(np.meshgrid(*AXES, indexing="ij"), axis=-1).reshape(-1, 2)
BUILDERS = {
    "points": lambda kernel: Prior.from_kernel(kernel, GRID),
    "grid": lambda kernel: Prior.on_grid(kernel, AXES),
}


def matrix_of(kernel):
    return np.array([[kernel(x, y) for y in GRID] for x in GRID])


def test_lengths_lie_along_axes_that_the_angle_turns_anticlockwise():
    kernel, along = Exponential([2, 0.5], angle=0.3), np.array([np.cos(0.3), np.sin(0.3)])
    assert kernel([0, 0], 2 * along) == pytest.approx(np.exp(-1))
    assert kernel([0, 0], [-along[1], along[0]]) == pytest.approx(np.exp(-2))


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize(
    "kernel",
    [
        Matern(1.5, [0.5, 0.2], angle=1.0),
        Exponential(0.2, 2) + SquaredExponential([0.3, 0.6]),
        sum([Exponential(0.2), lambda x, y: np.exp(-np.sum(np.abs(x - y)))]),
    ],
)
def test_turned_kernels_and_sums_give_their_covariance(build, kernel):
    np.testing.assert_allclose(covariance_of(BUILDERS[build](kernel)), matrix_of(kernel), atol=2e-5)


def covariance_given(prior, scores):
    free = np.eye(len(prior.eigenvalues) - len(scores))
    modes = np.asarray(prior.field(np.hstack([np.tile(scores, (len(free), 1)), free])), float)
    modes = modes.reshape(len(free), -1)
    return modes.T @ modes


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize("scores", [(-2.6, 1.0), (0.3, -2.0), (2.8, 0.5)])
def test_an_unknown_length_and_variance_are_within_the_stated_error(build, scores):
    prior = BUILDERS[build](Matern(1.5, stats.lognorm(0.7, scale=0.3), stats.lognorm(1, scale=4)))
    exact = matrix_of(Matern(1.5, 0.3 * np.exp(0.7 * scores[0]), 4 * np.exp(scores[1])))
    error = np.abs(covariance_given(prior, scores) - exact).max() / exact.max()
    assert error <= prior._error < 0.01
    assert f"{prior._error:.2%}" in repr(prior)


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.slow
def test_unknown_lengths_for_each_axis_within_a_sum(build):
    lengths = [stats.lognorm(0.3, scale=0.2), stats.lognorm(0.3, scale=0.4)]
    kernel = (
        Exponential(lengths, angle=0.5) + Exponential(0.1, 0.5) + Matern(2.5, 0.3, stats.lognorm(1))
    )
    prior, scores = BUILDERS[build](kernel), np.array([1.3, -0.6, 0.4])
    known = Exponential(np.array([0.2, 0.4]) * np.exp(0.3 * scores[:2]), angle=0.5)
    exact = matrix_of(known + Exponential(0.1, 0.5) + Matern(2.5, 0.3, np.exp(0.4)))
    np.testing.assert_allclose(covariance_given(prior, scores), exact, atol=0.01)
    assert [(own.name, own.shape) for own in prior._hyperparameters] == [
        ("length", (2,)),
        ("variance", ()),
    ]


def test_a_draw_on_a_grid_solves_no_eigenproblem():
    prior = BUILDERS["grid"](Matern(1.5, stats.lognorm(0.3, scale=0.2)))
    program = str(jax.make_jaxpr(prior.field)(jnp.zeros(len(prior.eigenvalues))))
    assert "fft" in program
    assert not any(name in program for name in ("eigh", "cholesky", "svd"))


@pytest.mark.slow
def test_an_unknown_length_matches_quadrature():
    case, moments = hierarchical_cases.unknown_length()
    result, (mean, std) = run(case.prior, case.likelihood, draws=4000), moments["length"]
    assert_posterior(result, case.answer)
    assert z_score(result.hyperparameters["length"], mean) < TOLERANCE
    assert z_score((result.hyperparameters["length"] - mean) ** 2, std**2) < TOLERANCE
    assert codes(result) == []


def test_lengths_beyond_the_table_are_reported():
    points = np.linspace(0, 1, 40)
    prior = Prior.from_kernel(Exponential(stats.lognorm(0.3, scale=0.01)), points)
    scores = np.full((4, 10, 1), 7.0)
    (warning,) = health.of_lengths(prior._hyperparameters, scores)
    assert warning.code == "approximate_prior"
    assert not list(health.of_lengths(prior._hyperparameters, scores - 5))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Prior.from_kernel(Exponential([1, 2, 3]), GRID), "2 axes, but has 3"),
        (lambda: Prior.on_grid(Exponential([1, 2]), AXES[:1]), "1 axes, but has 2"),
        (lambda: Exponential([1, -2]), "`length` must be positive"),
        (lambda: Exponential([]), "`length`"),
        (lambda: Exponential(1, angle=0.3), "`angle` turns two lengths"),
        (lambda: Exponential(stats.norm(1, 0.1)), "`length` must be positive.*lognorm"),
        (lambda: Exponential(1, stats.poisson(2)), "`variance` must be continuous"),
        (lambda: Exponential([1, stats.expon()]), "only numbers, or only distributions"),
        (lambda: Matern(stats.expon(), 1), "`nu` must be a number"),
        (lambda: Exponential(stats.expon())(0, 1), "no single value"),
        (lambda: Prior.from_kernel(Exponential(stats.expon()), np.arange(9000)), "table.*on_grid"),
    ],
)
def test_bad_kernels_name_the_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()

"""Priors and data that an emulator must take as they are. Each model is linear, or separable."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import gmis_jax as gm
from benchmarks.problems import cases
from tests.helpers import TOLERANCE, codes, run, standard_normal

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "law", "noise"),
    [("variance", stats.lognorm(1), 0.03), ("length", stats.lognorm(0.5, scale=0.2), 0.01)],
)
def test_an_unknown_of_the_kernel_and_the_evidence_are_right(name, law, noise, seed):
    points, generator = np.linspace(0, 1, 50), np.random.default_rng(seed)
    gaps = np.abs(points[::2, None] - points[::2])

    def law_of_data(length=0.15, variance=1.0):
        scaled = np.sqrt(3) * gaps / length
        covariance = variance * (1 + scaled) * np.exp(-scaled) + noise**2 * np.eye(25)
        return stats.multivariate_normal(cov=covariance)

    data, scores = law_of_data().rvs(random_state=generator), np.linspace(-5, 5, 201)
    values = law.ppf(stats.norm.cdf(scores))
    heights = [law_of_data(**{name: value}).logpdf(data) for value in values]
    heights += stats.norm.logpdf(scores) + np.log(scores[1] - scores[0])
    mean = softmax(heights) @ np.log(values)
    std = np.sqrt(softmax(heights) @ (np.log(values) - mean) ** 2)

    prior = gm.GaussianPrior.from_kernel(
        gm.kernels.Matern(1.5, **{"length": 0.15, name: law}), points
    )
    likelihood = gm.GaussianLikelihood(gm.BlackBox(lambda u: u[::2]), data, noise)
    result = run(prior, likelihood, max_evaluations=300, seed=seed)
    drawn = np.log(result.hyperparameters[name])
    assert codes(result) == []
    assert max(abs(drawn.mean() - mean), abs(drawn.std() - std)) < 0.3 * std
    assert abs(result.log_evidence - logsumexp(heights)) < TOLERANCE * result.log_evidence_error < 1


def test_a_rough_field_is_as_sure_as_its_readings_where_it_was_read(seed):
    """The cells are so far apart that each has only its own datum."""
    cells = np.array([100, 350, 600, 850])
    prior = gm.GaussianPrior.on_grid(gm.kernels.Exponential(0.05), [np.linspace(0, 1, 1000)])
    model = gm.BlackBox(lambda u: (u[cells], {"first": u[cells[0]]}))
    likelihood = gm.GaussianLikelihood(model, [1.0, -1.5, 0.5, 2.0], 0.1)
    result = run(prior, likelihood, max_evaluations=300, seed=seed)
    stds = [*result.std()[cells], result.extras["first"].std()]
    np.testing.assert_allclose(stds, 101**-0.5, rtol=0.15)


GRID, OWNERS = np.linspace(-6, 6, 2001), np.repeat(np.arange(10), 410)


def assert_separable_posterior(likelihood, log_densities):
    """`log_densities` is (datum, point of the grid). Ten unknowns have 410 data each."""
    weights = softmax(log_densities.reshape(10, 410, -1).sum(axis=1) - GRID**2 / 2, axis=1)
    mean = weights @ GRID
    std = np.sqrt(weights @ GRID**2 - mean**2)
    result = run(standard_normal(10), likelihood, max_evaluations=300)
    assert codes(result) == []
    assert np.max(np.abs(result.mean() - mean) / std) < 0.15
    np.testing.assert_allclose(result.std(), std, rtol=0.1)


def test_thousands_of_sparse_counts_keep_their_law():
    def rate(u):
        return 0.0025 * np.exp(2 * u)

    generator = np.random.default_rng(0)
    counts = generator.poisson(rate(generator.standard_normal(10)[OWNERS]))
    likelihood = gm.PoissonLikelihood(gm.BlackBox(lambda u: rate(u[OWNERS])), counts)
    assert_separable_posterior(likelihood, stats.poisson.logpmf(counts[:, None], rate(GRID)))


def test_thousands_of_data_with_heavy_tails_keep_their_law():
    generator = np.random.default_rng(0)
    data = generator.standard_normal(10)[OWNERS] + 0.3 * generator.standard_t(2, len(OWNERS))
    likelihood = gm.StudentTLikelihood(gm.BlackBox(lambda u: u[OWNERS]), data, 0.3, df=2)
    assert_separable_posterior(likelihood, stats.t.logpdf(data[:, None], 2, GRID, 0.3))


def test_a_small_prior_is_learned_in_full_beside_thousands_of_unseen_parameters(seed):
    kernel, points = gm.kernels.Exponential(0.1), np.linspace(0, 1, 500)
    prior = {f"layer {n}": gm.GaussianPrior.on_grid(kernel, [points]) for n in range(6)}
    prior["recharge"] = standard_normal(25)
    matrix, data = np.tril(np.ones((25, 25))), np.linspace(0, 3, 25)
    likelihood = gm.GaussianLikelihood(gm.BlackBox(lambda u: matrix @ u["recharge"]), data, 0.2)
    answer = cases.linear_answer(np.eye(25), matrix, data, 0.2)
    result = run(prior, likelihood, max_evaluations=300, seed=seed)
    assert codes(result) == []
    assert np.max(np.abs(result.mean()["recharge"] - answer.mean) / answer.std) < 0.15
    np.testing.assert_allclose(result.std()["recharge"], answer.std, rtol=0.1)
    np.testing.assert_allclose(result.std()["layer 3"], 1, rtol=0.1)

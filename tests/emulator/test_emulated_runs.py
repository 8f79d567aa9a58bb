"""Runs on an emulator. Most share their shapes, and so their compiled programs."""

import re
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import gmis_jax as gm
from benchmarks.problems import hierarchical_cases
from gmis_jax._results.mode_weights import modes_of
from gmis_jax._run import choice
from tests.fixtures import write as fixtures
from tests.helpers import TOLERANCE, assert_same_result, codes, run, standard_normal, z_score

EMULATED = gm.Auto(exact=False)
PRIOR, GRID = standard_normal(3), np.linspace(-6, 6, 12_001)


def emulated(model, datum, noise, **options):
    """The model reads u₀, and the second datum is u₁ = 0.5 ± 0.1."""

    def forward(u):
        return np.array([model(u[0]), u[1]]), {"forecast": np.exp(u[1]) + u[2]}

    likelihood = gm.GaussianLikelihood(gm.BlackBox(forward), [datum, 0.5], [noise, 0.1])
    return run(PRIOR, likelihood, **{"max_evaluations": 300} | options)


def by_quadrature(model, datum, noise):
    """The mean and sd of u₀, and the log evidence."""
    density = stats.norm.pdf(GRID) * stats.norm.pdf(model(GRID), datum, noise)
    weights, rest = density / density.sum(), stats.norm.logpdf(0.5, 0, np.sqrt(1.01))
    mean = weights @ GRID
    return mean, np.sqrt(weights @ (GRID - mean) ** 2), np.log(density.sum() / 1000) + rest


def assert_within_its_error(result, *problem):
    mean, std, log_evidence = by_quadrature(*problem)
    assert result.approximation_error < 0.15
    assert abs(result.mean()[0] - mean) < 3 * result.approximation_error * std
    assert abs(result.std()[0] - std) < 3 * result.approximation_error * std
    assert abs(result.log_evidence - log_evidence) < TOLERANCE * result.log_evidence_error < 2


@pytest.fixture(scope="module")
def two_modes():
    return emulated(np.square, 2.5, 0.1)


def test_both_modes_and_the_evidence_come_from_300_solves(two_modes):
    assert_within_its_error(two_modes, np.square, 2.5, 0.1)
    assert (two_modes.num_evaluations, two_modes.complete, codes(two_modes)) == (300, True, [])
    assert len(two_modes.modes) == 2
    assert z_score(np.abs(two_modes.draws[..., 0]), np.sqrt(2.5 - 0.005 - 0.003)) < TOLERANCE


def test_a_mode_s_weight_error_takes_in_the_emulator_s(two_modes):
    """With a fifth of the solves, the weights are less sure than the chains alone would say."""
    rough = emulated(lambda x: x**2 + 0.3 * np.sin(3 * x), 2.5, 0.1, max_evaluations=60)
    by_chance = modes_of(rough.sample_stats["mode"], [None] * len(rough.modes))
    assert rough.modes[0].weight_error > by_chance[0].weight_error
    assert abs(two_modes.modes[0].weight - 0.5) < TOLERANCE * two_modes.modes[0].weight_error < 0.2


def test_the_forecast_belongs_to_its_draw(two_modes):
    true = np.exp(two_modes.draws[..., 1]) + two_modes.draws[..., 2]
    assert np.std(two_modes.extras["forecast"] - true) < 0.1 * true.std()


def test_the_summary_opens_with_the_error_and_shows_no_ess(two_modes, linear_result):
    summary = " ".join(two_modes.summary().split())
    assert summary.startswith("These draws are approximate")
    assert f"{two_modes.approximation_error:.2g} posterior sd" in summary
    assert "25 solves were at fresh draws" in summary
    assert "ESS" not in summary
    assert all(name in summary for name in ("the field", "the extra 'forecast'"))
    assert linear_result.approximation_error is None
    assert "approximate" not in linear_result.summary()


def test_every_member_works_and_survives_saving(two_modes, tmp_path):
    two_modes.save(tmp_path / "result.nc")
    loaded = gm.load(tmp_path / "result.nc")
    assert_same_result(loaded, two_modes)
    assert loaded.summary() == two_modes.summary()
    assert two_modes.ess().shape == two_modes.rhat().shape == (3,)
    assert len(two_modes.clusters(2)) == 2
    assert two_modes.to_arviz()["log_likelihood"]["y"].shape == (4, 1000, 2)
    predictions = np.dstack([two_modes.draws[..., 0] ** 2, two_modes.draws[..., 1]])
    true = stats.norm.logpdf(predictions, [2.5, 0.5], 0.1).sum(axis=-1)
    assert np.std(two_modes.sample_stats["log_likelihood"] - true) < 0.2 * true.std()


@pytest.mark.parametrize("noise", [0.1, 0.17])
def test_no_chain_is_left_on_a_shoulder(noise):
    """The cube is flat at 0, where the density has a second peak with no real valley before it."""
    problem = (lambda x: x**3, 0.6, noise)
    assert_within_its_error(emulated(*problem), *problem)


def test_impossible_fields_are_learned():
    def bounded(x):
        return np.where(x < 0.5, x, np.inf)

    result = emulated(bounded, 0.6, 0.3)
    assert_within_its_error(result, bounded, 0.6, 0.3)
    assert np.mean(result.draws[..., 0] > 0.55) < 0.02


@pytest.mark.parametrize("noise", [0.05, pytest.param(None, marks=pytest.mark.slow)])
def test_a_response_that_cannot_be_learned_gives_one_warning(noise, seed):
    def chaotic(u):
        return np.sin(1000 * u[:2]) + u[:2] / 10

    level = noise or stats.lognorm(2, scale=0.05)
    likelihood = gm.GaussianLikelihood(gm.BlackBox(chaotic), [1.1, 0.0], level)
    result = run(PRIOR, likelihood, method=EMULATED, max_evaluations=300, seed=seed)
    assert codes(result) == ["inaccurate_emulator"]


@pytest.mark.slow
def test_the_solves_that_a_warning_asks_for_are_enough(tmp_path):
    """The first budget has fewer solves than the model has unknowns."""
    data = np.linspace(-1, 1, 60)
    problem = (standard_normal(60), gm.GaussianLikelihood(gm.BlackBox(lambda u: u), data, 0.5))
    (warning,) = run(*problem, max_evaluations=48, checkpoint=tmp_path / "run").warnings
    needed = int(re.search(r"about ([\d,]+)", warning.remedy)[1].replace(",", ""))
    result = run(*problem, max_evaluations=needed, checkpoint=tmp_path / "run")
    assert (codes(result), result.num_evaluations) == ([], needed)
    assert z_score(result.draws, 0.8 * data) < TOLERANCE
    assert z_score((result.draws - 0.8 * data) ** 2, 0.2) < TOLERANCE


@pytest.mark.slow
def test_slopes_that_the_solves_are_too_few_to_find_count_in_the_error(seed):
    """Every trial lacks the same slopes, and the check is within the noise."""
    data = np.random.default_rng(seed).normal(0, 1.5**0.5, 400)
    likelihood = gm.GaussianLikelihood(gm.BlackBox(lambda u: u), data, 0.5**0.5)
    result = run(standard_normal(400), likelihood, max_evaluations=300, seed=seed)
    error = np.sqrt(3 * np.mean((result.mean() - data / 1.5) ** 2))
    assert codes(result) == ["inaccurate_emulator"]
    assert 1 / 1.5 < error / result.approximation_error < 1.5


def test_an_interrupted_run_resumes_to_the_same_draws(two_modes, tmp_path):
    calls = iter(range(10**6))

    def interrupting(x):
        if next(calls) == 140:
            raise KeyboardInterrupt
        return np.square(x)

    early = emulated(interrupting, 2.5, 0.1, checkpoint=tmp_path / "run")
    assert (codes(early)[0], early.complete, early.num_evaluations) == ("interrupted", False, 125)
    assert "after 125 solves" in early.warnings[0]
    assert_within_its_error(early, np.square, 2.5, 0.1)
    resumed = emulated(interrupting, 2.5, 0.1, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws, two_modes.draws)
    # Only the solve that was cut short is beyond the count.
    assert next(calls) - 1 == resumed.num_evaluations == 300


def test_a_model_that_never_solves_is_reported():
    likelihood = gm.GaussianLikelihood(lambda u: u[:2] + jnp.inf, [0, 0], 1)
    with pytest.raises(gm.ModelError, match="No finite log-likelihood"):
        run(PRIOR, likelihood, max_evaluations=60)


@pytest.mark.slow
def test_a_larger_budget_goes_on_to_exact_draws_with_no_tempering(tmp_path):
    problem, path = (np.square, 2.5, 0.1), tmp_path / "run"
    emulated(*problem, checkpoint=path)
    result = emulated(
        *problem, checkpoint=path, method=gm.Auto(exact=True), max_evaluations=None, draws=2000
    )
    assert (result.approximation_error, codes(result)) == (None, [])
    assert "tempering" not in result.history["phase"]
    assert z_score(result.draws[..., 0] > 0, 0.5) < TOLERANCE
    assert z_score(result.draws[..., 0] ** 2, by_quadrature(*problem)[1] ** 2) < TOLERANCE
    np.testing.assert_allclose(
        result.extras["forecast"], np.exp(result.draws[..., 1]) + result.draws[..., 2], atol=1e-5
    )


@pytest.mark.slow
def test_a_kernel_that_promises_too_little_gives_way_to_the_emulator(monkeypatch):
    problem = (np.square, 2.5, 0.1)
    assert emulated(*problem, max_evaluations=10_000).approximation_error is None
    monkeypatch.setattr(choice, "_GOOD_ESS", 10_000)
    result = emulated(*problem, max_evaluations=2000)
    assert result.history["phase"][[0, -1]].tolist() == ["searching", "checking"]
    assert result.num_evaluations == 2000
    assert_within_its_error(result, *problem)


@pytest.mark.slow
def test_a_cheap_jax_part_stays_exact():
    def ripples(u):
        return 2 * jnp.cos(25 * u[2]) - (u[2] - 1) ** 2

    box = gm.GaussianLikelihood(gm.BlackBox(lambda u: u[:2]), [1, 0.5], 0.1)
    result = run(PRIOR, gm.JointLikelihood([box, ripples]), max_evaluations=300)
    weights = softmax(-(GRID**2) / 2 + 2 * np.cos(25 * GRID) - (GRID - 1) ** 2)
    assert result.approximation_error < 0.15
    assert z_score(np.cos(25 * result.draws[..., 2]), weights @ np.cos(25 * GRID)) < TOLERANCE
    assert z_score(result.draws, [100 / 101, 50 / 101, weights @ GRID]) < TOLERANCE


@pytest.mark.slow
def test_a_jax_part_may_rule_out_most_of_the_prior_but_not_all():
    def beyond(edge):
        box = gm.GaussianLikelihood(gm.BlackBox(lambda u: u[:2]), [1, 0.5], 0.1)
        bound = lambda u: jnp.where(u[2] > edge[0], 0.0, -jnp.inf)  # noqa: E731
        return run(PRIOR, gm.JointLikelihood([box, bound]), max_evaluations=300)

    result = beyond(np.array([3.0]))
    assert result.draws[..., 2].min() > 3
    assert (
        z_score(result.draws, [100 / 101, 50 / 101, stats.truncnorm(3, np.inf).mean()]) < TOLERANCE
    )
    with pytest.raises(gm.ModelError, match="gave no finite value"):
        beyond(np.array([30.0]))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.5, stats.lognorm(1)], ids=["known", "unknown"])
def test_very_many_data_are_compressed(noise):
    generator = np.random.default_rng(0)
    matrix = generator.standard_normal((5000, 3))
    data = matrix @ [1, -0.5, 0.2] + 0.5 * generator.standard_normal(5000)
    likelihood = gm.GaussianLikelihood(gm.BlackBox(lambda u: matrix @ np.sinh(u)), data, noise)
    result = run(PRIOR, likelihood, max_evaluations=200, draws=2000)
    # So many data make the posterior Gaussian.
    best, (squares,), *_ = np.linalg.lstsq(matrix, data)
    std = np.sqrt(squares / 5000 * np.diag(np.linalg.inv(matrix.T @ matrix)) / (1 + best**2))
    assert (codes(result), result.approximation_error < 0.15) == ([], True)
    assert z_score(result.draws, np.arcsinh(best)) < TOLERANCE
    assert z_score((result.draws - np.arcsinh(best)) ** 2, std**2) < TOLERANCE


@pytest.mark.slow
def test_a_pool_solves_whole_rounds_and_changes_no_draw(two_modes):
    def forward(u):
        return np.array([u[0] ** 2, u[1]]), {"forecast": np.exp(u[1]) + u[2]}

    with ThreadPoolExecutor(5) as pool:
        likelihood = gm.GaussianLikelihood(gm.BlackBox(forward, executor=pool), [2.5, 0.5], 0.1)
        result = run(PRIOR, likelihood, method=EMULATED, max_evaluations=300)
    # Three checks of the pool are paid for by the last round.
    assert result.history["evaluations"].tolist() == [*range(25, 276, 25), 297]
    assert result.num_evaluations == 300
    np.testing.assert_array_equal(result.draws, two_modes.draws)


@pytest.mark.parametrize("options", [{"method": EMULATED, "draws": 2000}, {"max_evaluations": 600}])
def test_a_plain_log_likelihood_is_sampled_exactly(options):
    result = run(PRIOR, lambda u: -0.5 * u[0] ** 2, **options)
    assert result.approximation_error is None
    assert z_score(result.draws[..., 0] ** 2, 0.5) < TOLERANCE
    assert "shows no predictions" in result.summary()


def test_exact_must_be_a_flag():
    with pytest.raises(TypeError, match="`exact` must be None, True or False"):
        gm.Auto(exact="no")


@pytest.mark.slow
def test_an_unknown_noise_level_does_not_fall_into_its_funnel():
    case, moments = hierarchical_cases.unknown_noise()
    result = run(case.prior, case.likelihood, method=EMULATED, max_evaluations=300)
    assert codes(result) == []
    assert z_score(result.draws, case.answer.mean) < TOLERANCE
    assert z_score(result.hyperparameters["noise_std"], moments["noise_std"][0]) < TOLERANCE


@pytest.mark.slow
def test_the_branches_of_a_mixture_are_weighed():
    result = run(*fixtures.two_branches(), method=EMULATED, max_evaluations=300)
    heights = [stats.norm.pdf(GRID) @ stats.norm.pdf(GRID**2, y, 0.1) for y in (2, 1)]
    expected = softmax(np.log(heights))
    # No warning means an error of under 0.25 sd, and a share has an sd of up to a half.
    assert codes(result) == []
    np.testing.assert_allclose(
        result.branch_probabilities, expected, atol=result.approximation_error / 2
    )


@pytest.mark.slow
def test_the_proposal_of_an_emulated_field_starts_exact_draws():
    points = np.linspace(0, 1, 200)
    covariance, matrix = (
        np.exp(-np.abs(points - points[:, None])),
        np.kron(np.eye(2), np.full(100, 0.01)),
    )
    prior = gm.GaussianPrior.from_kernel(gm.kernels.Exponential(1.0), points)
    likelihood = gm.GaussianLikelihood(lambda u: matrix @ u, [1, -0.5], 0.1)
    gain = covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + 0.01 * np.eye(2))
    mean, variance = gain @ [1, -0.5], np.diag(covariance - gain @ matrix @ covariance)
    first = run(prior, likelihood, method=EMULATED, max_evaluations=300)
    second = run(prior, likelihood, method=gm.Auto(proposal=first.proposal), draws=4000)
    for result in (first, second):
        assert z_score(result.draws, mean) < TOLERANCE
        assert z_score((result.draws - mean) ** 2, variance) < TOLERANCE
    assert "tempering" not in second.history["phase"]

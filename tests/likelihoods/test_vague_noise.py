"""Unknown noise levels whose distribution is vague or badly centred, against quadrature."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import gmis_jax as gm
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax._results import summary
from tests.helpers import TOLERANCE, codes, run, z_score

ERRORS = np.random.default_rng(0).standard_normal(30)
VAGUE = stats.invgamma(0.01, scale=0.01)
# Each with the size of the data.
CASES = {
    "invgamma(0.01)": (VAGUE, 1),
    "invgamma(0.01), tiny data": (VAGUE, 1e-9),
    "invgamma(0.001)": (stats.invgamma(0.001, scale=0.001), 1),
    "invgamma(0.0001)": (stats.invgamma(1e-4, scale=1e-4), 1),
    "gamma(0.001)": (stats.gamma(0.001), 1),
    "gamma(0.001), tiny data": (stats.gamma(0.001, scale=1000), 1e-20),
    "gamma(0.001), huge data": (stats.gamma(0.001), 1e3),
    "gamma(0.03)": (stats.gamma(0.03), 1),
    "20 decades": (stats.loguniform(1e-10, 1e10), 1e-7),
    "100 decades": (stats.loguniform(1e-70, 1e30), 1),
    "half-Cauchy, tiny data": (stats.halfcauchy(), 1e-25),
    "half-Cauchy, small data": (stats.halfcauchy(), 1e-14),
    "half-Cauchy, large data": (stats.halfcauchy(), 1e14),
    "half-Cauchy, huge data": (stats.halfcauchy(), 1e25),
    "halfnorm, tiny data": (stats.halfnorm(), 1e-25),
    "uniform, tiny data": (stats.uniform(0, 100), 1e-20),
    "lognorm(10)": (stats.lognorm(10), 1e-20),
    "lognorm(100)": (stats.lognorm(100), 1),
    "lognorm(1), tiny data": (stats.lognorm(1), 1e-9),
    "lognorm(1), huge data": (stats.lognorm(1), 1e10),
}


def joint(distribution, errors, df=None):
    """Log levels, and the log of the prior times the likelihood over each one's cell."""
    logs = np.log(np.abs(errors).max()) + np.arange(-12, 20, 0.005)
    levels, law = np.exp(logs), stats.norm() if df is None else stats.t(df)
    fits = law.logpdf(errors[:, None] / levels).sum(axis=0) - len(errors) * logs
    return logs, fits + distribution.logpdf(levels) + logs + np.log(0.005)


def likelihood_of(forward, data, scale, df=None):
    if df is None:
        return gm.GaussianLikelihood(forward, data, scale)
    return gm.StudentTLikelihood(forward, data, scale, df)


@jax.jit
def assessed(law, features, spare):
    return law.assessed(features, spare)


def at_no_signal(likelihood):
    """The value and the median levels, for predictions of 0."""
    noise = likelihood._noise
    features = noise.reader.features(np.zeros(noise.reader.size), np)
    value, _, scores = assessed(noise.law, features, np.zeros(noise.hyperparameter.size))
    scores = np.asarray(scores, float)
    return float(value), noise.hyperparameter.quantiles(scores, np), scores


@pytest.mark.parametrize(
    ("case", "df"),
    [(case, None) for case in CASES]
    + [("invgamma(0.01)", 4), ("lognorm(100)", 1), ("half-Cauchy, tiny data", 4)],
)
def test_the_integral_and_the_level(case, df):
    distribution, size = CASES[case]
    likelihood = likelihood_of(abs, size * ERRORS, distribution, df)
    value, level, scores = at_no_signal(likelihood)
    logs, heights = joint(distribution, size * ERRORS, df)
    assert value == pytest.approx(special.logsumexp(heights), abs=5e-3)
    median = np.interp(0.5, np.cumsum(special.softmax(heights)), logs)
    assert np.log(level) == pytest.approx(median, abs=0.02)
    assert not likelihood._noise.is_beyond_its_table(scores)


def test_each_group_has_a_unit_of_its_own():
    table = ERRORS.reshape(10, 3) * [1e-20, 1, 1e20]
    distribution = stats.loguniform(1e-30, np.full(3, 1e90))
    value, levels, _ = at_no_signal(gm.GaussianLikelihood(abs, table, distribution))
    each = [joint(stats.loguniform(1e-30, 1e90), column)[1] for column in table.T]
    assert value == pytest.approx(special.logsumexp(each, axis=1).sum(), abs=5e-3)
    np.testing.assert_allclose(levels, np.sqrt(np.mean(table**2, axis=0)), 0.1)


def test_the_features_follow_a_switch_of_precision():
    with jax.enable_x64(True):
        likelihood = gm.GaussianLikelihood(abs, ERRORS, VAGUE)
        np.testing.assert_allclose(likelihood._noise.fingerprint(), 1 / VAGUE.median())
    likelihood = pickle.loads(pickle.dumps(likelihood))
    assert 0.1 < likelihood._noise.fingerprint()[0] < 10
    expected = special.logsumexp(joint(VAGUE, ERRORS)[1])
    assert at_no_signal(likelihood)[0] == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize(
    ("distribution", "size", "released"),
    [
        (stats.halfnorm(0, 0.1), 1e3, -2.0482255e6),
        (stats.lognorm(0.3, scale=0.03), 1e3, -4.9388328e5),
        (stats.halfcauchy(0, 1e-9), 1, -58.655945),
        (stats.loguniform(1e-3, 1e12), 0.1, 27.862152),
    ],
)
def test_what_older_checkpoints_hold_stays_the_same(distribution, size, released):
    """They have the median as their unit, and likelihoods at fields that fit badly."""
    noise = gm.GaussianLikelihood(abs, 3 * ERRORS, distribution)._noise
    np.testing.assert_allclose(noise.fingerprint(), 1 / distribution.median(), 1e-13)
    features = noise.reader.features((3 + size) * ERRORS, np)
    assert assessed(noise.law, features, np.zeros(1))[0] == pytest.approx(released, 1e-5)


@pytest.mark.slow
def test_the_posterior_the_level_and_the_evidence():
    data, means = 0.7 + 0.1 * ERRORS, np.arange(0.5, 0.9, 0.004)
    logs, heights = zip(*(joint(VAGUE, data - mean) for mean in means), strict=True)
    heights = np.array(heights) + stats.norm.logpdf(means)[:, None] + np.log(0.004)
    weights = special.softmax(heights)
    model = gm.BlackBox(lambda u: np.outer(u, np.ones(30)), vectorized=True)
    result = run(stats.norm(), gm.GaussianLikelihood(model, data, VAGUE), draws=4000)
    mean = weights.sum(axis=1) @ means
    variance = weights.sum(axis=1) @ (means - mean) ** 2
    assert z_score(result.draws, mean) < TOLERANCE
    assert z_score((result.draws - mean) ** 2, variance) < TOLERANCE
    assert z_score(result.hyperparameters["noise_std"], np.sum(weights * np.exp(logs))) < TOLERANCE
    error = result.log_evidence - special.logsumexp(heights)
    assert abs(error) < TOLERANCE * result.log_evidence_error
    assert not result.warnings
    assert "far below 1" not in result.summary()


def test_a_level_beyond_its_table_is_reported():
    model = gm.BlackBox(lambda u: np.zeros((len(u), 30)), vectorized=True)
    likelihood = gm.GaussianLikelihood(model, 1e-30 * ERRORS, stats.lognorm(1.5))
    result = run(stats.norm(), likelihood, method=gm.PriorIS(), draws=400)
    assert "approximate_prior" in codes(result)
    assert "far below 1" in result.summary()


def test_the_summary_gives_the_median_of_a_level_without_moments():
    (row,) = summary.of_hyperparameters(
        {"scale": np.array([[1, 2, np.inf]])}, np.ones_like
    ).values()
    assert row.startswith("median 2 ")


def test_the_summary_names_a_data_set_that_fits_too_well():
    rows = summary.of_fit({"wells": 0.9, "gravity": 0.01}, None, 0)
    assert rows["noise fit"].startswith("the misfit of gravity is far below 1")


@pytest.mark.parametrize(
    ("distribution", "value"),
    [
        (stats.loguniform(1e-30, 1e30), 1e-12),
        (stats.gamma(0.01, scale=1e12), 1e10),
        (stats.halfcauchy(), 1e-25),
    ],
)
def test_a_vague_unknown_reaches_values_far_from_its_median(distribution, value):
    (prior,) = Unknowns(distribution).priors
    assert prior.field([special.ndtri(distribution.cdf(value))]) == pytest.approx(value, 1e-2, 0)


def test_a_vague_variance_reaches_values_far_from_its_median_or_is_refused():
    variance = stats.gamma(0.01, scale=1e12)
    prior = gm.GaussianPrior.from_kernel(gm.kernels.Exponential(1, variance), [0])
    field = prior.field([special.ndtri(variance.cdf(1e-60)), 1])
    assert abs(field) == pytest.approx(1e-30, 1e-2, 0)
    with pytest.raises(ValueError, match="loguniform"):
        gm.GaussianPrior.from_kernel(gm.kernels.Exponential(1, stats.invgamma(0.003)), [0])

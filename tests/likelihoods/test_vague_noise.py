"""Unknown noise levels whose distribution is vague or badly centred, against quadrature."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import gmis_jax as gm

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
    logs = np.log(np.abs(errors).max()) + np.arange(-25, 25, 0.005)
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


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("case", CASES)
def test_the_integral_and_the_level(case, df):
    distribution, size = CASES[case]
    likelihood = likelihood_of(abs, size * ERRORS, distribution, df)
    value, level, scores = at_no_signal(likelihood)
    logs, heights = joint(distribution, size * ERRORS, df)
    assert value == pytest.approx(special.logsumexp(heights), abs=5e-3)
    median = np.interp(0.5, np.cumsum(special.softmax(heights)), logs)
    assert np.log(level) == pytest.approx(median, abs=0.02)
    assert not likelihood._noise.is_beyond_its_table(scores)

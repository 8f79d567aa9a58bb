import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from tests.helpers import TOLERANCE, codes, run, standard_normal, z_score

PRIOR = standard_normal(3)


def squared(otherwise, xp=jnp):
    forward = lambda u: xp.where(u[0] < 0, otherwise, u[0] ** 2)  # noqa: E731
    return gm.GaussianLikelihood(forward if xp is jnp else gm.BlackBox(forward), 4, 0.05)


def warning_of(result, code):
    (warning,) = (own for own in result.warnings if own.code == code)
    return warning


def share_in(warning):
    return float(warning.partition("%")[0].split()[-1]) / 100


@pytest.mark.parametrize("method", [gm.Auto(), gm.PCN(), gm.MixtureIS(adapt_draws=4000)])
def test_failures_on_the_prior_are_reported_though_the_posterior_is_far_from_them(method):
    warning = warning_of(run(PRIOR, squared(jnp.nan), method=method, draws=2000), "failed_on_prior")
    assert abs(share_in(warning) - 0.5) < TOLERANCE * 0.5 / 500**0.5
    assert "assumes that those fields are impossible" in warning


@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "black box"])
def test_infinite_predictions_mark_an_impossible_field_in_silence(xp):
    result = run(PRIOR, squared(np.inf, xp), draws=2000)
    assert (result.warnings, result.num_failed) == ([], 0)
    assert result.draws[..., 0].min() > 0


def test_predictions_that_are_only_partly_infinite_are_a_failure():
    likelihood = gm.GaussianLikelihood(lambda u: u, [1, 1, np.nan], 1)
    assert likelihood(jnp.array([np.inf, -np.inf, 0])) == -np.inf
    assert np.isnan(likelihood(jnp.array([np.inf, 0, 0])))


def test_the_branch_that_fails_is_named_with_its_share():
    def whole(u):
        return -2 * (u[0] - 1) ** 2

    halved = lambda u: jnp.where(u[1] > 0, jnp.nan, whole(u))  # noqa: E731
    result = run(PRIOR, gm.MixtureLikelihood([whole, halved], [1, 1]), draws=2000)
    warning = warning_of(result, "failed_on_prior")
    assert "branch 1" in warning
    assert abs(share_in(warning) - 0.5) < TOLERANCE * 0.5 / 1500**0.5


def test_failures_only_near_the_posterior_are_reported():
    def log_likelihood(u):
        fails = (jnp.abs(u[0] - 2.02) < 0.01) & (jnp.abs(u[1] - 2) < 0.5)
        return jnp.where(fails, jnp.nan, -200 * jnp.sum((u[:2] - 2) ** 2))

    likelihood = gm.MixtureLikelihood([log_likelihood, lambda u: -1e3], [1, 1])
    result = run(PRIOR, likelihood, draws=2000)
    assert codes(result) == ["many_failures"]
    assert "branch 0" in result.warnings[0]


def test_a_branch_that_is_never_finite_is_reported():
    likelihood = gm.MixtureLikelihood([lambda u: -jnp.sum(u**2), lambda u: -jnp.inf], [1, 1])
    result = run(PRIOR, likelihood, draws=2000)
    assert "branch 1" in warning_of(result, "branch_never_finite")
    assert z_score(result.draws**2, 1 / 3) < TOLERANCE

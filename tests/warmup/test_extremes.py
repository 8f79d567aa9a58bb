import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import truncnorm

import gmis_jax as gm
from gmis_jax._mixture import updates
from gmis_jax._warmup.rounds import refit
from tests.helpers import BLIND, LEAST_ESS, TOLERANCE, both_routes, run, standard_normal, z_score

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@both_routes
def test_the_lowest_finite_value_acts_as_a_wall(method, precision):
    lowest = np.finfo(precision).min

    def log_likelihood(u):
        return jnp.where(u[0] < 1, lowest, -50 * (u[1] - 1) ** 2)

    result = run(standard_normal(3), log_likelihood, method=method)
    assert result.warnings == []
    assert z_score(result.draws, [truncnorm(1, np.inf).mean(), 100 / 101, 0]) < TOLERANCE


def test_huge_residuals_do_not_overflow(precision):
    huge = np.finfo(precision).max / 100
    likelihood = gm.GaussianLikelihood(lambda u: jnp.where(u[0] < 0, huge, u[1:]), [1, 1], 0.1)
    result = run(standard_normal(3), likelihood)
    assert result.warnings == []
    assert z_score(result.draws, [(2 / np.pi) ** 0.5, 100 / 101, 100 / 101]) < TOLERANCE


def test_a_fit_that_fails_falls_back_on_the_last_good_one(monkeypatch):
    right, calls = updates.updated, []

    def sometimes_nan(*arguments):
        calls.append(stack := right(*arguments))
        means = stack.gaussians.mean * (np.nan if len(calls) % 3 else 1)
        return stack._replace(gaussians=stack.gaussians._replace(mean=means))

    monkeypatch.setattr(refit.updates, "updated", sometimes_nan)
    result = run(standard_normal(3), lambda u: -8 * jnp.sum((u - 1) ** 2), method=BLIND)
    assert len(calls) > 3
    assert result.ess().min() > LEAST_ESS
    assert z_score(result.draws, 16 / 17) < TOLERANCE

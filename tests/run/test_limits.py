"""Requests that no machine could meet."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import gmis_jax as gm
from tests.helpers import TOLERANCE, run, standard_normal

PRIOR = standard_normal(3)


def joint_of_mixtures(count):
    def reading(shift):
        return gm.GaussianLikelihood(lambda u: u[0], shift, 5)

    return gm.JointLikelihood([gm.MixtureLikelihood([reading(0), reading(1)], [1, 1])] * count)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("chains", lambda _: run(PRIOR, jnp.sum, chains=10**10)),
        ("chains", lambda _: run(PRIOR, gm.BlackBox(np.sum), chains=10**30, method=gm.PCN())),
        ("batch_size", lambda _: run(PRIOR, jnp.sum, batch_size=10**10)),
        ("starts", lambda _: gm.map_estimate(PRIOR, jnp.sum, starts=10**11)),
        ("workers", lambda _: run(PRIOR, gm.BlackBox(np.sum, workers=10**7))),
        ("components", lambda _: gm.MixtureIS(components=10**8)),
        ("count", lambda result: result.clusters(10**8)),
        ("draws", lambda _: PRIOR.sample(10**12)),
        ("n", lambda _: gm.problems.ode(10**11)),
    ],
)
def test_a_huge_count_is_refused_with_its_limit(name, call, linear_result):
    with pytest.raises(ValueError, match=rf"`{name}` is [\d,]+, but the limit is [\d,]+"):
        call(linear_result)


def test_steps_beyond_counting_are_no_limit():
    assert gm.map_estimate(PRIOR, jnp.sum, starts=1, steps=10**12).field == pytest.approx(
        [1] * 3, abs=1e-3
    )


@pytest.mark.slow
def test_a_joint_of_many_mixtures_is_refused_and_runs_as_a_function():
    joint = joint_of_mixtures(30)
    with pytest.raises(ValueError, match=r"1,073,741,824 branches.*limit is 1,024.*lambda u"):
        run(PRIOR, joint)
    result, grid = run(PRIOR, lambda u: joint(u), method=gm.PriorIS()), np.linspace(-6, 6, 2001)
    density = norm.pdf(grid) * (norm.pdf(grid, 0, 5) / 2 + norm.pdf(grid, 1, 5) / 2) ** 30
    error = result.log_evidence - np.log(np.trapezoid(density, grid))
    assert abs(error) < TOLERANCE * result.log_evidence_error

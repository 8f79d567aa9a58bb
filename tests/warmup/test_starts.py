"""A mode that the user names is weighed with the rest, however small its basin."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmis_jax as gm
from tests.helpers import TOLERANCE, codes, run, standard_normal, z_score

SIZE = 10
CENTRE = np.linspace(-1, 1, SIZE)


def needle_beside_a_hill(width):
    """The needle holds 40% of the posterior."""

    def log_likelihood(u):
        hill = -0.5 * jnp.sum((u + CENTRE) ** 2) / 0.3**2 - SIZE * np.log(0.3)
        needle = -0.5 * jnp.sum((u - CENTRE) ** 2) / width**2 - SIZE * np.log(width)
        return jnp.logaddexp(hill + np.log(0.6 / hill_mass), needle + np.log(0.4 / needle_mass))

    hill_mass, needle_mass = (
        stats.norm.pdf(CENTRE, 0, np.hypot(1, s)).prod() for s in (0.3, width)
    )
    return log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("derivatives", [None, False])
@pytest.mark.parametrize("width", [0.02, 0.001])
def test_a_named_mode_is_kept_however_narrow(width, derivatives, seed):
    problem = (standard_normal(SIZE), needle_beside_a_hill(width))
    method = gm.Auto(derivatives=derivatives, starts=[CENTRE + width])
    named = run(*problem, method=method, draws=4000, seed=seed)
    assert (len(named.modes), codes(named)) == (2, [])
    assert z_score(np.abs(named.draws - CENTRE).max(axis=-1) < 6 * width, 0.4) < TOLERANCE


@pytest.mark.slow
def test_starts_are_in_the_users_units_and_names(tmp_path):
    prior = {"k": standard_normal(SIZE - 1).transform(jnp.exp), "level": stats.norm(100, 10)}
    whitened = needle_beside_a_hill(0.02)

    def log_likelihood(u):
        return whitened(jnp.append(jnp.log(u["k"]), (u["level"] - 100) / 10))

    start = {"k": np.exp(CENTRE[:-1]), "level": 100 + 10 * CENTRE[-1]}
    options = {"method": gm.Auto(starts=start), "draws": 4000, "checkpoint": tmp_path / "run"}
    result = run(prior, log_likelihood, **options)
    assert z_score(np.abs(result.draws["k"] / start["k"] - 1).max(axis=-1) < 0.15, 0.4) < TOLERANCE
    with pytest.raises(ValueError, match="`starts`"):
        run(prior, log_likelihood, **options | {"method": gm.Auto()})


@pytest.mark.slow
def test_an_emulator_that_cannot_learn_a_named_mode_says_so():
    def forward(u):
        return u[:2] + 3 * (1 - np.exp(-np.sum((u - CENTRE) ** 2) / 0.02)) * np.array([1, 0])

    def sampled(start):
        likelihood = gm.GaussianLikelihood(gm.BlackBox(forward), CENTRE[:2], 0.05)
        method = gm.Auto(starts=start)
        return run(standard_normal(SIZE), likelihood, method=method, max_evaluations=200)

    assert "unfitted_peak" in codes(sampled(CENTRE))
    assert codes(sampled(np.append([-4, CENTRE[1]], np.zeros(SIZE - 2)))) == []


@pytest.mark.parametrize(
    ("prior", "starts", "words"),
    [
        (standard_normal(3), np.ones((2, 4)), r"shape \(3,\)"),
        (standard_normal(3), [1, np.nan, 1], "finite"),
        (standard_normal(3), {"u": np.ones(3)}, "no names"),
        (standard_normal(3).transform(jnp.exp), [np.ones(3), -np.ones(3)], "start 1 lies outside"),
        ({"a": stats.norm(), "b": stats.norm()}, {"a": 1}, "the prior's names"),
        ({"a": stats.norm(), "b": stats.norm()}, {"a": [1, 2], "b": 1}, "same number"),
    ],
)
def test_bad_starts_are_refused_before_any_solve(prior, starts, words):
    calls = []
    with pytest.raises((TypeError, ValueError), match=words):
        run(prior, gm.BlackBox(calls.append), method=gm.Auto(starts=starts))
    assert calls == []

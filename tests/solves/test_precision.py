import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmis_jax as gm
from gmis_jax._diagnostics import rounding
from gmis_jax._mixture.components import Components, Gaussian
from tests.helpers import TOLERANCE, codes, run, standard_normal, z_score

# The prior's mean and sd, and what the model adds. The noise is the prior's sd.
SCALES = {
    "a precise prior": (57394.52, 0.01, 0),
    "precise data": (0, 0.01, 980_665),
    "tiny noise": (1, 1e-8, 0),
    "a huge unknown": (1e44, 1e42, 0),
    "a tiny unknown": (0, 1e-50, 0),
}


def solved(name, wrap, prior=gm.GaussianPrior.independent, **options):
    mean, std, shift = SCALES[name]
    likelihood = gm.GaussianLikelihood(wrap(lambda u: u + shift), [mean + shift + std], std)
    return run(prior([mean], std), likelihood, draws=4000, **options)


@pytest.mark.parametrize("prior", [gm.GaussianPrior.independent, stats.norm])
@pytest.mark.parametrize("name", SCALES)
def test_a_black_box_is_right_at_any_scale(name, prior):
    result, (mean, std, _) = solved(name, gm.BlackBox, prior), SCALES[name]
    scores = (result.draws - mean) / std
    assert max(z_score(scores, 0.5), z_score((scores - 0.5) ** 2, 0.5)) < TOLERANCE
    assert result.std() / std == pytest.approx(scores.std(), 1e-3)
    evidence = stats.norm(0, 2**0.5).logpdf(1) - np.log(std)
    assert abs(result.log_evidence - evidence) < TOLERANCE * result.log_evidence_error
    assert codes(result) == []


@pytest.mark.parametrize("name", list(SCALES)[:3])
@pytest.mark.slow
def test_a_jax_model_is_told_of_float64(name):
    warnings = solved(name, lambda f: f, max_evaluations=20_000).warnings
    assert any(own.code == "low_precision" and "float64" in own for own in warnings)


@pytest.mark.parametrize("name", list(SCALES)[3:])
def test_values_that_float32_cannot_hold_are_refused(name):
    with pytest.raises(ValueError, match="float64"):
        solved(name, lambda f: f)


def test_so_are_such_data():
    with pytest.raises(ValueError, match="float64"):
        run(standard_normal(1), gm.GaussianLikelihood(lambda u: 1e44 * u, 1e44, 1e42))


@pytest.mark.slow
def test_float64_does_mend_it(float64):
    result = solved("a precise prior", lambda f: f)
    assert z_score(result.draws, 57394.525) < TOLERANCE
    assert codes(result) == []


@pytest.mark.slow
def test_a_posterior_too_narrow_for_the_coefficients_is_reported():
    likelihood = gm.GaussianLikelihood(gm.BlackBox(lambda u: u, vectorized=True), [1.0], 1e-8)
    result = run(
        standard_normal(1),
        likelihood,
        method=gm.Auto(exact=True),
        draws=1000,
        max_evaluations=40_000,
    )
    assert any("float64" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("sd", "has_converged", "is_reported"),
    [(1e-3, False, False), (1e-5, True, False), (1e-5, False, True), (1e-7, True, True)],
)
def test_a_sharp_posterior_is_blamed_on_float32_if_it_fails(sd, has_converged, is_reported):
    fit = Components.of(Gaussian(np.zeros(1), np.eye(1), np.array([sd])))
    warnings = list(rounding.of_coefficients(fit, np.dtype("float32"), has_converged))
    assert ["float64" in warning.remedy for warning in warnings] == [True] * is_reported
    assert not list(rounding.of_coefficients(fit, np.dtype("float64"), has_converged))


def test_a_pinned_point_is_no_sign_of_rounding():
    prior = gm.GaussianPrior.from_kernel(lambda s, t: np.minimum(s, t) - s * t, np.arange(6) / 5, 1)
    assert codes(run(prior, gm.GaussianLikelihood(lambda u: u[2], 1, 1), draws=2000)) == []


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "forward",
    [
        lambda u: u + np.random.standard_normal(2),
        lambda u: u + GENERATOR.normal(),
        jax.jit(lambda u: u * random.random()),
        lambda u: jax.lax.scan(lambda c, _: (c + GENERATOR.normal(size=2), None), u, length=3)[0],
        lambda u: u + jax.random.normal(jax.random.key(GENERATOR.integers(2**30))),
    ],
)
def test_a_model_that_draws_random_numbers_is_refused(forward):
    with pytest.raises(TypeError, match="BlackBox"):
        run(standard_normal(2), gm.GaussianLikelihood(forward, [0, 0], 1))


def test_one_that_seeds_its_own_generator_is_not():
    def log_likelihood(u):
        return -jnp.sum((u - np.random.default_rng(1).normal(size=2)) ** 2)

    assert run(standard_normal(2), log_likelihood, draws=400).complete

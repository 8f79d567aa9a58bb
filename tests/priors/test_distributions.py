import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gmis_jax as gm
from gmis_jax._priors.prior import DistributionPrior
from tests.helpers import TOLERANCE, codes, run, standard_normal, z_score

SCORES = np.linspace(-8, 8, 203)
FAMILIES = {
    "normal": stats.norm(3, 2),
    "lognormal": stats.lognorm(1.5, scale=1e-3),
    "half-normal": stats.halfnorm(scale=5),
    "gamma": stats.gamma(0.3),
    "inverse gamma": stats.invgamma(1.1, scale=0.02),
    "beta": stats.beta(2, 5),
    "uniform": stats.uniform(0, 3),
    "log-uniform": stats.loguniform(1e-8, 1e8),
    "Student": stats.t(3),
    "Cauchy": stats.cauchy(),
    "Laplace": stats.laplace(1),
    "triangular": stats.triang(0.2),
    "bounded above": stats.weibull_max(2),
}


def quantiles(distribution, scores=SCORES):
    tails = stats.norm.sf(np.abs(scores))
    return np.where(scores < 0, distribution.ppf(tails), distribution.isf(tails))


def mapped(distribution, xp, scores=SCORES):
    return DistributionPrior("prior", distribution)._in_units(xp.asarray(scores[:, None]), xp)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_map_is_accurate_eight_sd_into_both_tails(name):
    exact = quantiles(FAMILIES[name])
    # SciPy itself rounds the half-normal's lowest quantiles to a few digits.
    floor = 1e-6 if exact[0] < 0 else 1e-14 * (name == "half-normal")
    np.testing.assert_allclose(mapped(FAMILIES[name], np)[:, 0], exact, 1e-4, floor)
    held = np.abs(exact) > 1e-30
    found = mapped(FAMILIES[name], jnp)[held, 0]
    np.testing.assert_allclose(found, exact[held], 2e-4, floor)


@pytest.mark.parametrize("name", FAMILIES)
def test_its_slope_is_the_ratio_of_the_densities(name):
    distribution, scores = FAMILIES[name], np.array([-3.1, -0.4, 0.1, 0.77, 2.5])
    prior = DistributionPrior("prior", distribution)
    slopes = jax.vmap(jax.grad(prior.field))(scores[:, None])[:, 0]
    exact = stats.norm.pdf(scores) / distribution.pdf(quantiles(distribution, scores))
    np.testing.assert_allclose(slopes, exact, 2e-3)


@given(st.floats(0.05, 30), st.floats(0.05, 30))
def test_it_never_falls_or_leaves_the_support(a, b):
    values = mapped(stats.beta(a, b), np, np.linspace(-20, 20, 999))[:, 0]
    assert np.all(np.diff(values) >= -1e-15)
    assert 0 <= values[0] <= values[-1] <= 1


def test_array_parameters_with_bounds_of_every_kind():
    low, high = np.array([[-np.inf, 0], [-np.inf, -1]]), np.array([[np.inf, np.inf], [2, 2]])
    prior = DistributionPrior("prior", stats.truncnorm(low, high, loc=5))
    expected = stats.truncnorm(low, high, loc=5).ppf(stats.norm.cdf(1.3))
    np.testing.assert_allclose(prior.field(np.full(4, 1.3)), expected, 1e-5)


@pytest.mark.parametrize(
    ("newer", "frozen"),
    [
        (stats.Normal(mu=3, sigma=2), stats.norm(3, 2)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (stats.make_distribution(stats.gamma)(a=2), stats.gamma(2)),
        (stats.Mixture([stats.Normal(), stats.Normal()]), stats.norm()),
    ],
)
def test_scipys_newer_objects(newer, frozen):
    np.testing.assert_allclose(mapped(newer, np)[:, 0], quantiles(frozen), 1e-4, 1e-6)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.poisson(3), "discrete.*smooth map"),
        (stats.Binomial(n=3, p=0.5), "discrete"),
        (stats.norm, "frozen"),
        (stats.Normal, "frozen"),
        (stats.multivariate_normal([0, 0]), "one variable"),
        (stats.norm(0, -1), "invalid"),
        ({"a": 3.0}, r"prior\['a'\].*independent"),
    ],
)
def test_what_cannot_be_a_prior_is_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(prior, lambda u: 0.0)


@pytest.mark.parametrize("wrap", [lambda f: f, gm.BlackBox], ids=["jax", "black box"])
@pytest.mark.slow
def test_a_conjugate_rate_in_its_own_units(wrap):
    counts = np.array([3, 0, 5, 2])
    likelihood = gm.PoissonLikelihood(wrap(lambda rate: rate * np.ones(4)), counts)
    result, exact = (
        run(stats.gamma(2, scale=3), likelihood, draws=4000),
        stats.gamma(12, scale=3 / 13),
    )
    assert result.draws.shape == (4, 1000)
    assert z_score(result.draws, exact.mean()) < TOLERANCE
    assert z_score((result.draws - exact.mean()) ** 2, exact.var()) < TOLERANCE
    assert result.mean() == pytest.approx(result.draws.mean(), 1e-5)
    evidence = (
        stats.poisson(2).logpmf(counts).sum() + stats.gamma(2, scale=3).logpdf(2) - exact.logpdf(2)
    )
    assert abs(result.log_evidence - evidence) < TOLERANCE * result.log_evidence_error
    assert codes(result) == []


@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "black box"])
@pytest.mark.slow
def test_a_transform_gives_results_in_its_units(xp):
    forward = xp.log if xp is jnp else gm.BlackBox(np.log)
    prior = standard_normal(3).transform(jnp.exp)
    result = run(prior, gm.GaussianLikelihood(forward, [1, 0, -1], 1), draws=4000)
    exact = np.exp(np.array([0.5, 0, -0.5]) + 0.25)
    assert z_score(result.draws, exact) < TOLERANCE
    np.testing.assert_allclose(result.mean(), result.draws.mean(axis=(0, 1)), 1e-4)


@pytest.mark.slow
def test_a_level_set_may_change_the_shape_and_has_no_slope():
    prior = standard_normal(3).transform(lambda u: jnp.where(u[:2] > 0, 10.0, 1.0))
    result = run(prior, gm.GaussianLikelihood(lambda u: u, [10, 5.5], [1, 5]), draws=4000)
    assert prior.shape == prior.sample(5).shape[1:] == (2,)
    assert np.all(result.draws[..., 0] == 10)
    assert z_score(result.draws[..., 1], 5.5) < TOLERANCE
    assert codes(result) == []


@pytest.mark.parametrize(("fn", "message"), [(np.asarray, "jax.numpy"), (3, "a function")])
def test_a_bad_transform_is_refused_at_once(fn, message):
    with pytest.raises(TypeError, match=message):
        standard_normal(2).transform(fn)

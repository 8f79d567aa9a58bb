import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import truncnorm

import gmis_jax as gm
from benchmarks.problems import cases
from benchmarks.sections.paper import SETTINGS
from tests.helpers import (
    TOLERANCE,
    assert_near_reference,
    assert_posterior,
    run,
    standard_normal,
    z_score,
)

METHODS = [gm.PriorIS(), gm.PCN(), gm.MixtureIS(adapt_draws=2000), gm.Auto()]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)


@pytest.mark.parametrize(
    "method",
    [
        gm.PriorIS(),
        gm.PCN(),
        gm.PCN(0.4),
        gm.MixtureIS(components=1, adapt_draws=5000, informed_modes=6),
        gm.MixtureIS(adapt_draws=5000, informed_modes=6, temperatures=[0, 0.1, 0.5]),
        gm.MixtureIS(components=2, fit="em", adapt_draws=5000, informed_modes=6),
        gm.MixtureIS(components=2, fit="gradient", adapt_draws=5000, informed_modes=6),
        gm.Auto(),
    ],
)
def test_the_linear_gaussian_posterior(method, precision):
    case = cases.linear(noise=0.6)
    result = run(case.prior, case.likelihood, method=method, draws=60_000)
    assert result.draws.shape == (4, 15_000, 50)
    assert result.draws.dtype == precision
    assert_posterior(result, case.answer)


def at_the_papers_settings(name, case):
    settings = SETTINGS[name]
    return run(case.prior, case.likelihood, method=settings.mixture(), draws=settings.kept)


@pytest.mark.slow
def test_ode_at_the_papers_settings():
    case = cases.stored("ode")
    result = at_the_papers_settings("ode", case)
    assert_near_reference(result, case.answer, mean=0.1, std=0.1)
    assert result.acceptance_rate > 0.4


@pytest.mark.slow
def test_bimodal_at_the_papers_settings():
    case = cases.bimodal()
    result = at_the_papers_settings("bimodal", case)
    assert_posterior(result, case.answer)
    assert result.acceptance_rate > 0.75
    assert (
        run(case.prior, case.likelihood, method=gm.PriorIS(), draws=100_000).acceptance_rate < 0.01
    )
    for cluster in result.clusters(2):
        assert np.abs(case.answer.mode_means - cluster.mean).max(axis=1).min() < 0.01


@pytest.mark.slow
def test_heat_at_the_papers_settings():
    case = cases.stored("heat")
    assert_near_reference(at_the_papers_settings("heat", case), case.answer, mean=0.2, std=0.2)


@pytest.mark.slow
def test_acceptance_does_not_depend_on_the_mesh():
    method = gm.MixtureIS(components=1, adapt_draws=20_000)
    problems = map(gm.problems.ode, (50, 1600))
    coarse, fine = (run(p.prior, p.likelihood, method=method, draws=8000) for p in problems)
    assert abs(coarse.acceptance_rate - fine.acceptance_rate) < 0.05


def test_pcn_tunes_its_step(linear):
    assert run(linear.prior, linear.likelihood, method=gm.PCN()).acceptance_rate == pytest.approx(
        0.25, abs=0.07
    )


@every_method
def test_a_seed_fixes_the_draws(method, linear):
    first, again, other = (
        run(linear.prior, linear.likelihood, method=method, draws=500, seed=seed).draws
        for seed in (3, jax.random.key(3), 4)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@every_method
def test_a_failed_solve_is_a_counted_rejection(method):
    result = run(standard_normal(3), lambda u: jnp.where(u[0] > 1, jnp.nan, 0.0), method=method)
    assert result.draws[..., 0].max() <= 1
    assert z_score(result.draws[..., 0], truncnorm(-np.inf, 1).mean()) < TOLERANCE
    assert 0 < result.num_failed < result.num_evaluations
    assert f"{result.num_failed:,} had a failed solve" in result.summary()


@every_method
@pytest.mark.parametrize("value", [jnp.nan, -jnp.inf])
def test_nothing_finite_stops_the_run(method, value):
    with pytest.raises(gm.ModelError, match="No finite log-likelihood"):
        run(standard_normal(3), lambda u: value, method=method)


@every_method
@pytest.mark.parametrize("budget", [48, 1000, 7001])
def test_the_budget_is_never_passed(method, budget, linear):
    method = gm.Auto(exact=True) if isinstance(method, gm.Auto) else method
    batches = []

    def forward(fields):
        batches.append(len(fields))
        return fields[:, ::10]

    likelihood = gm.GaussianLikelihood(gm.BlackBox(forward, vectorized=True), np.zeros(5), 0.3)
    result = run(linear.prior, likelihood, method=method, max_evaluations=budget, draws=20_000)
    assert 0.8 * budget < sum(batches) == result.num_evaluations <= budget
    assert not result.complete
    assert np.isfinite(result.mean()).all()
    assert "max_evaluations" in result.warnings[0]


@every_method
def test_a_jax_model_keeps_to_the_budget_too(method, linear):
    method = gm.Auto(exact=True) if isinstance(method, gm.Auto) else method
    options = {"method": method, "max_evaluations": 7001, "draws": 20_000}
    assert 0.8 * 7001 < run(linear.prior, linear.likelihood, **options).num_evaluations <= 7001


@pytest.mark.parametrize(
    ("chains", "draws", "shape"), [(1, 10, (1, 10)), (7, 100, (7, 15)), (600, 1200, (600, 2))]
)
def test_draws_are_shared_among_the_chains(chains, draws, shape, linear):
    result = run(linear.prior, linear.likelihood, chains=chains, draws=draws)
    assert result.draws.shape == (*shape, 50)
    assert "ESS" in result.summary()

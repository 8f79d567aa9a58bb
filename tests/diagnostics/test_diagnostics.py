import arviz
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import genpareto

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax._diagnostics import convergence
from gmis_jax._diagnostics.mixing_check import measure_mixing
from gmis_jax._moves.particles import Record
from tests.helpers import codes, run, standard_normal


def autoregressive(correlation, shape):
    return lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape), axis=1)


@pytest.mark.parametrize(
    "draws",
    [
        autoregressive(0, (4, 1000)),
        autoregressive(0.95, (4, 1001)),
        autoregressive(-0.5, (2, 500)),
        autoregressive(0.5, (32, 60)),
        autoregressive(0.7, (4, 500)).round(),
        autoregressive(0.5, (3, 300)) + np.arange(3)[:, None],
        np.exp(autoregressive(0.5, (3, 300)) * np.array([[1], [1], [4]])),
    ],
)
def test_ess_and_rhat_agree_with_arviz(draws):
    assert convergence.bulk_ess(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.01)
    assert convergence.rhat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-3)
    assert convergence.tail_ess(draws) == pytest.approx(
        float(arviz.ess(draws, method="tail")), rel=0.02
    )


def test_nested_rhat_passes_many_short_chains_but_not_stuck_or_drifting_ones():
    draws = autoregressive(0.8, (64, 300))[:, 200:]
    assert convergence.nested_rhat(draws) < 1.01 < convergence.rhat(draws)
    assert convergence.nested_rhat(draws + np.linspace(0, 2, 100)) > 1.01
    assert convergence.nested_rhat(0.1 * draws + draws[:, :1]) > 1.01


def test_a_result_converts_to_arviz(linear, linear_result):
    data = linear_result.to_arviz()
    np.testing.assert_array_equal(data.posterior["u"], linear_result.draws)
    np.testing.assert_array_equal(data.posterior["u_x"], linear.prior.points)
    np.testing.assert_array_equal(data.observed_data["y"], linear.likelihood.data)
    assert data.sample_stats["accepted"].mean() == pytest.approx(linear_result.acceptance_rate)
    np.testing.assert_allclose(arviz.ess(data)["u"], linear_result.ess(), rtol=0.01)
    np.testing.assert_allclose(arviz.rhat(data)["u"], linear_result.rhat(), rtol=0.01)


def test_autocorrelation():
    found = convergence.autocorrelation(autoregressive(0.8, (4, 20_000, 2)), 5)
    np.testing.assert_allclose(found, np.tile(0.8 ** np.arange(6)[:, None], 2), atol=0.03)


def test_the_onsager_machlup_trace():
    result = run(standard_normal(3), lambda u: -jnp.sum(u**4), draws=400)
    np.testing.assert_allclose(
        result.onsager_machlup, np.sum(result.draws**4 + result.draws**2 / 2, axis=-1), rtol=1e-5
    )


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.0])
def test_pareto_k_recovers_the_tail(shape):
    weights = genpareto(shape).rvs(100_000, random_state=0)
    assert convergence.pareto_k(np.log(weights)) == pytest.approx(
        shape, abs=4 * (1 + shape) / np.sqrt(950)
    )


def test_a_stuck_sampler_says_so():
    case = cases.deblurring()
    with pytest.warns(gm.SamplingWarning) as raised:
        result = gm.sample(case.prior, case.likelihood, method=gm.PriorIS(), progress=False)
    assert [str(warning.message) for warning in raised] == result.warnings
    assert {"low_ess", "heavy_tailed_weights", "unreliable_evidence"} <= set(codes(result))
    assert result.ess().max() < 400
    assert repr(result).startswith("WARNING")
    assert "WARNING" in result._repr_html_()


def test_chains_in_different_modes_are_reported():
    likelihood = gm.GaussianLikelihood(lambda u: u[0] ** 2, 4, 0.05)
    result = run(standard_normal(30), likelihood, method=gm.PCN(), chains=16)
    assert "high_rhat" in codes(result)


@pytest.mark.slow
def test_many_failed_solves_are_reported():
    result = run(standard_normal(3), lambda u: jnp.where(jnp.sin(1000 * u[0]) > 0, jnp.nan, 0.0))
    assert "many_failures" in codes(result)


@pytest.mark.usefixtures("outside_a_notebook")
def test_the_progress_bar(linear, capsys):
    gm.sample(linear.prior, linear.likelihood, draws=2000)
    shown = capsys.readouterr().err
    for words in ("exploring the prior", "sampling", "solves", "ESS about"):
        assert words in shown
    gm.sample(linear.prior, linear.likelihood, draws=2000, progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(("remote", "expected"), [(0, []), (3, ["uncertain_spread"])])
def test_an_sd_that_a_few_remote_draws_decide_is_reported(remote, expected):
    draws = np.random.default_rng(0).standard_normal((4, 2000, 1))
    draws[np.arange(remote), 500] = 40
    ones = np.ones(draws.shape[:2], int)
    record = Record(draws, *[None] * 3, 0 * ones, ones > 0, None, None, draws, draws[..., :0])
    assert [own.code for own in measure_mixing(record, draws[..., 0], None).warnings()] == expected


@pytest.mark.parametrize(("correlation", "passes"), [(0.7, True), (0.99, False)])
def test_a_large_target_asks_only_that_the_log_likelihood_mixes_amply(correlation, passes):
    draws, ones = np.random.default_rng(1).normal(size=(4, 5000, 1)), np.ones((4, 5000), int)
    record = Record(draws, *[None] * 3, 0 * ones, ones > 0, None, None, draws, draws[..., :0])
    # Its ESS is about 3,500 in the first case, and 100 in the second.
    mixing = measure_mixing(record, autoregressive(correlation, (4, 5000)), 10_000)
    assert (mixing.bulk_ess > 10_000, mixing.passes) == (passes, passes)


@pytest.mark.parametrize("stand_in", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_judged_as_the_largest(stand_in):
    draws = autoregressive(0.5, (4, 2000))
    draws[0] += 0.5
    spoilt, clipped = np.where(draws > 0, stand_in, draws), np.minimum(draws, 0)
    assert convergence.bulk_ess(spoilt) == convergence.bulk_ess(clipped)
    assert convergence.tail_ess(spoilt) == convergence.tail_ess(clipped)
    assert convergence.rhat(spoilt) > 1.01


def test_neither_constants_nor_gaps_hide_the_slowest_entry():
    quick, slow = autoregressive(0.0, (4, 2001)), autoregressive(0.99, (4, 2001))
    entries = [np.full_like(quick, value) for value in (0.1, np.nan, np.inf)]
    entries += [np.where(series > 0, np.nan, series) for series in (quick, slow)]
    drift = convergence.measure_drift(np.dstack(entries))
    assert drift[:3].tolist() == [0, 0, 0]
    assert 10 * drift[3] < drift[4]


def test_a_long_run_is_held_to_its_target_at_full_length():
    draws = autoregressive(0.5, (4, 20_000))[..., None]
    ones = np.ones(draws.shape[:2], int)
    record = Record(draws, *[None] * 3, 0 * ones, ones > 0, None, None, draws, draws[..., :0])
    for target in (25_000, 1e6):
        assert measure_mixing(record, draws[..., 0], target).bulk_ess == convergence.bulk_ess(draws)

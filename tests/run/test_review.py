import jax.numpy as jnp
import numpy as np
import pytest

import gmis_jax as gm
from gmis_jax._moves.transition import Steps
from gmis_jax._warmup import freeze
from tests.helpers import (
    TOLERANCE,
    assert_posterior,
    assert_same_result,
    codes,
    run,
    saved_in,
    standard_normal,
    z_score,
)
from tests.run.test_checkpoints import interrupt_often

PRIOR = standard_normal(3)


def gaussian(u):
    return -8 * ((u - 1) ** 2).sum()


@pytest.mark.parametrize("target", [60, 1000, 30_000])
def test_a_target_is_reached_and_hardly_passed(target, linear):
    result = run(linear.prior, linear.likelihood, target_ess=target)
    assert (result.complete, result.warnings) == (True, [])
    # A JAX model is solved a batch at a time.
    assert target <= result.ess().min() < 1.3 * target + 512


def test_a_black_box_pays_for_few_more_draws_than_its_target_needs():
    result = run(PRIOR, gm.BlackBox(gaussian), target_ess=100)
    assert result.ess().min() >= 100
    assert result.draws[..., 0].size < 300


@pytest.mark.slow
def test_a_slow_sampler_reaches_its_target_in_bounded_memory():
    result = run(PRIOR, gaussian, method=gm.PCN(beta=0.05), target_ess=600)
    assert result.ess().min() >= 600
    assert result.thinning > 1
    assert result.draws[..., 0].size <= 40_000
    assert z_score(result.draws, 16 / 17) < TOLERANCE


def test_a_target_beyond_the_budget_is_reported(linear):
    result = run(linear.prior, linear.likelihood, target_ess=50_000, max_evaluations=20_000)
    assert result.num_evaluations <= 20_000
    assert (result.complete, codes(result)) == (False, ["budget_ended", "low_ess"])


@pytest.mark.parametrize("target", [0, -5, np.nan, "many", [1, 2]])
def test_a_bad_target_is_refused(target):
    with pytest.raises((ValueError, TypeError), match="target_ess"):
        run(PRIOR, gaussian, target_ess=target)


def test_a_budget_may_cut_the_default_draws_short_in_silence(linear):
    default = run(linear.prior, linear.likelihood, max_evaluations=12_000)
    asked = run(linear.prior, linear.likelihood, max_evaluations=12_000, draws=20_000)
    assert (codes(default), codes(asked)) == ([], ["budget_ended"])
    assert_posterior(default, linear.answer)
    short = run(linear.prior, linear.likelihood, method=gm.Auto(exact=True), max_evaluations=600)
    assert "budget_ended" in codes(short)


def spoil_the_fit(monkeypatch, factor):
    """The frozen mixture gets this factor on every sd, and only the prior as a guard."""
    right = freeze.frozen

    def spoilt(*arguments):
        frozen = right(*arguments)
        mixture = frozen.components.select(frozen.components.modes >= 0)
        gaussians = tuple(own._replace(stds=factor * own.stds) for own in mixture.gaussians)
        return frozen._replace(components=mixture._replace(gaussians=gaussians).guarded(0, 0.005))

    monkeypatch.setattr(freeze, "frozen", spoilt)


def test_a_low_ess_draws_on_while_the_budget_lasts(monkeypatch):
    spoil_the_fit(monkeypatch, 2.2)
    result = run(PRIOR, gaussian, draws=1200, max_evaluations=100_000)
    assert (result.warnings, result.draws.shape) == ([], (4, 300, 3))
    assert result.thinning > 1
    assert z_score((result.draws - 16 / 17) ** 2, 1 / 17) < TOLERANCE


def test_a_heavy_weight_leads_to_more_adapting(monkeypatch):
    spoil_the_fit(monkeypatch, 0.4)
    result = run(PRIOR, gaussian, draws=8000)
    warm_up = result.history["evaluations"][result.history["phase"] != "sampling"]
    assert np.diff(warm_up).max() >= 8000
    assert result.warnings == []
    assert z_score((result.draws - 16 / 17) ** 2, 1 / 17) < TOLERANCE


@pytest.mark.parametrize(
    ("factor", "options"),
    [
        (2.2, {"draws": 1200, "chains": 3, "keep": lambda u: u[0]}),
        (1, {"target_ess": 3000}),
        pytest.param(0.25, {"draws": 2000}, marks=pytest.mark.slow),
    ],
)
def test_a_revised_run_resumes_to_the_same_draws(factor, options, tmp_path, monkeypatch):
    spoil_the_fit(monkeypatch, factor)
    expected = run(PRIOR, gaussian, **options)
    interrupt_often(monkeypatch)
    for _ in range(60):
        result = run(PRIOR, gaussian, checkpoint=tmp_path / "run", **options)
    assert_same_result(result, expected)


@pytest.mark.slow
def test_keep_hides_no_warning():
    likelihood = gm.GaussianLikelihood(lambda u: u[0] ** 2, 4, 1)
    options = {"method": gm.PCN(), "chains": 8, "draws": 8000}
    whole = run(standard_normal(30), likelihood, **options)
    kept = run(standard_normal(30), likelihood, keep=lambda u: u[0] ** 2, **options)
    assert kept.rhat() < whole.rhat().max()
    assert "high_rhat" in codes(kept)
    assert codes(kept) == codes(whole)


@pytest.mark.slow
def test_keep_hides_no_stuck_direction_in_a_long_field(monkeypatch):
    """The modes lie along one coefficient of many, and no jump is proposed between them."""
    right = freeze.frozen

    def without_jumps(*arguments):
        return right(*arguments)._replace(steps=Steps(0.8), is_revisable=False)

    monkeypatch.setattr(freeze, "frozen", without_jumps)
    likelihood = lambda u: -20 * (u[70] ** 2 - 2) ** 2  # noqa: E731
    result = run(standard_normal(100), likelihood, chains=8, keep=lambda u: jnp.sum(u[:2]))
    assert result.rhat() < 1.01
    assert {"low_ess", "high_rhat"} <= set(codes(result))


def test_the_weights_of_draws_that_are_thinned_out_still_count_in_the_evidence(
    tmp_path, monkeypatch
):
    spoil_the_fit(monkeypatch, 2.2)
    result = run(PRIOR, gaussian, draws=1200, max_evaluations=100_000, checkpoint=tmp_path / "run")
    saved = saved_in(tmp_path / "run")
    kept = saved["draws"]["jump_log_likelihood"] - saved["draws"]["jump_log_ratio"]
    weights = np.exp(np.append(kept, saved["chains"]["dropped"]))
    assert len(weights) == 1200 + 600 * np.log2(result.thinning) > 1200
    assert result.log_evidence == pytest.approx(np.log(weights.mean()), abs=1e-4)

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, truncnorm

import gmis_jax as gm
from benchmarks.problems import cases
from benchmarks.sections.efficiency import GOALS
from gmis_jax._warmup.audit.search import CHEAP_DRAWS
from tests.helpers import (
    BLIND,
    TOLERANCE,
    assert_near_reference,
    assert_posterior,
    both_routes,
    codes,
    force_local_moves,
    run,
    standard_normal,
    z_score,
)


@pytest.mark.parametrize(
    ("name", "method"), [("ode", gm.Auto()), ("heat", BLIND), ("heat_strong", BLIND)]
)
@pytest.mark.slow
def test_the_stored_references(name, method):
    case = cases.stored(name)
    result = run(case.prior, case.likelihood, method=method, draws=40_000)
    assert_near_reference(result, case.answer, mean=0.1, std=0.1)
    assert result.log_evidence == pytest.approx(case.answer.log_evidence, abs=0.1)
    assert result.warnings == []
    # The goals are medians over seeds, which the benchmarks measure. This guards against a fall.
    assert 1000 * result.ess().min() / result.num_evaluations > GOALS[name] / 2
    if name != "ode":
        np.testing.assert_allclose(result.branch_probabilities, case.answer.mode_weights, atol=0.03)
        np.testing.assert_allclose(
            [m.weight for m in result.modes], sorted(case.answer.mode_weights)[::-1], atol=0.03
        )


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(
            (name, gm.Auto())
            for name in ("bimodal", "three_modes", "far_mode", "deblurring_hidden")
        ),
        *((name, BLIND) for name in ("bimodal", "three_modes", "far_mode", "deblurring")),
        *(
            pytest.param(name, BLIND, marks=pytest.mark.slow)
            for name in ("funnel", "ridge", "poisson")
        ),
    ],
)
def test_problems_with_exact_answers(name, method):
    case = cases.CASES[name]()
    result = run(case.prior, case.likelihood, method=method, draws=40_000)
    assert_posterior(result, case.answer)
    # No mixture follows a curved tail to its end, so now and then a run rightly reports one.
    expected = {"heavy_tailed_weights"} if name in ("funnel", "ridge") else set()
    assert set(codes(result)) <= expected


def test_modes_far_apart(precision):
    case = cases.bimodal(amplitude=2)
    assert_posterior(run(case.prior, case.likelihood), case.answer)


@pytest.mark.parametrize(("name", "method"), [("bimodal", BLIND), ("funnel", gm.Auto())])
@pytest.mark.slow
def test_local_moves_are_right_too(name, method, monkeypatch):
    force_local_moves(monkeypatch)
    case = cases.CASES[name]()
    result = run(case.prior, case.likelihood, method=method)
    assert result.pareto_k is None
    assert result.onsager_machlup.shape == (32, 625)
    assert_posterior(result, case.answer)


@pytest.mark.slow
def test_a_budget_is_shared_fairly_by_branches_that_move_locally(monkeypatch):
    force_local_moves(monkeypatch)
    likelihood = gm.MixtureLikelihood([lambda u: -50 * jnp.sum((u - 1) ** 2)] * 3, [1, 1, 1])
    result = run(standard_normal(3), likelihood, method=BLIND, max_evaluations=100_000)
    assert result.num_evaluations <= 100_000
    assert result.warnings == []
    assert z_score(result.draws, 100 / 101) < TOLERANCE


@both_routes
def test_a_rare_constraint(method):
    result = run(standard_normal(3), lambda u: jnp.where(u[0] > 2, 0.0, -jnp.inf), method=method)
    assert abs(result.log_evidence - norm.logsf(2)) < TOLERANCE * result.log_evidence_error
    assert z_score(result.draws[..., 0], truncnorm(2, np.inf).mean()) < TOLERANCE
    assert (result.num_failed, result.warnings) == (0, [])


@both_routes
def test_a_squared_observation_has_two_modes(method):
    result = run(
        standard_normal(3), gm.GaussianLikelihood(lambda u: u[0] ** 2, 4, 0.05), method=method
    )
    assert z_score(result.draws[..., 0] > 0, 0.5) < TOLERANCE
    assert sorted(round(mode.mean[0], 1) for mode in result.modes) == [-2, 2]


@both_routes
@pytest.mark.slow
def test_sixteen_modes(method):
    result = run(standard_normal(10), lambda u: -20 * jnp.sum((u[:4] ** 2 - 2) ** 2), method=method)
    assert len(result.modes) == 16
    assert z_score(result.sample_stats["mode"][..., None] == np.arange(16), 1 / 16) < TOLERANCE


def test_a_constant_gives_the_prior_after_a_short_warm_up():
    result = run(standard_normal(3), lambda u: 3.0)
    assert_posterior(result, cases.Answer(np.zeros(3), np.ones(3), 3.0))
    assert result.num_evaluations < 22_500 + CHEAP_DRAWS
    assert result.warnings == []


def test_a_huge_offset_warns_only_in_float32(precision):
    result = run(standard_normal(3), lambda u: -1e8 - 8 * jnp.sum((u - 1) ** 2))
    assert any("float64" in warning for warning in result.warnings) == (precision == "float32")


@pytest.mark.slow
def test_a_tiny_budget_gives_a_warning_and_no_nan():
    result = run(standard_normal(64), lambda u: -8 * jnp.sum((u - 1) ** 2), max_evaluations=300)
    assert result.num_evaluations <= 300
    assert "tempering_unfinished" in codes(result)
    for value in (
        result.draws,
        result.mean(),
        result.std(),
        result.log_evidence,
        result.log_evidence_error,
    ):
        assert np.isfinite(value).all()


@both_routes
@pytest.mark.slow
def test_very_informative_data(method, float64):
    case = cases.linear(noise=1e-6)
    assert_posterior(run(case.prior, case.likelihood, method=method), case.answer)


def test_a_branch_that_always_fails_is_named():
    likelihood = gm.MixtureLikelihood([lambda u: jnp.nan, lambda u: -jnp.sum(u**2)], [1, 1])
    result = run(standard_normal(3), likelihood)
    assert result.branch_probabilities.tolist() == [0, 1]
    assert "Every solve of branch 0 failed" in result.warnings[0]
    assert_posterior(
        result, cases.Answer(np.zeros(3), np.full(3, 3**-0.5), np.log(0.5) - 1.5 * np.log(3))
    )


@pytest.mark.parametrize(
    "method",
    [gm.Auto, lambda proposal: gm.MixtureIS(adapt_draws=0, informed_modes=40, proposal=proposal)],
)
@pytest.mark.slow
def test_a_proposal_starts_a_run_on_a_finer_mesh(method):
    coarse, fine = cases.bimodal(2, n=50), cases.bimodal(2, n=301)
    first = run(coarse.prior, coarse.likelihood, draws=2000)
    second = run(fine.prior, fine.likelihood, method=method(proposal=first.proposal), draws=10_000)
    assert_posterior(second, fine.answer)
    assert second.acceptance_rate > 0.7
    assert "tempering" not in second.history["phase"]


def test_a_good_proposal_is_not_made_worse():
    case = cases.bimodal(2, n=50)
    first = run(case.prior, case.likelihood, draws=10_000)
    again = run(case.prior, case.likelihood, method=gm.Auto(first.proposal), draws=10_000, seed=1)
    accepted = np.asarray(again.sample_stats["accepted"])
    # The error of a difference is √2 times that of one rate.
    assert z_score(accepted, first.acceptance_rate) < np.sqrt(2) * TOLERANCE


def test_a_proposal_for_other_data_is_adapted():
    before, after = cases.bimodal(1, n=50), cases.bimodal(2, n=50)
    first = run(before.prior, before.likelihood, draws=2000)
    second = run(after.prior, after.likelihood, method=gm.Auto(first.proposal))
    assert "adapting" in second.history["phase"]
    assert_posterior(second, after.answer)


def test_a_proposal_of_another_problem_is_refused(linear_result):
    with pytest.raises(ValueError, match="cannot be matched"):
        run(standard_normal(3), jnp.sum, method=gm.Auto(linear_result.proposal))

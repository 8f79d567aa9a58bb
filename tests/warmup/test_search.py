import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, truncnorm

import gmis_jax as gm
from benchmarks.problems import cases
from benchmarks.problems.random_problems import random_problem
from benchmarks.sections.reliability import judged
from gmis_jax._mixture.subspace import CHUNK, extended
from gmis_jax._warmup.audit import missing_peaks
from gmis_jax._warmup.mixture_fit import Fit
from tests.helpers import (
    BLIND,
    TOLERANCE,
    assert_posterior,
    both_routes,
    codes,
    force_local_moves,
    run,
    standard_normal,
    z_score,
)


def stated_limit(result):
    found = re.search(
        r"a basin with over ([\d.]+)% of the prior would have been found", str(result)
    )
    return float(found[1]) / 100


def warm_up_of(result):
    return result.history["evaluations"][result.history["phase"] != "sampling"].max()


@both_routes
@pytest.mark.parametrize("name", ["late_mode", "hidden_mode"])
def test_a_mode_that_tempering_passes_by_is_found(name, method, seed):
    case = cases.CASES[name]()
    result = run(case.prior, case.likelihood, method=method, draws=8000, seed=seed)
    assert_posterior(result, case.answer)
    assert result.warnings == []
    # Without derivatives a run may have to walk, at up to 100 solves for a draw.
    assert result.num_evaluations < (800_000 if method is BLIND else 150_000)


@pytest.mark.slow
def test_a_black_box_is_searched_too():
    problem = random_problem(45)
    assert (problem.traits["black_box"], problem.traits["modes"]) == (True, 4)
    assert judged(problem, run(problem.prior, problem.likelihood, draws=8000))["is_right"]


def test_a_run_with_no_search_says_so(linear):
    for options in (
        {"method": gm.PriorIS()},
        {"method": gm.Auto(exact=True), "max_evaluations": 500},
    ):
        result = run(linear.prior, linear.likelihood, draws=400, **options)
        assert "other modes may exist unseen" in result.summary()


def test_a_peak_that_the_fit_keeps_losing_is_reported(monkeypatch):
    right = Fit.protecting

    def without_the_narrow_mode(fit, components, temperature):
        kept = components.select(np.array([own.mean[0] >= 0 for own in components.gaussians]))
        return right(fit, kept._replace(modes=0 * kept.modes), temperature)

    monkeypatch.setattr(Fit, "protecting", without_the_narrow_mode)
    case = cases.late_mode()
    assert "unfitted_peak" in codes(run(case.prior, case.likelihood, draws=2000))


def products(data):
    return gm.GaussianLikelihood(lambda u: jnp.append(u[0] * u, u[0]), data, 0.05)


@both_routes
def test_a_proposal_reused_on_other_data_is_only_a_head_start(method, seed):
    prior = standard_normal(3)
    first = run(prior, products([1, 1, 1, 1]), method=method, draws=2000)
    assert len(first.modes) == 1
    reuse = gm.Auto(first.proposal, method.derivatives)
    second = run(prior, products([1, 1, 1, np.nan]), method=reuse, draws=4000, seed=seed)
    assert z_score(second.draws[..., 0] > 0, 0.5) < TOLERANCE


def test_the_search_is_not_repeated_on_the_same_problem(tmp_path):
    case = cases.late_mode()
    first = run(case.prior, case.likelihood, draws=2000)
    first.save(tmp_path / "first.nc")
    method = gm.Auto(gm.load(tmp_path / "first.nc").proposal)
    again = run(case.prior, case.likelihood, method=method, draws=4000, seed=1)
    assert_posterior(again, case.answer)
    assert warm_up_of(again) < warm_up_of(first) / 3
    # The problem was compared at fewer draws than were searched.
    assert stated_limit(first) < stated_limit(again) < 0.01


@pytest.mark.slow
def test_modes_with_bounds_are_fitted_and_do_not_shrink_the_leap():
    def log_likelihood(u):
        first = jnp.where(u[0] > 1.03, -50 * jnp.sum((u - jnp.eye(24)[0]) ** 2), -jnp.inf)
        return jnp.logaddexp(first, first_mirrored(u))

    def first_mirrored(u):
        return jnp.where(u[0] < -1.03, -50 * jnp.sum((u + jnp.eye(24)[0]) ** 2), -jnp.inf)

    result = run(standard_normal(24), log_likelihood, draws=4000)
    lowest = (1.03 - 100 / 101) * 101**0.5
    expected = truncnorm(lowest, np.inf, 100 / 101, 101**-0.5).mean()
    assert z_score(np.abs(result.draws[..., 0]), expected) < TOLERANCE
    assert z_score(result.draws[..., 0] > 0, 0.5) < TOLERANCE
    assert result.num_evaluations < 400_000


@pytest.mark.slow
def test_a_plain_function_of_many_directions_is_climbed_by_differences():
    case = cases.CASES["deblurring_hidden"]()
    result = run(case.prior, case.likelihood, method=BLIND, draws=4000)
    assert_posterior(result, case.answer)
    assert result.acceptance_rate > 0.7


def test_a_climb_that_is_stopped_on_a_steep_slope_rules_nothing_out():
    def log_likelihood(u):
        shelf = -30 + 200 * (u[1] - jax.lax.stop_gradient(u[1]))
        return jnp.where(u[0] > 1.3, shelf, -50 * u @ u)

    result = run(standard_normal(3), log_likelihood, draws=2000)
    assert result._smallest_basin > norm.sf(1.3)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "expected"), [(0.1, []), (0.085, ["more_modes_likely"])])
def test_unequal_basins_among_many_directions_warn_and_mirror_images_do_not(width, expected):
    def log_likelihood(u):
        pairs = ((1, 0.1), (-1, width))
        terms = [
            jax.scipy.stats.norm.logpdf(u, sign * jnp.eye(24)[0], sd).sum() for sign, sd in pairs
        ]
        return jnp.logaddexp(*terms)

    result = run(standard_normal(24), log_likelihood, draws=4000)
    assert (len(result.modes), codes(result)) == (2, expected)


def test_the_search_may_enlarge_the_subspace_after_chains_have_run(monkeypatch):
    added, sizes, tried = missing_peaks.added, [], []

    def in_a_larger_subspace(state, context):
        if state.population and not sizes:
            basis = state.fit.basis
            vectors = np.random.default_rng(0).standard_normal((CHUNK, basis.shape[1]), basis.dtype)
            before, state = state, state.in_basis(extended(basis, vectors))
            sizes.extend([len(basis), len(state.fit.basis)])
            tried.extend(s.solves.chain_proposals[-1][0] @ s.fit.basis for s in (before, state))
        return added(state, context)

    force_local_moves(monkeypatch)
    monkeypatch.setattr(missing_peaks, "added", in_a_larger_subspace)
    likelihood = gm.GaussianLikelihood(lambda u: u[:2], [1.0, -1.0], noise_std=0.5)
    result = run(standard_normal(400), likelihood, draws=2000)
    assert sizes[0] < sizes[1]
    np.testing.assert_allclose(*tried, atol=1e-4)
    assert abs(z_score(result.draws[..., 0], 0.8)) < TOLERANCE
    assert abs(z_score((result.draws[..., 1] + 0.8) ** 2, 0.2)) < TOLERANCE

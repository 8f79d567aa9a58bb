"""The checks that need many seeds: make bench-seeds. The tests run some of them on the first."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.problems import cases
from gmis_jax._warmup.audit import search as mode_search
from tests.diagnostics import test_modes as modes
from tests.helpers import both_routes, codes, run, set_options, standard_normal
from tests.run import test_review as review
from tests.warmup import test_search as search
from tests.warmup import test_tails as tails
from tests.warmup.test_search import stated_limit


@both_routes
@pytest.mark.parametrize("name", ["late_mode", "hidden_mode"])
def test_a_mode_that_tempering_passes_by_is_found_in_every_seed(name, method):
    for seed in range(8):
        search.test_a_mode_that_tempering_passes_by_is_found(name, method, seed)


@both_routes
def test_a_reused_proposal_hides_a_mode_in_no_seed(method):
    for seed in range(6):
        search.test_a_proposal_reused_on_other_data_is_only_a_head_start(method, seed)


@both_routes
@pytest.mark.parametrize("log_likelihood", [modes.double_wells, modes.beaded_ring])
def test_bridged_modes_are_listed_apart_in_every_seed(log_likelihood, method):
    for seed in range(3):
        modes.test_modes_joined_by_thin_bridges_are_listed_apart(log_likelihood, method, seed)


@both_routes
def test_a_plateau_is_lost_in_no_seed(method):
    for seed in range(2):
        tails.test_a_plateau_among_many_directions_is_not_lost_in_silence(method, seed)


@both_routes
def test_the_stated_limit_holds_where_no_draw_gives_itself_away(method):
    """Every draw is far above the known mode's prediction, so only optimising tells the basins."""

    def log_likelihood(u, edge):
        centre = jnp.where(u[0] > edge[0], edge[0] + 1, 0) * jnp.eye(3)[0]
        squares = jnp.sum((u[:3] - centre) ** 2)
        return -30 * jnp.log1p(squares / 0.3) + jnp.sum(centre**2) / 2

    def with_basin(share, seed):
        edge = np.array([norm.isf(share)])
        likelihood = lambda u: log_likelihood(u, edge)  # noqa: E731
        return run(standard_normal(8), likelihood, method=method, draws=2000, seed=seed)

    limit = stated_limit(with_basin(1e-12, 0))
    # At 95% each, more than three misses in twelve would happen once in 450.
    assert sum(len(with_basin(limit, seed).modes) == 2 for seed in range(12)) >= 9


def test_a_mode_that_only_one_search_finds_is_sought_further_or_reported(monkeypatch):
    case = cases.late_mode()

    def results():
        return [run(case.prior, case.likelihood, draws=2000, seed=seed) for seed in range(12)]

    # With so few draws, the narrow mode's basin often has one in only one part.
    monkeypatch.setattr(mode_search, "CHEAP_DRAWS", 0)
    patient = results()
    monkeypatch.setattr(mode_search, "_MOST_DRAWS", 0)
    pairs = [pair for pair in zip(results(), patient, strict=True) if pair[0].warnings]
    assert pairs
    for hasty, longer in pairs:
        assert (codes(hasty), codes(longer)) == (["searches_disagree"], [])
        assert longer.num_evaluations > hasty.num_evaluations


def test_the_evidence_error_is_honest():
    case = cases.poisson()
    results = [run(case.prior, case.likelihood, draws=2000, seed=seed) for seed in range(12)]
    scores = [(r.log_evidence - case.answer.log_evidence) / r.log_evidence_error for r in results]
    # The central 99.9% of the root mean square of twelve standard normals.
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.7


def test_the_weight_error_is_honest():
    case = cases.late_mode()
    scores = []
    for seed in range(12):
        modes = run(case.prior, case.likelihood, draws=2000, seed=seed).modes
        scores.append((modes[0].weight - 0.5) / modes[0].weight_error)
    # The central 99.9% of the root mean square of twelve standard normals.
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.7


def test_mending_brings_each_run_closer_and_leaves_little_bias(monkeypatch):
    """Only the runs that meet a heavy weight are mended, so the others' error stays in the mean."""
    # At this width, most runs meet one, but not all.
    review.spoil_the_fit(monkeypatch, 0.7)

    def errors_of_the_sd():
        results = [run(review.PRIOR, review.gaussian, draws=8000, seed=n) for n in range(100)]
        return np.array([own.std().mean() * 17**0.5 - 1 for own in results])

    mended = errors_of_the_sd()
    set_options(monkeypatch, mending=False)
    plain = errors_of_the_sd()
    assert 0 < np.mean(mended != plain) < 1
    assert np.mean(mended**2) < np.mean(plain**2)
    assert abs(mended.mean()) < mended.std()

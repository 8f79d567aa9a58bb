"""A warm-up that was cut short says so, and goes on. One that is handed a fit keeps all of it."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import gmis_jax as gm
from tests.helpers import BLIND, TOLERANCE, codes, run, saved_in, standard_normal, z_score
from tests.run.test_review import gaussian, spoil_the_fit

PRIOR = standard_normal(3)


def two_roots(u):
    return -0.5 * ((u[0] + u[0] ** 2 - 1) / 0.02) ** 2


def test_a_search_that_was_cut_short_warns_and_goes_on(tmp_path, seed):
    options = {"checkpoint": tmp_path / "run", "seed": seed}
    short = run(PRIOR, two_roots, max_evaluations=1000, target_ess=100, **options)
    assert any(code.endswith("_unfinished") for code in codes(short))
    again = run(PRIOR, two_roots, max_evaluations=1000, target_ess=100, **options)
    np.testing.assert_array_equal(again.draws, short.draws)

    longer = run(PRIOR, two_roots, max_evaluations=100_000, target_ess=2000, **options)
    grid = np.linspace(-3, 3, 60_001)
    left = softmax(two_roots(grid[None]) - grid**2 / 2) @ (grid < 0)
    assert (longer.warnings, len(longer.modes)) == ([], 2)
    assert ["too small" in own.summary() for own in (short, longer)] == [True, False]
    assert z_score(longer.draws[..., 0] < 0, left) < TOLERANCE


def test_tempering_goes_on_from_where_the_budget_ended_it(tmp_path):
    def sharp(u):
        return -5000 * jnp.sum((u - 1) ** 2)

    options = {"method": BLIND, "checkpoint": tmp_path / "run"}
    short = run(PRIOR, sharp, max_evaluations=600, **options)
    assert "tempering_unfinished" in codes(short)
    reached = saved_in(tmp_path / "run")["fits"]["0"]["temperature"]
    longer = run(PRIOR, sharp, max_evaluations=12_000, **options)
    history = longer.history
    is_later = (history["evaluations"] > short.num_evaluations) & (history["phase"] == "tempering")
    assert history["temperature"][is_later][0] == reached > 0
    assert longer.warnings == []
    assert z_score((longer.draws - 10_000 / 10_001) ** 2, 1 / 10_001) < TOLERANCE


def test_a_reused_proposal_keeps_the_components_that_mending_added(monkeypatch):
    def added_means(result):
        mixture = result.proposal._components
        fitted = [own.mean for own in mixture.select(mixture.modes >= 0).gaussians]
        means = np.array([own.mean for own in mixture.gaussians])
        gaps = np.linalg.norm(means[:, None] - [*fitted, np.zeros(3)], axis=2).min(axis=1)
        return means[gaps > 0.1]

    with monkeypatch.context() as patch:
        spoil_the_fit(patch, 0.4)
        first = run(PRIOR, gaussian, draws=8000)
    second = run(PRIOR, gaussian, method=gm.Auto(first.proposal), draws=8000)
    before, after = added_means(first), added_means(second)
    assert len(before) > 1
    assert np.linalg.norm(before[:, None] - after, axis=2).min(axis=1).max() < 1e-3
    assert z_score((second.draws - 16 / 17) ** 2, 1 / 17) < TOLERANCE


def test_a_small_target_gets_a_short_warm_up(linear):
    brief, usual = (run(linear.prior, linear.likelihood, target_ess=n) for n in (400, 2000))
    spent = [
        own.history["evaluations"][own.history["phase"] != "sampling"].max()
        for own in (brief, usual)
    ]
    assert spent[0] < spent[1] / 2
    assert brief.warnings == []
    assert z_score(brief.draws, linear.answer.mean) < TOLERANCE


@pytest.mark.slow
def test_too_many_informed_directions_are_refused_at_once():
    likelihood = gm.GaussianLikelihood(lambda u: u, np.ones(20_000), 0.3)
    with pytest.raises(ValueError, match=r"about (19,\d00|20,\d00) directions.*coarser mesh"):
        run(standard_normal(20_000), likelihood, draws=400, batch_size=64)

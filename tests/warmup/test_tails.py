import types

import numpy as np
import pytest
from scipy.special import softmax

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax._diagnostics.mixing_check import measure_mixing
from gmis_jax._mixture.watched import Tails
from gmis_jax._moves.particles import Record
from gmis_jax._warmup.audit import tails
from tests.helpers import (
    TOLERANCE,
    assert_same_result,
    both_routes,
    codes,
    run,
    saved_in,
    standard_normal,
    z_score,
)

NOISE = cases.PLATEAU_NOISE
# Of u₀. A plateau with under 1% of the posterior holds most of the variance.
GRID, LOG_DENSITIES = cases.plateau_marginal()
WEIGHTS = softmax(LOG_DENSITIES)
MEAN = WEIGHTS @ GRID
VARIANCE = WEIGHTS @ (GRID - MEAN) ** 2


def plateau(dimension):
    case = cases.plateau(dimension)
    return case.prior, case.likelihood


@both_routes
def test_a_plateau_is_weighed_drawn_from_and_saved(method, tmp_path):
    options = {"method": method, "draws": 20_000, "checkpoint": tmp_path / "run"}
    result = run(*plateau(4), **options)
    tails = Tails(**saved_in(tmp_path / "run")["kernel"]["tails"])
    assert tails.directions[0, 0] < -0.9
    exact = WEIGHTS @ ((GRID + tails.centres[0]) ** 2 * (tails.edges[0] < -GRID))
    assert exact > VARIANCE / 2
    assert 0.5 < tails.moments[0] / exact < 1.5
    assert z_score((result.draws[..., 0] - MEAN) ** 2, VARIANCE) < TOLERANCE
    assert result.warnings == []
    assert_same_result(run(*plateau(4), **options), result)


@both_routes
def test_a_gaussian_has_no_tail(method, tmp_path):
    likelihood = gm.GaussianLikelihood(lambda u: u, np.zeros(4), NOISE)
    run(standard_normal(4), likelihood, method=method, draws=400, checkpoint=tmp_path / "run")
    assert "tails" not in saved_in(tmp_path / "run")["kernel"]


@pytest.mark.parametrize(("moment", "expected"), [(0.05, []), (0.5, ["uncertain_spread"])])
def test_a_known_tail_that_the_draws_lack_is_reported(moment, expected):
    draws = np.random.default_rng(0).standard_normal((4, 2000, 1))
    ones = np.ones(draws.shape[:2], int)
    record = Record(draws, *[None] * 3, 0 * ones, ones > 0, None, None, draws, draws[..., :0])
    tails = Tails(np.ones((1, 1)), np.zeros(1), np.array([3.5]), np.array([moment]))
    mixing = measure_mixing(record, draws[..., 0], None, tails)
    assert [own.code for own in mixing.warnings()] == expected


@pytest.mark.slow
@both_routes
def test_a_plateau_among_many_directions_is_not_lost_in_silence(method, seed):
    result = run(*plateau(30), method=method, draws=8000, max_evaluations=200_000, seed=seed)
    is_right = abs(result.std()[0] / np.sqrt(VARIANCE) - 1) < 0.15
    # A run that always warned would fail the next test, and the first in this file.
    assert is_right or "uncertain_spread" in codes(result)
    assert z_score(result.draws[..., 1:] ** 2, NOISE**2 / (1 + NOISE**2)) < TOLERANCE


@both_routes
@pytest.mark.slow
def test_a_gaussian_of_as_many_directions_gives_no_warning(method):
    likelihood = gm.GaussianLikelihood(lambda u: u, np.zeros(30), NOISE)
    assert run(standard_normal(30), likelihood, method=method, draws=8000).warnings == []


@pytest.mark.slow
def test_a_gaussian_of_hundreds_of_directions_has_no_tail(tmp_path):
    likelihood = gm.GaussianLikelihood(lambda u: u, np.random.default_rng(0).normal(size=500), 0.3)
    result = run(standard_normal(500), likelihood, draws=4000, checkpoint=tmp_path / "run")
    assert result.warnings == []
    assert "tails" not in saved_in(tmp_path / "run")["kernel"]


def test_states_far_below_the_posterior_give_a_tail_no_more_density_than_the_bulk(monkeypatch):
    """Float32 can leave chains there, and any shift then gains more than a float can hold."""
    log_densities, seen = tails._log_densities, []

    def from_far_below(line, stops, state, context):
        typical = state.typical._replace(branches=state.typical.branches - 1e4)
        sunk = types.SimpleNamespace(typical=typical, fit=state.fit, branch=state.branch)
        seen.append(log_densities(line, stops, sunk, context))
        return seen[-1]

    monkeypatch.setattr(tails, "_log_densities", from_far_below)
    result = run(*plateau(4), draws=400, max_evaluations=40_000)
    assert np.concatenate(seen).max() < 0
    assert np.isfinite(result.draws).all()

"""`max_seconds`, on a clock that only the model's solves move."""

import types

import numpy as np
import pytest

import gmis_jax as gm
from benchmarks.problems import cases
from gmis_jax._base import clock, hardware
from gmis_jax._emulator import timetable
from gmis_jax._run import driver, store
from gmis_jax._run.drawing import Drawer
from gmis_jax._solves import outside
from tests.helpers import TOLERANCE, codes, moments_z_score, run, standard_normal, z_score

PRIOR, MATRIX, DATA = standard_normal(3), np.array([[1, 0.5, 0], [0, 1, -1]]), np.array([1, 0.5])
ANSWER = cases.linear_answer(np.eye(3), MATRIX, DATA, 0.1)


@pytest.fixture
def watch(monkeypatch):
    """`watch.costing(f, cost)` is f as a black box whose solve number n takes cost(n) seconds."""
    watch = types.SimpleNamespace(seconds=0.0, solves=0)

    def costing(function, cost=lambda _: 1.0):
        def model(u):
            watch.seconds, watch.solves = watch.seconds + cost(watch.solves), watch.solves + 1
            return function(u)

        return gm.BlackBox(model)

    watch.costing, watch.monotonic = costing, lambda: watch.seconds
    for module in (clock, outside, timetable):
        monkeypatch.setattr(module, "time", watch)
    return watch


def likelihood_of(watch, *cost):
    return gm.GaussianLikelihood(watch.costing(lambda u: MATRIX @ u, *cost), DATA, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("seconds", "is_exact"), [(200, False), (12_000, True)])
def test_the_run_plans_for_the_solves_that_fit(seconds, is_exact, watch):
    result = run(PRIOR, likelihood_of(watch), max_seconds=seconds)
    assert 0.8 * seconds < watch.seconds <= seconds
    assert (codes(result), result.approximation_error is None) == ([], is_exact)
    assert result.num_evaluations == watch.solves
    assert moments_z_score(result, ANSWER) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [300, 12_000])
def test_solves_that_slow_down_still_end_in_time_with_draws(seconds, watch):
    result = run(PRIOR, likelihood_of(watch, lambda n: 1 + 4 * n / seconds), max_seconds=seconds)
    assert watch.seconds <= seconds
    assert moments_z_score(result, ANSWER) < TOLERANCE


@pytest.mark.slow
def test_a_chain_of_short_jobs_gets_on_by_its_checkpoint(watch, tmp_path):
    model, results = watch.costing(lambda u: -500 * np.sum((u - 1) ** 2)), []
    while len(results) < 20 and (not results or results[-1].warnings):
        started = watch.seconds
        options = {"checkpoint": tmp_path / "run", "max_seconds": 2000, "draws": 2000}
        results.append(run(PRIOR, model, **options))
        assert watch.seconds - started <= 2000
    assert (codes(results[0])[0], codes(results[-1])) == ("time_ended", [])
    assert z_score(results[-1].draws, 1000 / 1001) < TOLERANCE


def test_a_limit_that_pays_for_nothing_says_so(watch):
    result = run(PRIOR, likelihood_of(watch), max_seconds=1.5)
    assert (codes(result), result.draws.size, watch.solves) == (["time_ended"], 0, 1)


def test_ample_time_changes_nothing_but_the_count(linear, linear_result):
    result = run(linear.prior, linear.likelihood, draws=4000, max_seconds=1e9)
    np.testing.assert_array_equal(result.draws, linear_result.draws)
    # The pace is timed on two or three batches.
    timed = result.num_evaluations - linear_result.num_evaluations
    assert timed / hardware.usual_batch() in (2, 3)


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "an hour"])
def test_a_bad_limit_is_refused(seconds):
    with pytest.raises((TypeError, ValueError), match="max_seconds"):
        run(PRIOR, lambda u: 0.0, max_seconds=seconds)


def test_time_is_kept_for_a_result_that_takes_as_long_as_its_draws(linear, watch, monkeypatch):
    """Each solve and each draw of a result takes one tick of the clock."""
    advance, assemble = Drawer.advance, driver.assemble

    def draw_slowly(drawer, drawn, evaluations):
        advanced = advance(drawer, drawn, min(evaluations, 2048))
        watch.seconds += advanced.tried - drawn.tried if advanced else 0
        return advanced

    def assemble_slowly(draws, *rest):
        watch.seconds += draws.accepted.size
        return assemble(draws, *rest)

    monkeypatch.setattr(Drawer, "advance", draw_slowly)
    monkeypatch.setattr(driver, "assemble", assemble_slowly)
    result = run(linear.prior, linear.likelihood, target_ess=1e12, max_seconds=100_000)
    assert 70_000 < watch.seconds <= 100_000
    assert codes(result)[0] == "time_ended"


def test_draws_that_only_time_limits_end_before_the_memory_does(linear, watch, monkeypatch):
    monkeypatch.setattr(store, "available_memory", lambda: 2**24)
    result = run(linear.prior, linear.likelihood, target_ess=1e15, max_seconds=1e4)
    assert (codes(result)[0], result.complete) == ("memory_ended", False)
    assert 0 < result.draws.nbytes < 2**24

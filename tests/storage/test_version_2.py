"""The files that the second release saved. They are never written again."""

import functools
import shutil

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.special import softmax

import gmis_jax as gm
from benchmarks.sections.priors import mesh_precision
from gmis_jax._priors import dissection, factors, grid, ranking
from gmis_jax._priors.unknowns import Unknowns
from tests.fixtures import write as fixtures
from tests.helpers import (
    LEAST_ESS,
    TOLERANCE,
    assert_same_result,
    covariance_of,
    run,
    saved_in,
    z_score,
)

V2 = fixtures.FOLDER / "v2"


def as_saved(name):
    """A checkpoint's own arrays, with no migration."""
    with np.load(V2 / f"{name}.checkpoint") as arrays:
        return dict(arrays)


def resumed(name, folder, draws=4000):
    stop, path = fixtures.CHECKPOINTS[name], shutil.copy(V2 / f"{name}.checkpoint", folder / "run")
    return run(*stop.problem(), **stop.options, checkpoint=path, draws=draws)


@functools.cache
def hierarchical_means():
    """By importance sampling from the prior, far more precise than the runs that it judges."""
    generator, count = np.random.default_rng(0), 400_000
    length, variance, noise = generator.lognormal(0, [0.3, 0.3, 0.5], (count, 3)).T
    length, noise, gain = length / 2, noise / 2, generator.random(count)
    points, field = np.linspace(0, 1, 6) ** 1.2, generator.standard_normal((6, count))
    for i, gap in enumerate(np.diff(points)):
        correlation = np.exp(-gap / length)
        field[i + 1] = correlation * field[i] + np.sqrt(1 - correlation**2) * field[i + 1]
    predictions = field[[0, 1, 3, 4]] * np.sqrt(variance) + gain
    weights = softmax(stats.norm.logpdf(predictions.T, [0.9, 0.4, 1.3, 0.2], noise[:, None]).sum(1))
    named = {"k/m.length": length, "k/m.variance": variance, "wells.noise_std": noise, "gain": gain}
    return {name: weights @ values for name, values in named.items()}


def assert_right(name, result):
    assert result.complete
    problem = fixtures.CHECKPOINTS[name].problem
    if problem is fixtures.hierarchical:
        series = result.hyperparameters | {"gain": result.draws["gain"]}
        for own, mean in hierarchical_means().items():
            assert z_score(series[own], mean) < TOLERANCE
    elif problem is fixtures.two_branches:
        # Each branch pins one square, so the share of the first follows from their evidences.
        line = np.linspace(-4, 4, 8001)
        first, second = (stats.norm.pdf(line) @ stats.norm.pdf(line**2, y, 0.1) for y in (2, 1))
        assert result.branch_probabilities[0] == pytest.approx(first / (first + second), abs=0.04)
    else:
        assert z_score(np.abs(result.draws[..., 0]), fixtures.MEAN_MAGNITUDE) < TOLERANCE
        if result.method != "PCN":
            assert result.ess().min() > LEAST_ESS
            assert z_score(result.draws[..., 0] > 0, 0.5) < TOLERANCE


@pytest.mark.parametrize("name", fixtures.RESULTS)
def test_a_result_opens_whole_and_can_be_saved_again(name, tmp_path):
    result = gm.load(V2 / f"{name}.nc")
    lines = result.summary().splitlines()
    # A line may gain a remark, but keeps every figure.
    for then in (V2 / f"{name}.txt").read_text().splitlines():
        assert any(now.startswith(then) for now in lines), then
    parts = result.draws.values() if isinstance(result.draws, dict) else [result.draws]
    flat = np.dstack([part.reshape(*part.shape[:2], -1) for part in parts])
    np.testing.assert_array_equal(flat, as_saved(name)["draws/fields"])
    result.save(tmp_path / "again.nc")
    assert_same_result(gm.load(tmp_path / "again.nc"), result)
    old, new = (xr.load_datatree(path) for path in (V2 / f"{name}.nc", tmp_path / "again.nc"))
    for group in old.children:
        xr.testing.assert_equal(new[group].to_dataset(), old[group].to_dataset())


@pytest.mark.parametrize("exact", [True, False])
def test_exact_draws_go_on_whatever_the_new_option_says(exact, tmp_path):
    path = shutil.copy(V2 / "sampling.checkpoint", tmp_path / "run")
    result = run(*fixtures.problem(), method=gm.Auto(exact=exact), checkpoint=path, draws=400)
    assert (result.complete, result.approximation_error) == (True, None)


@pytest.mark.parametrize("name", fixtures.FROZEN)
def test_a_frozen_run_keeps_every_draw_and_its_kernel(name, tmp_path):
    old, kept = as_saved(name), resumed(name, tmp_path, draws=400)
    assert kept.num_evaluations == old["counts/evaluations"]
    np.testing.assert_array_equal(kept.sample_stats["accepted"], old["draws/accepted"])

    assert_right(name, resumed(name, tmp_path, draws=2000))
    new = saved_in(tmp_path / "run")
    # Slow chains are thinned as they go on.
    step = new["kernel"]["thinning"] // old["kernel/thinning"]
    earlier = old["draws/fields"][:, step - 1 :: step]
    np.testing.assert_array_equal(new["draws"]["fields"][:, : earlier.shape[1]], earlier)
    np.testing.assert_array_equal(new["kernel"]["mixture"]["stds"], old["kernel/mixture/stds"])
    if name == "hyperparameters":
        weights = new["kernel"]["surrogate"]["weights2"]
        np.testing.assert_array_equal(weights, old["kernel/surrogate/weights2"])
    if name == "hamiltonian":
        assert new["kernel"]["steps"]["uses_gradient"]


@pytest.mark.slow
@pytest.mark.parametrize("name", fixtures.IN_WARM_UP)
def test_a_warm_up_goes_on_from_where_it_was(name, tmp_path):
    old, result = as_saved(name), resumed(name, tmp_path)
    assert_right(name, result)
    earlier = old["history/evaluations"][~np.isnan(old["history/acceptance"])]
    np.testing.assert_array_equal(result.history["evaluations"][: len(earlier)], earlier)
    assert result.history["evaluations"][len(earlier)] >= old["counts/evaluations"]
    temperatures = [old[own] for own in old if own.startswith("fits/") and "temperature" in own]
    assert result.history["temperature"][len(earlier) :].min() >= min(temperatures, default=0)


@pytest.mark.slow
def test_a_sparse_prior_is_ranked_as_it_was(monkeypatch):
    """That ranking magnifies each processor's own rounding, so no file can stand for it."""
    assert saved_in(V2 / "sampling.checkpoint")["run"]["prior_version"] == 2
    monkeypatch.setattr(factors, "_DENSE_PRECISION", 0)
    precision = mesh_precision(17, 2)
    prior = gm.GaussianPrior.from_precision(precision).transform(lambda u: u)
    (then,) = Unknowns(prior, version=2).priors
    _, expected = ranking.ranked(dissection.factorised(precision), np.ones(289), on_device=True)
    np.testing.assert_array_equal(then.base._map.reflectors, expected.reflectors)
    assert not np.allclose(prior.base._map.reflectors, expected.reflectors, atol=0.01)
    np.testing.assert_allclose(covariance_of(then.base), covariance_of(prior.base), atol=1e-4)


@pytest.mark.parametrize(
    ("side", "coefficients", "value"), [(8, 400, 0.1423), (40, 14400, -0.5861)]
)
def test_a_grid_keeps_the_single_period_that_its_checkpoint_was_made_with(
    side, coefficients, value
):
    """The expected figures are those of the release that wrote version 2. It left the order of
    equal eigenvalues to each processor's rounding, so those get equal coefficients here."""
    kernel, axes = gm.kernels.Matern(2.5, 0.3), (np.linspace(0, 1, side),) * 2
    prior = gm.GaussianPrior.on_grid(kernel, axes)
    (then,) = Unknowns(prior, version=2).priors
    assert len(prior.eigenvalues) < len(then.eigenvalues) == coefficients
    assert then.field(np.cos(np.log(then.eigenvalues)))[3, 5] == pytest.approx(value, abs=1e-3)
    variances = grid._embed(kernel, axes, paddings=(1, 1.25, 1.5, 2))
    order = np.argsort(then._map.coefficient_of_frequency, axis=None)
    np.testing.assert_array_equal(order, np.argsort(-variances, axis=None, kind="stable"))

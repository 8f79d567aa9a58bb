"""The files that releases saved, from the second on. They are never written again."""

import functools
import shutil

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.special import softmax

import gmis_jax as gm
from tests.fixtures import write as fixtures
from tests.helpers import (
    LEAST_ESS,
    TOLERANCE,
    assert_same_result,
    codes,
    run,
    saved_in,
    z_score,
)

V3 = fixtures.FOLDER / "v3"


@pytest.fixture(params=["v2", "v3"])
def release(request):
    return fixtures.FOLDER / request.param


def short_name(path):
    return f"{path.parent.name}-{path.stem}"


def as_saved(release, name):
    """A checkpoint's own arrays, with no migration."""
    with np.load(release / f"{name}.checkpoint") as arrays:
        return dict(arrays)


def resumed(release, name, folder, draws=4000):
    stop, path = (
        fixtures.CHECKPOINTS[name],
        shutil.copy(release / f"{name}.checkpoint", folder / "run"),
    )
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


@pytest.mark.parametrize("path", sorted(fixtures.FOLDER.glob("v[2-9]/*.nc")), ids=short_name)
def test_a_result_opens_whole_and_can_be_saved_again(path, tmp_path):
    release, name, result = path.parent, path.stem, gm.load(path)
    lines = result.summary().splitlines()
    # A line may gain a remark, but keeps every figure.
    for then in (release / f"{name}.txt").read_text().splitlines():
        assert any(now.startswith(then) for now in lines), then
    parts = result.draws.values() if isinstance(result.draws, dict) else [result.draws]
    flat = np.dstack([part.reshape(*part.shape[:2], -1) for part in parts])
    if name in fixtures.FROZEN:
        np.testing.assert_array_equal(flat, as_saved(release, name)["draws/fields"])
    result.save(tmp_path / "again.nc")
    assert_same_result(gm.load(tmp_path / "again.nc"), result)
    old, new = map(xr.load_datatree, (path, tmp_path / "again.nc"))
    for group in old.children:
        xr.testing.assert_equal(new[group].to_dataset(), old[group].to_dataset())


@pytest.mark.parametrize("exact", [True, False])
def test_exact_draws_go_on_whatever_the_new_option_says(release, exact, tmp_path):
    path = shutil.copy(release / "sampling.checkpoint", tmp_path / "run")
    result = run(*fixtures.problem(), method=gm.Auto(exact=exact), checkpoint=path, draws=400)
    assert (result.complete, result.approximation_error) == (True, None)


@pytest.mark.parametrize("name", fixtures.FROZEN)
def test_a_frozen_run_keeps_every_draw_and_its_kernel(release, name, tmp_path):
    old, kept = as_saved(release, name), resumed(release, name, tmp_path, draws=400)
    assert kept.num_evaluations == old["counts/evaluations"]
    np.testing.assert_array_equal(kept.sample_stats["accepted"], old["draws/accepted"])

    assert_right(name, resumed(release, name, tmp_path, draws=2000))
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
def test_a_warm_up_goes_on_from_where_it_was(release, name, tmp_path):
    old, result = as_saved(release, name), resumed(release, name, tmp_path)
    assert_right(name, result)
    earlier = old["history/evaluations"][~np.isnan(old["history/acceptance"])]
    np.testing.assert_array_equal(result.history["evaluations"][: len(earlier)], earlier)
    assert result.history["evaluations"][len(earlier)] >= old["counts/evaluations"]
    temperatures = [old[own] for own in old if own.startswith("fits/") and "temperature" in own]
    assert result.history["temperature"][len(earlier) :].min() >= min(temperatures, default=0)


def assert_fits_its_readings(result, data=(0.8, -0.3)):
    """The prior is far wider than the noise, so each reading is all but its datum ± 0.1."""
    fields = result.draws.reshape(-1, result.draws.shape[-1])
    readings = np.array([fixtures.bent(field)[0] for field in fields])
    np.testing.assert_allclose(readings.mean(axis=0), data, atol=0.05)
    np.testing.assert_allclose(readings.std(axis=0), 0.1, rtol=0.2)
    totals = np.arcsinh(readings).sum(axis=1)
    assert np.std(result.extras["total"].ravel() - totals) < 0.2 * totals.std()


@pytest.mark.slow
@pytest.mark.parametrize("name", fixtures.EMULATING | fixtures.EMULATED)
def test_an_emulator_keeps_every_solve_and_goes_on(name, tmp_path):
    old, result = as_saved(V3, name), resumed(V3, name, tmp_path, draws=2000)
    assert (result.complete, result.num_evaluations, codes(result)) == (True, 96, [])
    assert_fits_its_readings(result)
    features = saved_in(tmp_path / "run")["emulator"]["features"]
    np.testing.assert_array_equal(features[: len(old["emulator/rounds"])], old["emulator/features"])


@pytest.mark.slow
def test_exact_draws_go_on_after_an_emulator(tmp_path):
    result = resumed(V3, "after_emulator", tmp_path, draws=2000)
    assert (result.complete, result.approximation_error, codes(result)) == (True, None, [])
    assert_fits_its_readings(result)


@pytest.mark.slow
def test_an_archive_serves_a_new_run(tmp_path):
    path = shutil.copy(V3 / "archive.solves", tmp_path)
    problem = fixtures.few_cells(archive=path)
    result = run(*problem, max_evaluations=48, draws=2000, checkpoint=tmp_path / "run")
    assert saved_in(tmp_path / "run")["emulator"]["inherited"] == 60
    assert_fits_its_readings(result)


def test_an_older_checkpoint_is_kept_beside_the_new_one(release, tmp_path):
    resumed(release, "sampling", tmp_path, draws=2000)
    old = (release / "sampling.checkpoint").read_bytes()
    assert (tmp_path / f"run.{release.name}").read_bytes() == old != (tmp_path / "run").read_bytes()


def test_an_older_surveys_folder_knows_another_model_even_if_it_jitters(tmp_path, monkeypatch):
    bent, generator = fixtures.bent, np.random.default_rng(0)
    monkeypatch.setattr(fixtures, "bent", lambda u: bent(2 * u + 1e-6 * generator.normal()))
    with pytest.raises(ValueError, match="whose model differed"):
        fixtures.surveyed(shutil.copytree(V3 / "survey", tmp_path / "survey"))


def test_a_surveys_folder_gives_its_results_back(tmp_path):
    survey = fixtures.surveyed(shutil.copytree(V3 / "survey", tmp_path / "survey"))
    assert list(survey) == ["north", "south/2"]
    for result, path in zip(survey.values(), sorted(V3.glob("survey/*.nc")), strict=True):
        np.testing.assert_array_equal(result.draws, xr.load_dataset(path, group="posterior")["u"])

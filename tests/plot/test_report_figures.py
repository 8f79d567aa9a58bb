"""What a colleague with only the saved file can draw."""

import dataclasses

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmis_jax as gm
from gmis_jax._base.coordinates import read_points
from tests.helpers import run, standard_normal
from tests.plot.test_plots import close_figures  # noqa: F401

TIMES = pd.Index(np.arange(6.0), name="time (h)")


def decay(u):
    return u["dose"] * jnp.exp(-u["rate"] * np.arange(6.0)) + u["base"]


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    prior = {"dose": stats.norm(2, 0.5), "rate": stats.norm(0.3, 0.1), "base": stats.norm()}
    data = pd.Series([2.5, 2, np.nan, 1.3, 1.1, 0.9], TIMES, name="level (m)")
    likelihood = gm.GaussianLikelihood(
        lambda u: (decay(u), {"half-life": 0.693 / u["rate"]}), data, stats.lognorm(0.3, scale=0.1)
    )
    path = tmp_path_factory.mktemp("saved") / "result.nc"
    run(prior, likelihood, draws=800).save(path)
    return gm.load(path)


def test_the_predictions_are_those_of_the_draws(loaded):
    expected = np.array(decay({name: own[..., None] for name, own in loaded.draws.items()}))
    expected[..., 2] = np.nan
    np.testing.assert_allclose(loaded.predictions, expected, atol=1e-5)


def test_each_data_set_has_its_predictions_whatever_its_noise():
    parts = {
        "counts": gm.PoissonLikelihood(lambda u: jnp.exp(u[:2]), [0, 3]),
        "heads": gm.GaussianLikelihood(lambda u: u[1:], [1, 0], noise_cov=[[1, 0.5], [0.5, 1]]),
    }
    result = run(standard_normal(3), gm.JointLikelihood(parts), draws=400)
    np.testing.assert_allclose(result.predictions["counts"], np.exp(result.draws[..., :2]), 1e-5)
    np.testing.assert_allclose(result.predictions["heads"], result.draws[..., 1:], atol=1e-5)
    assert run(standard_normal(3), lambda u: u[0], draws=400).predictions is None


def test_the_overview_shows_each_number_the_data_and_the_forecast_by_name(loaded):
    axes = gm.plot.overview(loaded).axes
    names = ["dose", "rate", "base", "noise_std", "time (h)", "half-life"]
    assert ([ax.get_xlabel() for ax in axes], axes[4].get_ylabel()) == (names, "level (m)")


def test_pairs_put_each_number_against_each_other(loaded):
    assert len(gm.plot.pairs(loaded).axes) == 5 * 6 / 2
    _, ax, _ = gm.plot.pairs(loaded, ["rate", "half-life"]).axes
    x, y = ax.collections[0].get_offsets().T
    np.testing.assert_allclose(x * y, 0.693, 1e-5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("rate", "half-life")
    with pytest.raises(ValueError, match=r"among \['dose'"):
        gm.plot.pairs(loaded, ["speed"])


def test_a_field_has_no_pairs_until_points_are_named(linear_result):
    with pytest.raises(ValueError, match=r"names=\['u\[0\]', 'u\[5\]'\]"):
        gm.plot.pairs(linear_result)
    assert len(gm.plot.pairs(linear_result, ["u[0]", "u[5]"]).axes) == 3


def test_no_plot_solves_the_model():
    calls = []
    model = gm.BlackBox(lambda u: calls.append(1) or u[:2])
    result = run(standard_normal(3), gm.GaussianLikelihood(model, [1, 0], 1), draws=400)
    gm.plot.overview(result), gm.plot.predictions(result)
    assert len(calls) == result.num_evaluations


@pytest.fixture
def on_points(linear_result):
    def result_on(points):
        mean, mesh = points[:, 0], read_points(pd.DataFrame(points, columns=["east", "north"]))
        parts = {"_mean": mean, "_std": mean + 1, "draws": mean + np.zeros((4, 1000, 1))}
        return dataclasses.replace(linear_result, _meshes=(mesh,), **parts)

    return result_on


def area_of(ax):
    corners = np.array([path.vertices[:3] for path in ax.collections[0].get_paths()])
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


def test_a_map_fills_the_meshs_outline_and_neither_its_bays_nor_gaps_by_chance(on_points):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 2, 21)] * 2), axis=-1).reshape(-1, 2)
    ax = gm.plot.mean_map(on_points(grid[grid.min(axis=1) < 1.01]))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("east", "north")
    # The L has an area of 3, and its convex hull 3.5.
    assert 2.999 < area_of(ax) < 3.05
    assert area_of(gm.plot.mean_map(on_points(np.random.default_rng(0).random((2000, 2))))) > 0.97


def test_a_user_can_give_the_cells(on_points):
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0.5]])
    result = on_points(points)
    assert area_of(gm.plot.mean_map(result, cells=[[0, 1, 2], [1, 4, 2]])) == 1
    assert area_of(gm.plot.std_map(result, cells=[[0, 1, 2, 3], [1, 4, 2]])) == 1.5
    squares = points[:, None] + 0.2 * points[:4]
    (polygons,) = gm.plot.overview(result, cells=squares).axes[0].collections
    np.testing.assert_array_equal(polygons.get_array(), result.mean())
    with pytest.raises(ValueError, match="counted from 0"):
        gm.plot.mean_map(result, cells=[[1, 2, 5]])


def test_a_long_section_gets_rows_of_its_own(on_points):
    figure = gm.plot.overview(on_points(np.random.default_rng(0).random((300, 2)) * [5, 1]))
    figure.draw_without_rendering()
    assert figure.axes[0].get_position().width > 0.6
    plt.close(figure)

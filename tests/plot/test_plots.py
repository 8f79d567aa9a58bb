import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmis_jax as gm
from gmis_jax._cli import main
from tests.helpers import run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "name", sorted(set(gm.plot.__all__) - {"overview", "pairs", "section", "mean_map", "std_map"})
)
def test_each_plot_draws_on_the_given_axes_and_labels_them(name, linear_result):
    _, ax = plt.subplots()
    assert getattr(gm.plot, name)(linear_result, ax) is ax
    assert ax.lines
    assert ax.get_xlabel()
    assert ax.get_ylabel()


@pytest.mark.parametrize(
    "name", ["posterior", "trace", "autocorrelation", "ess", "acceptance", "temperature"]
)
def test_results_are_compared_on_one_axis(name, linear_result):
    ax = getattr(gm.plot, name)({"first": linear_result, "second": linear_result})
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "second"]


def test_unsorted_points_are_drawn_in_order():
    points = np.array([0.5, 0.0, 1.0, 0.2])
    prior = gm.GaussianPrior.from_kernel(gm.kernels.Exponential(1), points, mean=10 * points)
    result = run(prior, gm.GaussianLikelihood(gm.BlackBox(lambda u: u[:2]), [5, 0], 1), draws=400)
    mean, truth = gm.plot.posterior(result, truth=points).lines
    np.testing.assert_array_equal(truth.get_xydata().T, [np.sort(points)] * 2)
    np.testing.assert_array_equal(mean.get_ydata(), result.mean()[np.argsort(points)])
    for likelihood in (None, result._likelihood):
        line = gm.plot.predictions(result, count=1, likelihood=likelihood).lines[0]
        np.testing.assert_allclose(line.get_ydata(), result.draws[0, 0, :2], atol=1e-6)


@pytest.mark.parametrize("keep", [None, lambda u: u["field"][0]])
def test_maps_put_the_first_axis_across(keep):
    field = gm.GaussianPrior.on_grid(
        gm.kernels.Exponential(0.3), (np.linspace(0, 2, 5), np.linspace(0, 1, 3))
    )
    result = run(
        {"k": gm.GaussianPrior.independent(0, 1), "field": field},
        lambda u: u["k"],
        draws=400,
        keep=keep,
    )
    np.testing.assert_array_equal(
        gm.plot.mean_map(result).collections[0].get_array(), result.mean()["field"].T
    )
    np.testing.assert_array_equal(
        gm.plot.std_map(result).collections[0].get_array(), result.std()["field"].T
    )
    assert len(gm.plot.overview(result).axes) >= 8
    assert gm.plot.posterior(result, name="k").get_ylabel() == "k"


def test_plots_say_what_they_need(linear_result):
    with pytest.raises(ValueError, match="2-D field"):
        gm.plot.mean_map(linear_result)
    with pytest.raises(ValueError, match="`likelihood`"):
        gm.plot.predictions(dataclasses.replace(linear_result, _likelihood=None, _replicas=dict))
    with pytest.raises(TypeError, match="must be a Result"):
        gm.plot.trace(linear_result.draws)


@pytest.mark.parametrize(
    ("method", "shown"),
    [("auto", "Auto"), ("gaussian", "MixtureIS"), ("pcn", "PCN"), ("prior", "PriorIS")],
)
def test_the_command_prints_a_summary_and_writes_a_figure(
    method, shown, tmp_path, capsys, monkeypatch
):
    results, sample = [], gm.sample

    def recorded(*arguments, **options):
        results.append(sample(*arguments, **options))
        return results[-1]

    monkeypatch.setattr(gm, "sample", recorded)
    options = ["--method", method, "--mesh", "20", "--draws", "400", "--out", str(tmp_path / "new")]
    assert main(["run", "bimodal", *options]) == 0
    assert shown in capsys.readouterr().out
    figure = plt.gcf()
    height, width, _ = plt.imread(tmp_path / "new" / "bimodal.png").shape
    np.testing.assert_allclose([width, height], 110 * figure.get_size_inches(), atol=1)
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    np.testing.assert_allclose(lines["posterior mean"], results[0].mean())
    assert all(ax.has_data() for ax in figure.axes if ax.axison)


def test_the_command_explains_a_bad_argument(capsys):
    with pytest.raises(SystemExit):
        main(["run", "ode", "--mesh", "1"])
    assert "--mesh must be at least 2" in capsys.readouterr().err

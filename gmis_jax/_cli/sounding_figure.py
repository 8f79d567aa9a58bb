"""What the command shows of a sounding: the earth, and its fit to the data."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import gmis_jax as gm

from ..problems._sounding import observations

_MAX_DRAWS = 2000
_BAND = (0.05, 0.5, 0.95)
_BAND_STYLE: dict[str, Any] = {"color": "C0", "alpha": 0.25, "lw": 0, "label": "90% credible band"}


def predictions_of(problem: gm.problems.Problem, result: gm.Result) -> np.ndarray:
    """Return the predictions of evenly spaced draws, (draw, observation)."""
    assert isinstance(problem.likelihood, gm.GaussianLikelihood)
    fields = result.draws.reshape(-1, len(problem.points))
    some = fields[:: -(-len(fields) // _MAX_DRAWS)]
    return np.asarray(jax.vmap(problem.likelihood.forward)(some), float)


def rms_misfit(readings: np.ndarray, predictions: np.ndarray) -> float:
    """Return the rms, over draws and data, of the residuals in units of their errors."""
    _, data, errors = observations(readings)
    return float(np.sqrt(np.mean(((predictions - data) / errors) ** 2)))


def sounding_figure(
    problem: gm.problems.Problem, result: gm.Result, readings: np.ndarray, predictions: np.ndarray
) -> Figure:
    figure, axes = plt.subplot_mosaic(
        [["earth", "resistivity"], ["earth", "phase"]], figsize=(11, 7), layout="constrained"
    )
    _draw_earth(axes["earth"], 10**problem.points, result.draws)
    _draw_fit(axes["resistivity"], axes["phase"], readings, predictions)
    title = f"{result.method}: rms misfit {rms_misfit(readings, predictions):.2f}"
    figure.suptitle(title + (", with warnings: read the summary" if result.warnings else ""))
    return figure


def _draw_earth(ax: Axes, bases: np.ndarray, draws: np.ndarray) -> None:
    # A log axis has no surface, so the first layer is drawn from half its depth.
    edges = np.concatenate([bases[:1] / 2, bases])
    depths = np.repeat(edges, 2)[1:-1]
    quantiles = np.quantile(draws.reshape(-1, len(bases)), _BAND, axis=0)
    low, median, high = np.repeat(10**quantiles, 2, axis=1)
    ax.fill_betweenx(depths, low, high, **_BAND_STYLE)
    ax.plot(median, depths, color="C0", label="posterior median")
    ax.set(xscale="log", yscale="log", ylim=(edges[-1], edges[0]))
    ax.set(xlabel="resistivity (Ω m)", ylabel="depth (m)")
    ax.grid(alpha=0.3)
    ax.legend()


def _draw_fit(upper: Axes, lower: Axes, readings: np.ndarray, predictions: np.ndarray) -> None:
    frequencies, data, errors = observations(readings)
    observed = np.stack([data - errors, data, data + errors]).reshape(3, 2, -1)
    predicted = np.quantile(predictions, _BAND, axis=0).reshape(3, 2, -1)
    panels = [(upper, np.exp, "apparent resistivity (Ω m)"), (lower, np.degrees, "phase (degrees)")]
    for part, (ax, in_units, label) in enumerate(panels):
        low, median, high = in_units(predicted[:, part])
        ax.fill_between(frequencies, low, high, **_BAND_STYLE)
        ax.plot(frequencies, median, color="C0", label="median prediction")
        low, value, high = in_units(observed[:, part])
        bars = [value - low, high - value]
        ax.errorbar(frequencies, value, bars, fmt="k.", lw=0.7, label="data, with floored errors")
        ax.set(xscale="log", xlabel="frequency (Hz)", ylabel=label)
        # Lower frequencies see deeper.
        ax.invert_xaxis()
        ax.grid(alpha=0.3)
    upper.set_yscale("log")
    upper.legend()

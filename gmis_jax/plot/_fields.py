"""Plots of the unknown itself."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from .._base.checks import one_or_each, whole_number
from .._base.conversion import real_array
from .._base.units import magnitudes
from .._results.result import Result
from ._common import (
    Results,
    checked,
    colour,
    finish,
    labelled,
    new_or,
    part_of,
    spread_rows,
    stored_part,
)
from ._numbers import histogram


def posterior(
    result: Results,
    ax: Axes | None = None,
    *,
    truth: Any = None,
    level: float = 0.9,
    name: str | None = None,
) -> Axes:
    """Plot the posterior mean and the pointwise credible band.

    After `keep`, the band is a normal one.

    Args:
        result: A result, or a list or dict of results to compare.
        ax: The axes to draw on. By default, those of a new figure.
        truth: The true values to draw beside them, or a dict of those by name.
        level: The probability within the band, between 0 and 1.
        name: What to plot; by default, the largest unknown. A hyperparameter, or an extra that is
            one number, gives its histogram.

    Returns:
        The axes.
    """
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.9, but got {level}.")
    results, ax = labelled(result), new_or(ax)
    first = results[0][1]
    if name in first.hyperparameters or (name in first.extras and first.extras[name].ndim == 2):
        return _histograms(results, ax, str(name), truth)
    tails = np.array([1 - level, 1 + level]) / 2
    for label, one, run_colour in results:
        part = part_of(one, name)
        x, order, xlabel = part.line()
        mean = part.mean.ravel()[order]
        if part.draws is None:
            band = mean + np.outer(ndtri(tails), part.std.ravel()[order])
        else:
            some = part.draws[spread_rows(one, 10_000)]
            band = np.quantile(some.reshape(len(some), -1)[:, order], tails, axis=0)
        band_label = "" if label else f"{level:.0%} credible band"
        if xlabel == "index" and len(x) <= 40:
            ax.vlines(x, band[0], band[1], color=run_colour, alpha=0.4, lw=4, label=band_label)
            ax.plot(x, mean, "o", color=run_colour, label=label or "posterior mean")
        else:
            ax.fill_between(
                x, band[0], band[1], color=run_colour, alpha=0.2, lw=0, label=band_label
            )
            ax.plot(x, mean, color=run_colour, label=label or "posterior mean")
    if truth is not None:
        values = true_values(truth, part.name)
        values = (
            one_or_each("truth", values, (len(x),), "point")
            if values.size != len(x)
            else values.ravel()
        )
        ax.plot(x, values[order], "k--" if len(x) > 1 else "kx", lw=1.2, label="truth")
    return finish(ax, xlabel, part.name)


def true_values(truth: Any, name: str) -> np.ndarray:
    """Return the truth as plain numbers, since a result has no unit to convert to."""
    return real_array("truth", magnitudes(truth[name] if isinstance(truth, dict) else truth))


def _histograms(results: list[tuple[str, Result, str]], ax: Axes, name: str, truth: Any) -> Axes:
    for label, one, run_colour in results:
        values = stored_part(one, name)[1]
        entries = values.reshape(one.onsager_machlup.size, -1).T
        for number, entry in enumerate(entries):
            entry_label = f"{label} {number}".strip() if len(entries) > 1 else label or None
            histogram(ax, entry, color=run_colour if label else colour(number), label=entry_label)
    if truth is not None:
        for value in true_values(truth, name).flat:
            ax.axvline(value, color="k", ls="--", lw=1.2)
    return finish(ax, name, "posterior density")


def draws(
    result: Result, ax: Axes | None = None, *, count: int = 100, name: str | None = None
) -> Axes:
    """Plot evenly spaced draws, coloured by their mode.

    Args:
        result: A result.
        ax: The axes to draw on. By default, those of a new figure.
        count: The most draws to show.
        name: An entry of `draws`, a hyperparameter or an extra. By default, the largest entry.

    Returns:
        The axes.
    """
    part, values = stored_part(checked(result), name)
    rows, ax = spread_rows(result, whole_number("count", count)), new_or(ax)
    x, order, xlabel = part.line()
    lines, modes = (
        values[rows].reshape(len(rows[0]), -1)[:, order],
        result.sample_stats["mode"][rows],
    )
    for mode in np.unique(modes):
        ax.plot(
            x,
            lines[modes == mode].T,
            "-" if len(x) > 1 else ".",
            color=colour(mode),
            alpha=0.3,
            lw=0.7,
        )
        label = f"mode {mode}: weight {result.modes[mode].weight:.2f}"
        ax.plot([], [], color=colour(mode), label=label if len(result.modes) > 1 else "draws")
    return finish(ax, xlabel, part.name)


def mean_map(
    result: Result, ax: Axes | None = None, *, name: str | None = None, cells: Any = None
) -> Axes:
    """Plot the posterior mean of a 2-D field.

    Args:
        result: A result.
        ax: The axes to draw on. By default, those of a new figure.
        name: An unknown, a hyperparameter or an extra. By default, the largest unknown.
        cells: Your own mesh: the numbers of each cell's corners among the points, as (cell,
            corner); or a polygon (corner, 2) for each value; or a matplotlib `Triangulation`. By
            default, scattered points are joined into triangles within their outline.

    Returns:
        The axes.
    """
    part = part_of(checked(result), name)
    return part.show(new_or(ax, part.aspect), part.mean, f"mean of {part.name}", "viridis", cells)


def std_map(
    result: Result, ax: Axes | None = None, *, name: str | None = None, cells: Any = None
) -> Axes:
    """Plot the posterior standard deviation of a 2-D field.

    Args:
        result: A result.
        ax: The axes to draw on. By default, those of a new figure.
        name: An unknown, a hyperparameter or an extra. By default, the largest unknown.
        cells: Your own mesh, as for `mean_map`.

    Returns:
        The axes.
    """
    part = part_of(checked(result), name)
    return part.show(new_or(ax, part.aspect), part.std, f"sd of {part.name}", "cividis", cells)

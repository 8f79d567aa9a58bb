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


def posterior(
    result: Results,
    ax: Axes | None = None,
    *,
    truth: Any = None,
    level: float = 0.9,
    name: str | None = None,
) -> Axes:
    """The mean and the pointwise credible band. After `keep`, the band is a normal one.

    A hyperparameter's `name` gives its histogram.
    """
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.9, but got {level}.")
    results, ax = labelled(result), new_or(ax)
    if name in results[0][1].hyperparameters:
        return _histograms(results, ax, str(name), truth)
    tails = np.array([1 - level, 1 + level]) / 2
    for label, one, own_colour in results:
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
            ax.vlines(x, band[0], band[1], color=own_colour, alpha=0.4, lw=4, label=band_label)
            ax.plot(x, mean, "o", color=own_colour, label=label or "posterior mean")
        else:
            ax.fill_between(
                x, band[0], band[1], color=own_colour, alpha=0.2, lw=0, label=band_label
            )
            ax.plot(x, mean, color=own_colour, label=label or "posterior mean")
    if truth is not None:
        values = _true_values(truth, part.name)
        values = (
            one_or_each("truth", values, (len(x),), "point")
            if values.size != len(x)
            else values.ravel()
        )
        ax.plot(x, values[order], "k--" if len(x) > 1 else "kx", lw=1.2, label="truth")
    return finish(ax, xlabel, part.name)


def _true_values(truth: Any, name: str) -> np.ndarray:
    """A result has no unit to convert to."""
    return real_array("truth", magnitudes(truth[name] if isinstance(truth, dict) else truth))


def _histograms(results: list[tuple[str, Result, str]], ax: Axes, name: str, truth: Any) -> Axes:
    for label, one, own_colour in results:
        values = stored_part(one, name)[1]
        entries = values.reshape(one.onsager_machlup.size, -1).T
        for number, entry in enumerate(entries):
            ax.hist(
                entry,
                bins=50,
                range=(np.quantile(entry, 0.001), np.quantile(entry, 0.999)),
                density=True,
                alpha=0.5,
                color=own_colour if label else colour(number),
                label=f"{label} {number}".strip() if len(entries) > 1 else label or None,
            )
    if truth is not None:
        for value in _true_values(truth, name).flat:
            ax.axvline(value, color="k", ls="--", lw=1.2)
    return finish(ax, name, "posterior density")


def draws(
    result: Result, ax: Axes | None = None, *, count: int = 100, name: str | None = None
) -> Axes:
    """Some draws, coloured by their mode."""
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
        ax.plot(
            [], [], color=colour(mode), label=f"mode {mode}: weight {result.modes[mode].weight:.2f}"
        )
    return finish(ax, xlabel, part.name)


def mean_map(result: Result, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """The posterior mean of a 2-D field."""
    part = part_of(checked(result), name)
    return part.show(new_or(ax), part.mean, f"posterior mean of {part.name}", "viridis")


def std_map(result: Result, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """The posterior standard deviation of a 2-D field."""
    part = part_of(checked(result), name)
    return part.show(new_or(ax), part.std, f"posterior sd of {part.name}", "cividis")

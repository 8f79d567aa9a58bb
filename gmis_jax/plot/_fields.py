"""Plots of the unknown itself, and of what it predicts."""

import operator
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from .._base.checks import one_or_each, real_array, whole_number
from .._base.weights import usable
from .._likelihoods.branches import Branch, branches_of
from .._likelihoods.values import LogLikelihood
from .._models.external_model import ExternalModel
from .._results.result import Result, each_part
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
    """The mean and the pointwise credible band. After `keep`, the band is a normal one."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.9, but got {level}.")
    results, ax = labelled(result), new_or(ax)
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
        values = real_array("truth", truth[part.name] if isinstance(truth, dict) else truth)
        values = (
            one_or_each("truth", values, (len(x),), "point")
            if values.size != len(x)
            else values.ravel()
        )
        ax.plot(x, values[order], "k--" if len(x) > 1 else "kx", lw=1.2, label="truth")
    return finish(ax, xlabel, part.name)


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


def predictions(
    result: Result,
    ax: Axes | None = None,
    *,
    x: Any = None,
    count: int = 50,
    likelihood: LogLikelihood | None = None,
) -> Axes:
    """The predictions of `count` draws against the data, at positions `x`.

    The model is solved for each. With several branches, each draw shows its likeliest one.
    A loaded result has no model, so it needs `likelihood`.
    """
    likelihood = likelihood or checked(result)._likelihood
    if likelihood is None:
        raise ValueError("A saved result does not hold its model. Pass it as `likelihood`.")
    branches = branches_of(likelihood)
    misfits = [branch.misfit for branch in branches if branch.misfit is not None]
    if len(misfits) < len(branches):
        raise TypeError(
            "`likelihood` must be a GaussianLikelihood or a mixture of them, to have predictions."
        )
    if checked(result)._is_reduced:
        raise ValueError("Predictions need whole fields, but `keep` dropped them. Run without it.")
    rows = spread_rows(result, whole_number("count", count))
    fields = each_part(lambda part: part[rows], result.draws)
    predicted = [
        _solve(branch, fields, len(rows[0]), m.data.size)
        for branch, m in zip(branches, misfits, strict=True)
    ]
    odds = [
        usable(np.asarray(jax.vmap(misfit)(values)[0])) + np.log(branch.weight + 1e-300)
        for branch, misfit, values in zip(branches, misfits, predicted, strict=True)
    ]
    likeliest, ax = np.argmax(odds, axis=0), new_or(ax)
    for number, (misfit, values) in enumerate(zip(misfits, predicted, strict=True)):
        size = misfit.data.size
        at = (
            np.arange(size)
            if x is None
            else one_or_each("x", real_array("x", x), (size,), "observation")
        )
        order = np.argsort(at)
        if (likeliest == number).any():
            ax.plot(
                at[order],
                values[likeliest == number][:, order].T,
                color=colour(number),
                alpha=0.3,
                lw=0.7,
            )
            ax.plot(
                [],
                [],
                color=colour(number),
                label=f"branch {number}" if len(branches) > 1 else "predictions",
            )
        data = np.where(misfit.observed, misfit.data.ravel(), np.nan)
        ax.plot(at, data, "k.", zorder=3, label=None if number else "data")
    return finish(ax, "observation" if x is None else "position", "observed value")


def _solve(branch: Branch, fields: Any, count: int, size: int) -> np.ndarray:
    if not isinstance(branch.model, ExternalModel):
        return np.asarray(
            jax.jit(jax.vmap(lambda u: jax.numpy.ravel(jax.numpy.asarray(branch.model(u)))))(fields)
        )
    precise = each_part(lambda part: part.astype(float), fields)
    inputs = [each_part(operator.itemgetter(i), precise) for i in range(count)]
    with branch.model._open() as solve:
        outcomes = solve(inputs)
    return np.array([np.full(size, np.nan if isinstance(o, str) else o.ravel()) for o in outcomes])

"""Plots of how the sampler ran."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from .._results.result import Result
from ._common import Results, checked, colour, finish, labelled, new_or, stored_part

_TRACE_POINTS = 1000


def trace(result: Results, ax: Axes | None = None) -> Axes:
    """Plot the Onsager–Machlup functional along up to four chains.

    Args:
        result: A result, or a list or dict of results, each of which shows its first chain.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    results, ax = labelled(result), new_or(ax)
    for label, one, run_colour in results:
        values = one.onsager_machlup
        steps = np.arange(0, values.shape[1], max(1, values.shape[1] // _TRACE_POINTS))
        for number, chain in enumerate(values[: 1 if label else 4]):
            ax.plot(
                steps,
                chain[steps],
                color=run_colour if label else colour(number),
                lw=0.6,
                alpha=0.7,
                label=label or None,
            )
    return finish(ax, "draw", "Onsager–Machlup functional")


def autocorrelation(result: Results, ax: Axes | None = None, *, max_lag: int = 50) -> Axes:
    """Plot the autocorrelation of the Onsager–Machlup functional.

    Args:
        result: A result, or a list or dict of results to compare.
        ax: The axes to draw on. By default, those of a new figure.
        max_lag: The largest lag, in draws.

    Returns:
        The axes.
    """
    results, ax = labelled(result), new_or(ax)
    ax.axhline(0, color="0.8", lw=0.8)
    for label, one, run_colour in results:
        ax.plot(
            one.autocorrelation(max_lag, of=one.onsager_machlup),
            color=run_colour,
            label=label or None,
        )
    return finish(ax, "lag", "autocorrelation")


def ess(result: Results, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """Plot the bulk effective sample size at each point. One 2-D field gives a map.

    Args:
        result: A result, or a list or dict of results to compare.
        ax: The axes to draw on. By default, those of a new figure.
        name: An entry of `draws`, a hyperparameter or an extra. By default, the largest entry.

    Returns:
        The axes.
    """
    results, ax = labelled(result), new_or(ax)
    for label, one, run_colour in results:
        part, values = stored_part(one, name)
        sizes = one._bulk_ess(values)
        if part.is_map and not label:
            return part.show(ax, sizes, "bulk ESS", "viridis")
        x, order, xlabel = part.line()
        ax.plot(
            x,
            sizes.ravel()[order],
            "-" if len(x) > 20 else "o",
            color=run_colour,
            label=label or None,
        )
    if len(results) > 1:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return finish(ax, xlabel, "bulk ESS")


def acceptance(result: Results, ax: Axes | None = None) -> Axes:
    """Plot the acceptance rate through the run. A dotted line marks the end of warm-up.

    Args:
        result: A result, or a list or dict of results to compare.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = _history(result, "acceptance", ax, warm_up_only=False)
    ax.set_ylim(-0.02, 1.02)
    return finish(ax, "evaluations", "acceptance rate")


def temperature(result: Results, ax: Axes | None = None) -> Axes:
    """Plot the power of the likelihood through warm-up. It rises anew for each branch.

    Args:
        result: A result, or a list or dict of results to compare.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = _history(result, "temperature", ax, warm_up_only=True)
    ax.set_yscale("log", nonpositive="mask")
    return finish(ax, "evaluations", "temperature λ")


def _history(result: Results, quantity: str, ax: Axes | None, warm_up_only: bool) -> Axes:
    results, ax = labelled(result, need_draws=False), new_or(ax)
    for label, one, run_colour in results:
        phases, spent = one.history["phase"], one.history["evaluations"]
        warm_up = phases != "sampling"
        shown = phases != "searching"
        if warm_up_only:
            shown &= np.arange(len(phases)) <= warm_up.sum()
        ax.plot(
            spent[shown],
            one.history[quantity][shown],
            ".-" if shown.sum() < 100 else "-",
            color=run_colour,
            lw=1,
            label=label or None,
        )
        if warm_up.any() and not warm_up_only:
            ax.axvline(spent[warm_up][-1], color=run_colour, ls=":", lw=1)
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    return ax


def spectrum(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the prior's eigenvalues, and the share of each mode's variance that the data remove.

    The shares come from the fitted mixture, within its components.

    Args:
        result: A result.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    proposal, ax = checked(result, need_draws=False).proposal, new_or(ax)
    ax.loglog(
        np.arange(1, len(result._spectrum) + 1),
        result._spectrum,
        color=colour(0),
        label="prior eigenvalue / largest",
    )
    if proposal is not None:
        weights, gaussians, _ = proposal._components.select(proposal._components.modes >= 0)
        removed = weights @ np.stack([(1 - g.stds**2) @ g.directions**2 for g in gaussians])
        informed = np.flatnonzero(removed > 1e-3)
        ax.plot(
            informed + 1,
            removed[informed],
            "o",
            ms=4,
            color=colour(1),
            label="variance removed by the data",
        )
    ax.set_ylim(max(result._spectrum[-1], 1e-6) / 2, 2)
    return finish(ax, "prior mode", "share")

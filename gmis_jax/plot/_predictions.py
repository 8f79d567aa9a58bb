"""The draws' predictions against the data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base.checks import one_or_each, whole_number
from .._base.coordinates import as_times, read_axis
from .._base.labels import aligned, labels_of
from .._likelihoods.values import LogLikelihood
from .._results.result import Result
from .._storage.datasets import Observed
from ._common import checked, colour, finish, new_or, on_an_axis, spread_rows
from ._solving import Lines, solved


def predictions(
    result: Result,
    ax: Axes | None = None,
    *,
    x: Any = None,
    count: int = 50,
    likelihood: LogLikelihood | None = None,
    name: str | int | None = None,
) -> Axes:
    """Plot the predictions of some draws against the data.

    They come from `result.predictions`, so nothing is solved and a loaded result will do. A result
    that holds none falls back on solving its own likelihood, if it still has that.

    Args:
        result: A result.
        ax: The axes to draw on. By default, those of a new figure.
        x: The position of each datum. By default, the data's labels or their numbers.
        count: The most draws to show.
        likelihood: A likelihood whose model is to be solved instead, once for each draw.
        name: A data set of a `JointLikelihood`, by key or by number. By default, the first.

    Returns:
        The axes.
    """
    rows = spread_rows(checked(result), whole_number("count", count))
    if likelihood is None and held(result):
        lines = _kept(result, rows, name)
    else:
        lines = solved(result, rows, likelihood or result._likelihood, name)
    ax, data = new_or(ax), lines[0].data
    for number, (line_data, places, values, label, group) in enumerate(lines):
        at, xlabel = _positions(line_data, x)
        is_joined = at.dtype.kind != "U"
        order = np.argsort(at[places]) if is_joined else np.arange(len(places))
        style: dict[str, Any] = {
            "color": colour(group),
            "ls": "-" if is_joined else "",
            "marker": "" if is_joined else "_",
        }
        ax.plot(at[places][order], values[:, order].T, alpha=0.3, lw=0.7, ms=12, **style)
        ax.plot(at[:0], [], color=colour(group), label=label)
        if not number or line_data is not data:
            shown = line_data.values.ravel()
            ax.plot(at, shown, "k.", zorder=3, label=None if number else "data")
    return finish(ax, xlabel, data.title or ("observed value" if data.name == "y" else data.name))


def residuals(result: Result, ax: Axes, *, name: str) -> Axes:
    """Plot each datum less its predictions: the median, and the range that holds 90% of them."""
    data = next(observed for observed in result._observed if observed.name == name)
    (places, values), (at, xlabel) = result._predicted[name], _positions(data, None)
    gaps = data.values.ravel()[places] - values[spread_rows(result, 1000)]
    low, middle, high = np.quantile(gaps, [0.05, 0.5, 0.95], axis=0)
    ax.axhline(0, color="0.7", lw=0.8)
    ax.errorbar(at[places], middle, [middle - low, high - middle], fmt=".", color=colour(0), lw=1)
    return finish(ax, xlabel, "datum − prediction")


def held(result: Result) -> list[str]:
    """Return the names of the data sets whose predictions the result holds."""
    return list(result._predicted)


def _kept(result: Result, rows: tuple[np.ndarray, ...], name: str | int | None) -> list[Lines]:
    """Return the predictions that the result holds, as one group of lines for each mode."""
    names = held(result)
    chosen = names[name] if isinstance(name, int) and 0 <= name < len(names) else name
    if chosen not in (None, *names):
        raise ValueError(f"`name` must be one of {names}, but got {name!r}.")
    data = next(observed for observed in result._observed if observed.name == (chosen or names[0]))
    (places, values), modes = result._predicted[data.name], result.sample_stats["mode"][rows]
    labels = {mode: f"mode {mode}" for mode in np.unique(modes)}
    labels = labels if len(result.modes) > 1 else dict.fromkeys(labels, "predictions")
    return [Lines(data, places, values[rows][modes == n], label, n) for n, label in labels.items()]


def _positions(data: Observed, x: Any) -> tuple[np.ndarray, str]:
    size, labels = data.values.size, data.labels
    is_labelled = len(labels) == 1 and labels[0] is not None
    if x is not None:
        if labels_of(x) is not None and all(index is not None for index in labels):
            import pandas as pd

            x = aligned("`x`", x, tuple(map(pd.Index, labels)), "data")
        numbers, kind = read_axis("x", x)
        numbers = one_or_each("x", numbers.ravel(), (size,), "observation")
        return on_an_axis(as_times(numbers, kind), str(getattr(x, "name", None) or "position"))
    if not is_labelled:
        return np.arange(size), "observation"
    return on_an_axis(labels[0], data.axis or "observation")  # type: ignore[arg-type]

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
    """The predictions of `count` draws against the data, at positions `x` or at their labels.

    They come from `result.predictions`, so nothing is solved and a loaded result will do. `name`
    picks a data set of a `JointLikelihood`, by key or by number, and is the first by default.
    Only a `likelihood` that you pass is solved, once for each draw.
    """
    rows = spread_rows(checked(result), whole_number("count", count))
    if likelihood is None and held(result):
        lines = _kept(result, rows, name)
    else:
        lines = solved(result, rows, likelihood or result._likelihood, name)
    ax, data = new_or(ax), lines[0].data
    for number, (own_data, places, values, label, group) in enumerate(lines):
        at, xlabel = _positions(own_data, x)
        is_joined = at.dtype.kind != "U"
        order = np.argsort(at[places]) if is_joined else np.arange(len(places))
        style: dict[str, Any] = {
            "color": colour(group),
            "ls": "-" if is_joined else "",
            "marker": "" if is_joined else "_",
        }
        ax.plot(at[places][order], values[:, order].T, alpha=0.3, lw=0.7, ms=12, **style)
        ax.plot(at[:0], [], color=colour(group), label=label)
        if not number or own_data is not data:
            shown = own_data.values.ravel()
            ax.plot(at, shown, "k.", zorder=3, label=None if number else "data")
    return finish(ax, xlabel, data.title or ("observed value" if data.name == "y" else data.name))


def residuals(result: Result, ax: Axes, *, name: str) -> Axes:
    """Each datum less its predictions: their median, and the range that holds 90% of them."""
    data = next(own for own in result._observed if own.name == name)
    (places, values), (at, xlabel) = result._predicted[name], _positions(data, None)
    gaps = data.values.ravel()[places] - values[spread_rows(result, 1000)]
    low, middle, high = np.quantile(gaps, [0.05, 0.5, 0.95], axis=0)
    ax.axhline(0, color="0.7", lw=0.8)
    ax.errorbar(at[places], middle, [middle - low, high - middle], fmt=".", color=colour(0), lw=1)
    return finish(ax, xlabel, "datum − prediction")


def held(result: Result) -> list[str]:
    """The names of the data sets whose predictions the result holds."""
    return list(result._predicted)


def _kept(result: Result, rows: tuple[np.ndarray, ...], name: str | int | None) -> list[Lines]:
    """One group of lines for each mode."""
    names = held(result)
    chosen = names[name] if isinstance(name, int) and 0 <= name < len(names) else name
    if chosen not in (None, *names):
        raise ValueError(f"`name` must be one of {names}, but got {name!r}.")
    data = next(own for own in result._observed if own.name == (chosen or names[0]))
    (places, values), modes = result._predicted[data.name], result.sample_stats["mode"][rows]
    labels = {mode: f"mode {mode}" for mode in np.unique(modes)}
    labels = labels if len(result.modes) > 1 else dict.fromkeys(labels, "predictions")
    return [Lines(data, places, values[rows][modes == n], label, n) for n, label in labels.items()]


def _positions(data: Observed, x: Any) -> tuple[np.ndarray, str]:
    size, labels = data.values.size, data.labels
    is_labelled = len(labels) == 1 and labels[0] is not None
    if x is not None:
        if labels_of(x) is not None and all(own is not None for own in labels):
            import pandas as pd

            x = aligned("`x`", x, tuple(map(pd.Index, labels)), "data")
        numbers, kind = read_axis("x", x)
        numbers = one_or_each("x", numbers.ravel(), (size,), "observation")
        return on_an_axis(as_times(numbers, kind), str(getattr(x, "name", None) or "position"))
    if not is_labelled:
        return np.arange(size), "observation"
    return on_an_axis(labels[0], data.axis or "observation")  # type: ignore[arg-type]

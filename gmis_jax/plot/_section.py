"""One-dimensional fields side by side, along a line."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._base.coordinates import as_times, read_axis
from .._results.result import Result
from .._survey.survey import Survey
from ._common import checked, colour, finish, on_an_axis, part_of

_STATISTICS = {"mean": ("posterior mean", "viridis"), "std": ("posterior sd", "cividis")}


def section(
    results: Any,
    positions: Any = None,
    ax: Axes | None = None,
    *,
    name: str | None = None,
    statistic: str = "mean",
) -> Axes:
    """Plot the 1-D fields of many results side by side, with the field's axis downwards.

    A data set with no result leaves a gap, and one that warned has a mark above it.

    Args:
        results: What `sample_each` returned, or a list or dict of results.
        positions: The position of each data set, in their order or by their keys. By default, keys
            that are numbers serve.
        ax: The axes to draw on. By default, those of a new figure.
        name: An unknown, a hyperparameter or an extra. By default, the largest unknown.
        statistic: What each column shows, "mean" or "std".

    Returns:
        The axes.
    """
    if statistic not in _STATISTICS:
        raise ValueError(f"`statistic` must be 'mean' or 'std', but got {statistic!r}.")
    if isinstance(results, Result):
        raise TypeError("`results` must be several results. For one, use gm.plot.posterior.")
    results = results if isinstance(results, Mapping) else dict(enumerate(results))
    keys = results._keys if isinstance(results, Survey) else list(results)
    columns, has_warned, first = {}, np.zeros(len(keys), bool), None
    for place, key in enumerate(keys):
        if key in results:
            part = part_of(result := checked(results[key], need_draws=False), name)
            first = first or part
            if part.is_map or part.mean.shape != first.mean.shape or part.mean.ndim != 1:
                raise ValueError(
                    f"A section needs 1-D fields on one mesh, but `{part.name}` of data set "
                    f"{key!r} has shape {part.mean.shape}. Pick such an unknown with `name`."
                )
            columns[place], has_warned[place] = getattr(part, statistic), bool(result.warnings)
    if first is None:
        raise ValueError("`results` holds no result to plot. Read its `errors`.")
    (x, xlabel), (y, rows, ylabel) = _places(keys, positions), first.line()
    gap, order = np.full(len(y), np.nan), np.argsort(x, kind="stable")
    values = np.array([columns.get(place, gap)[rows] for place in order]).T

    ax = ax or plt.subplots(figsize=(9, 3.8), layout="constrained")[1]
    label, cmap = _STATISTICS[statistic]
    image = ax.pcolormesh(_edges(x[order]), _edges(y), values, cmap=cmap, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=f"{label} of {first.name}")
    ax.yaxis.set_inverted(True)
    if has_warned.any():
        marks, above = np.full(has_warned.sum(), 1.02), ax.get_xaxis_transform()
        style: dict[str, Any] = {"color": colour(1), "ms": 4, "clip_on": False, "label": "warned"}
        ax.plot(x[has_warned], marks, "v", transform=above, **style)
    if xlabel == "data set" and not all(isinstance(key, int) for key in keys):
        shown = slice(None, None, len(keys) // 10 + 1)
        ax.set_xticks(x[shown], list(map(str, keys))[shown])
    return finish(ax, xlabel, ylabel.replace("position", "depth"))


def _places(keys: list[Any], positions: Any) -> tuple[np.ndarray, str]:
    if positions is None:
        are_numbers = all(isinstance(key, int | float | np.number) for key in keys)
        are_counts = all(isinstance(key, int) for key in keys)
        label = "position" if are_numbers and not are_counts else "data set"
        return np.array(keys if are_numbers else range(len(keys)), float), label
    if hasattr(positions, "keys") and all(key in positions for key in keys):
        positions = [positions[key] for key in keys]
    numbers, kind = read_axis("positions", positions)
    if numbers.shape != (len(keys),):
        raise ValueError(
            f"`positions` must have one number for each of the {len(keys):,} data sets, but got "
            f"shape {numbers.shape}. For places on a map, give the distance along the line."
        )
    return on_an_axis(as_times(numbers, kind), "position")


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-1, 1])
    halves = np.diff(centres) / 2
    return np.concatenate(
        [centres[:1] - halves[0], centres[:-1] + halves, centres[-1:] + halves[-1]]
    )

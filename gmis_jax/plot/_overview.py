"""One figure of a whole result: the unknowns, the fit to the data, and any forecasts."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._results.result import Result
from .._storage.datasets import named_parts
from . import _chains, _fields, _numbers, _predictions
from ._common import Part, checked, colour, part_of

Panel = Callable[[Axes], Any]
# The panels in a row.
_COLUMNS = 3
# The fewest panels in a figure with no wide map.
_FEWEST = 6
# The most panels in any figure.
_MOST = 15
# A panel's width, in inches.
_WIDTH = 4.2
# A panel's height, in inches.
_HEIGHT = 3.2
# A map that is this many times as wide as high gets a row to itself.
_WIDE = 2.5


def overview(
    result: Result, ax: Any = None, *, truth: Any = None, name: str | None = None, cells: Any = None
) -> Figure:
    """Plot the unknowns, the fit to the data and any forecasts, and then how the sampler ran.

    Args:
        result: A result.
        ax: Six axes, which get the first six panels. By default, a new figure is made.
        truth: The true values of the first unknown, or a dict of true values by name.
        name: The unknown to put first.
        cells: Your own mesh for the first unknown, as for `mean_map`.

    Returns:
        The figure.
    """
    first = part_of(checked(result), name)
    if name is None and _numbers.few_of(first):
        first = part_of(result, next(iter(named_parts(result._mean, "u"))))
    maps, others = _of_unknowns(result, first, truth, cells)
    panels = [*maps, *others, *_of_data_and_forecasts(result)][:_MOST]
    wide = len(maps) * (ax is None and first.is_map and first.aspect > _WIDE)
    rows = math.ceil(max(len(panels) - wide, 1 if wide else _FEWEST) / _COLUMNS)
    if ax is None:
        axes = _axes(wide, first.aspect if wide else 1, rows)
    elif len(axes := list(getattr(ax, "flat", ax if isinstance(ax, list | tuple) else [ax]))) != 6:
        raise ValueError(
            f"`ax` must hold six axes, as plt.subplots(2, 3) gives, but got {len(axes)}."
        )
    for panel_ax, panel in zip(axes, [*panels, *_to_fill_up(result, first, cells)], strict=False):
        panel(panel_ax)
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    kind = "draws" if result.approximation_error is None else "approximate draws"
    title = f"{result.onsager_machlup.size:,} {kind} from {result.num_evaluations:,} evaluations"
    if result.warnings:
        figure.suptitle(f"{title}, with warnings: read result.summary()", color=colour(1))
    else:
        figure.suptitle(title)
    return figure


def _axes(wide: int, aspect: float, rows: int) -> list[Axes]:
    """Make `wide` axes, each in a row of its own, and then `rows` of the usual size."""
    heights = [np.clip(0.8 * _COLUMNS * _WIDTH / aspect + 0.7, 2.2, 4.5)] * wide + [_HEIGHT] * rows
    figure = plt.figure(figsize=(_COLUMNS * _WIDTH, sum(heights) + 0.4), layout="constrained")
    grid = figure.add_gridspec(len(heights), _COLUMNS, height_ratios=heights)
    places = [grid[row, :] for row in range(wide)]
    places += [grid[wide + row, column] for row in range(rows) for column in range(_COLUMNS)]
    return [figure.add_subplot(place) for place in places]


def _of_unknowns(
    result: Result, first: Part, truth: Any, cells: Any
) -> tuple[list[Panel], list[Panel]]:
    """Return the first unknown's maps, if it has any, and the unknowns' other panels."""
    names = sorted(
        [*named_parts(result._mean, "u"), *result.hyperparameters], key=first.name.__ne__
    )
    truths = truth if isinstance(truth, Mapping) else {first.name: truth}
    maps, others = list[Panel](), list[Panel]()
    for name in dict.fromkeys(names):
        part, true = part_of(result, name), truths.get(name)
        if part.is_map or (name == first.name and cells is not None):
            options = {"name": name, "cells": cells if name == first.name else None}
            pair = [_bound(plot, result, **options) for plot in (_fields.mean_map, _fields.std_map)]
            (maps if name == first.name else others).extend(pair)
        elif numbers := _numbers.few_of(part):
            values = [None] * len(numbers) if true is None else _fields.true_values(true, name).flat
            others += [
                functools.partial(_numbers.marginal, label=label, draws=draws, truth=value)
                for (label, draws), value in zip(numbers.items(), values, strict=False)
            ]
        else:
            others.append(_bound(_fields.posterior, result, name=name, truth=true))
            if name == first.name and part.draws is not None:
                others.append(_bound(_fields.draws, result, name=name))
    # The data and the forecasts must get their places too.
    return maps, others[: _MOST - len(maps) - min(len(result._observed) + len(result.extras), 6)]


def _of_data_and_forecasts(result: Result) -> Iterator[Panel]:
    for name in _predictions.held(result):
        yield _bound(_predictions.predictions, result, name=name)
    for name, draws in result.extras.items():
        if draws[0, 0].size == 1:
            yield functools.partial(_numbers.marginal, label=name, draws=draws)
        elif name not in named_parts(result._mean, "u"):
            yield _bound(
                _fields.mean_map if draws.ndim == 4 else _fields.posterior, result, name=name
            )


def _to_fill_up(result: Result, first: Part, cells: Any) -> list[Panel]:
    """Return panels for any spare axes: more of the answer, and last how the sampler ran."""
    panels = [_bound(_predictions.residuals, result, name=n) for n in _predictions.held(result)[:1]]
    if first.is_map and first.draws is not None:
        one = {"values": first.draws[0, -1], "label": f"one draw of {first.name}", "cells": cells}
        panels.append(functools.partial(first.show, cmap="viridis", **one))
    elif first.mesh is not None:
        panels.append(_bound(_chains.spectrum, result))
    plots = (_chains.trace, _chains.autocorrelation, _chains.acceptance, _chains.temperature)
    return [*panels, *(_bound(plot, result) for plot in (*plots, _chains.spectrum))]


def _bound(plot: Callable[..., Any], result: Result, **options: Any) -> Panel:
    return functools.partial(plot, result, **options)

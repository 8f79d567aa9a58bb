from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from .._results.result import Result
from . import _chains, _fields
from ._common import checked, colour, part_of


def overview(
    result: Result, ax: Any = None, *, truth: Any = None, name: str | None = None
) -> Figure:
    """The posterior and its diagnostics in six panels. `ax` may give the six axes."""
    part = part_of(checked(result), name)
    if ax is None:
        _, ax = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    panels = list(getattr(ax, "flat", ax if isinstance(ax, list | tuple) else [ax]))
    if len(panels) != 6:
        raise ValueError(
            f"`ax` must hold six axes, as plt.subplots(2, 3) gives, but got {len(panels)}."
        )
    stored = None if result._is_reduced else name
    if part.is_map:
        _fields.mean_map(result, panels[0], name=name)
        _fields.std_map(result, panels[1], name=name)
    else:
        _fields.posterior(result, panels[0], truth=truth, name=name)
        _fields.draws(result, panels[1], name=stored)
    _chains.ess(result, panels[2], name=stored)
    _chains.trace(result, panels[3])
    _chains.acceptance(result, panels[4])
    _chains.spectrum(result, panels[5])
    figure = panels[0].get_figure(root=True)
    draws, evaluations = result.onsager_machlup.size, result.num_evaluations
    title = f"{result.method}: {draws:,} draws from {evaluations:,} evaluations"
    if result.warnings:
        figure.suptitle(f"{title}, with warnings: read result.summary()", color=colour(1))
    else:
        figure.suptitle(title)
    return figure

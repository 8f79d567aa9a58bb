"""Plots of single numbers: scalar unknowns, hyperparameters and extras."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._results.result import Result
from .._storage.datasets import draws_name, named_parts
from ._common import Part, checked, colour, finish, spread_rows

# An array of up to so many entries, with no mesh, is shown as that many numbers.
_FEW = 6
# The numbers in a corner plot by default.
_USUAL = 8
# The most numbers that it takes.
_MOST = 16
# The draws that it shows.
_DRAWS = 2000


def numbers_of(result: Result, names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """Return draws (chain, draw) by label, of the `names`.

    By default they are of every quantity that is only a few numbers.
    """
    stored = named_parts(result.draws, draws_name(result._is_reduced))
    meshes = [None] * len(stored) if result._is_reduced else result._meshes
    fields = {name for name, mesh in zip(stored, meshes, strict=True) if mesh is not None}
    arrays = dict(stored)
    for name, draws in (*result.hyperparameters.items(), *result.extras.items()):
        arrays[name + "_" * (name in arrays)] = draws
    if names is None:
        names = [n for n, draws in arrays.items() if draws[0, 0].size <= _FEW and n not in fields]
    found: dict[str, np.ndarray] = {}
    for name in [names] if isinstance(names, str) else names:
        whole = name if name in arrays else str(name).rpartition("[")[0]
        entries = _entries(whole, arrays[whole]) if whole in arrays else {}
        if not entries or (whole != name and name not in entries):
            raise ValueError(
                f"`names` must be among {list(arrays)}, or entries of those such as 'u[3]', but "
                f"got {name!r}."
            )
        found |= entries if whole == name else {name: entries[name]}
    return found


def few_of(part: Part) -> dict[str, np.ndarray]:
    """Return the draws of each entry of a part, or nothing if it is a field."""
    is_few = part.mean.size == 1 or (part.mean.size <= _FEW and part.mesh is None)
    return _entries(part.name, part.draws) if is_few and part.draws is not None else {}


def _entries(name: str, draws: np.ndarray) -> dict[str, np.ndarray]:
    if draws[0, 0].size == 1:
        return {name: draws.reshape(draws.shape[:2])}
    places = np.ndindex(draws.shape[2:])
    return {f"{name}[{', '.join(map(str, at))}]": draws[:, :, *at] for at in places}


def histogram(ax: Axes, draws: np.ndarray, **style: Any) -> None:
    """Draw a histogram of the finite draws, without the furthest thousandth on each side."""
    if len(finite := draws[np.isfinite(draws)].astype(float)):
        low, high = np.quantile(finite, [0.001, 0.999])
        if high - low <= 1e-9 * abs(high):
            ax.axvline(low, lw=3, **style)
        else:
            ax.hist(finite, 40, range=(low, high), density=True, alpha=0.6, **style)
    # Numbers such as 0.0504 are long, and would run into each other.
    ax.locator_params(axis="x", nbins=4)


def marginal(ax: Axes, label: str, draws: np.ndarray, truth: float | None = None) -> Axes:
    histogram(ax, draws, color=colour(0))
    if truth is not None:
        ax.axvline(truth, color="k", ls="--", lw=1.2, label="truth")
    return finish(ax, label, "posterior density")


def pairs(result: Result, names: Sequence[str] | None = None) -> Figure:
    """Draw a corner plot: each number's histogram, and each pair's draws, coloured by mode.

    Args:
        result: A result.
        names: Unknowns, hyperparameters and extras, or their entries, such as "u[3]", up to 16
            numbers in all. The default is the first eight numbers that belong to no field.

    Returns:
        A new figure.
    """
    numbers = numbers_of(checked(result), names)
    labels = list(numbers)[: _USUAL if names is None else None]
    if not 0 < len(labels) <= _MOST:
        raise ValueError(
            f"A corner plot takes 1 to {_MOST} numbers, but there are {len(labels)}. Pick some "
            "with `names`, such as names=['u[0]', 'u[5]'] for two points of the field u."
        )
    count, rows = len(labels), spread_rows(result, _DRAWS)
    size, modes = max(1.9 * count, 3.5), result.sample_stats["mode"][rows]
    figure, axes = plt.subplots(
        count, count, figsize=(size, size), sharex="col", squeeze=False, layout="constrained"
    )
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
        elif column == row:
            histogram(ax, numbers[labels[row]], color=colour(0))
            ax.set_yticks([])
        else:
            x, y = (numbers[labels[place]][rows] for place in (column, row))
            ax.scatter(x, y, 4, list(map(colour, modes)), alpha=0.3, lw=0, rasterized=True)
            ax.locator_params(axis="y", nbins=4)
            ax.tick_params(labelleft=not column)
    for number, label in enumerate(labels):
        axes[-1, number].set_xlabel(label)
        axes[number, 0].set_ylabel(label if number else "")
    figure.align_labels()
    return figure

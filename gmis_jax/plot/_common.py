"""Colours, axes, and the choice of what to plot."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from .._base.coordinates import Mesh
from .._results.result import Result
from .._storage.datasets import draws_name, named_parts
from ._cells import filled, is_slender

Results = Result | Sequence[Result] | Mapping[str, Result]
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_UNNAMED = ("position", "observation", "x", "y")


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def new_or(ax: Axes | None, aspect: float = 1.5) -> Axes:
    """Return `ax`, or the axes of a new figure that suits the `aspect` of what it is to show."""
    height = float(np.clip(4.8 / aspect**0.6, 2.2, 6.5))
    size = (float(np.clip((height - 0.6) * aspect + 1.6, 4, 11)), height)
    return ax or plt.subplots(figsize=size, layout="constrained")[1]


def labelled(results: Results, need_draws: bool = True) -> list[tuple[str, Result, str]]:
    """Return (label, result, colour) for each result. A lone one has no label."""
    if isinstance(results, Mapping):
        pairs = [(str(label), result) for label, result in results.items()]
    elif isinstance(results, Sequence):
        pairs = [(f"{i + 1}: {getattr(r, 'method', '')}", r) for i, r in enumerate(results)]
    else:
        pairs = [("", results)]
    return [(label, checked(r, need_draws), colour(i)) for i, (label, r) in enumerate(pairs)]


def checked(result: Any, need_draws: bool = True) -> Result:
    if not isinstance(result, Result):
        raise TypeError(
            f"`result` must be a Result of gm.sample, but got a {type(result).__name__}."
        )
    if need_draws and not result.onsager_machlup.size:
        raise ValueError("`result` has no draws to plot, as it ended in warm-up. Finish the run.")
    return result


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(locator := axis.get_major_locator(), AutoDateLocator):
            axis.set_major_formatter(ConciseDateFormatter(locator))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.7, edgecolor="none")
    return ax


class Part(NamedTuple):
    """One unknown of a result. `draws` is None if `keep` dropped them."""

    name: str
    mean: np.ndarray
    std: np.ndarray
    draws: np.ndarray | None
    mesh: Mesh | None

    @property
    def is_map(self) -> bool:
        return self.mean.ndim == 2 or (self.mesh is not None and len(self.mesh.kinds) == 2)

    def line(self) -> tuple[np.ndarray, np.ndarray, str]:
        """Return the sorted positions, the order that sorts them, and their label."""
        if self.mesh is None or self.mesh.points.ndim > 1:
            return np.arange(self.mean.size), np.arange(self.mean.size), "index"
        order = np.argsort(self.mesh.points, kind="stable")
        x, label = on_an_axis(self.mesh.as_given(), *self._titles("position"))
        return x[order], order, label

    def _titles(self, *otherwise: str) -> list[str]:
        """Return the user's names for the axes. One that is only a unit follows the usual name."""
        names = self.mesh.names if self.mesh else ()
        pairs = itertools.zip_longest(names[: len(otherwise)], otherwise, fillvalue="")
        return [
            f"{usual} {given}".strip() if given[:1] in ("", "(") else given
            for given, usual in pairs
        ]

    @property
    def aspect(self) -> float:
        """A map's width against its height."""
        if self.mesh is None or any(self.mesh.kinds) or len(self.mesh.kinds) != 2:
            return 1.0
        width, height = np.ptp(self.mesh.points.reshape(-1, 2), axis=0)
        return float(width / height) if width and height else 1.0

    def show(self, ax: Axes, values: np.ndarray, label: str, cmap: str, cells: Any = None) -> Axes:
        if not self.is_map and cells is None:
            raise ValueError(
                f"A map needs a 2-D field, but `{self.name}` has shape {self.mean.shape}. Use "
                "gm.plot.posterior, or plot a slice of result.mean() yourself."
            )
        image: ScalarMappable
        places = list(map(np.arange, values.shape)) * (2 // values.ndim)
        if self.mesh is not None and self.is_map:
            places = self.mesh.axes(values.shape) or self.mesh.columns()
        (x, xlabel), (y, ylabel) = map(on_an_axis, places, self._titles("x", "y"))
        if self.mean.ndim == 1:
            image = filled(ax, x, y, values, cells, cmap)
        else:
            image = ax.pcolormesh(x, y, values.T, cmap=cmap, shading="nearest", rasterized=True)
        is_to_scale = not (self.mesh and any(self.mesh.kinds)) and not is_slender(self.aspect, 1)
        ax.set_aspect("equal" if is_to_scale else "auto")
        if is_to_scale:
            ax.locator_params(nbins=5)
        ax.figure.colorbar(image, ax=ax, label=label, fraction=0.05, pad=0.02, aspect=18)
        return finish(ax, xlabel, ylabel)


def on_an_axis(values: np.ndarray, label: str) -> tuple[np.ndarray, str]:
    """Return values and a label for an axis. matplotlib shows dates, but not durations.

    Durations therefore become numbers, in a unit that the label names.
    """
    if values.dtype.kind != "m":
        return values, "date" if values.dtype.kind == "M" and label in _UNNAMED else label
    units = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}
    counts = {name: values / np.timedelta64(1, unit) for name, unit in units.items()}  # type: ignore[call-overload]
    name = next((name for name, count in counts.items() if np.abs(count).max() >= 3), "seconds")
    return counts[name], name if label in _UNNAMED else f"{label} ({name})"


def part_of(result: Result, name: str | None) -> Part:
    means, stds = named_parts(result._mean, "u"), named_parts(result._std, "u")
    if (
        name not in means
        and (derived := (result.extras | result.hyperparameters).get(name or "")) is not None
    ):
        return Part(str(name), derived.mean(axis=(0, 1)), derived.std(axis=(0, 1)), derived, None)
    name = _chosen(means, name, result)
    draws = None if result._is_reduced else named_parts(result.draws, "u")[name]
    return Part(name, means[name], stds[name], draws, result._meshes[list(means).index(name)])


def stored_part(result: Result, name: str | None) -> tuple[Part, np.ndarray]:
    """Return one entry of `result.draws` and its draws. Without `keep`, it is an unknown."""
    kept = named_parts(result.draws, draws_name(result._is_reduced))
    is_derived = name in result.extras | result.hyperparameters and name not in kept
    if not result._is_reduced or is_derived:
        part = part_of(result, name)
        assert part.draws is not None
        return part, part.draws
    name = _chosen(kept, name, result)
    draws = kept[name]
    return Part(name, draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)), draws, None), draws


def _chosen(parts: dict[str, np.ndarray], name: str | None, result: Result) -> str:
    if name is not None and name not in parts:
        raise ValueError(
            f"`name` must be one of {[*parts, *result.hyperparameters, *result.extras]}, but got "
            f"{name!r}."
        )
    return name or max(parts, key=lambda key: parts[key].size)


def spread_rows(result: Result, count: int) -> tuple[np.ndarray, ...]:
    """Return the indices (chain, draw) of evenly spaced draws."""
    shape = result.onsager_machlup.shape
    return np.unravel_index(
        np.unique(np.linspace(0, shape[0] * shape[1] - 1, count).astype(int)), shape
    )

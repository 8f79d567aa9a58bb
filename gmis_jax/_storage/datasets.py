"""Arrays as xarray datasets, in the groups that ArviZ expects."""

from typing import Any

import numpy as np

_AXES = "xyz"


def named_parts(field: Any, default: str) -> dict[str, np.ndarray]:
    return field if isinstance(field, dict) else {default: field}


def variable_name(name: str) -> str:
    """The user's name for an unknown, changed only where netCDF or ArviZ would misread it."""
    return name + "_" if name in ("", "chain", "draw") else name.replace("/", "_")


def draws_name(is_reduced: bool) -> str:
    return "kept" if is_reduced else "u"


def axes_of(points: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The axes of a grid, or the one axis of a 1-D mesh. Scattered points have none."""
    if points.ndim == 1:
        return [points]
    if len(shape) == 1:
        return []
    grid = points.reshape(*shape, len(shape))
    return [
        grid[(0,) * i + (slice(None),) + (0,) * (len(shape) - i - 1) + (i,)]
        for i in range(len(shape))
    ]


def field_dataset(
    parts: dict[str, np.ndarray], points: tuple[np.ndarray | None, ...], leading: tuple[str, ...]
) -> Any:
    """Arrays (*leading, *shape), with the coordinates of their meshes."""
    import xarray as xr

    variables = {}
    coordinates: dict[str, Any] = {}
    for name, values, own in zip(map(variable_name, parts), parts.values(), points, strict=True):
        shape = values.shape[len(leading) :]
        dims = [f"{name}_dim_{i}" for i in range(len(shape))]
        axes = [] if own is None else axes_of(own, shape)
        if axes:
            dims = [f"{name}_{letter}" for letter in _AXES[: len(axes)]]
            coordinates |= {dim: (dim, axis) for dim, axis in zip(dims, axes, strict=True)}
        elif own is not None:
            labels = _AXES if own.shape[1] <= len(_AXES) else [f"x{i}" for i in range(own.shape[1])]
            coordinates |= {
                f"{name}_{label}": (dims[0], column)
                for label, column in zip(labels, own.T, strict=False)
            }
        coordinates |= {
            dim: (dim, np.arange(size)) for dim, size in zip(leading, values.shape, strict=False)
        }
        variables[name] = ((*leading, *dims), values)
    return xr.Dataset(variables, coordinates)


def arviz_groups(
    draws: Any,
    sample_stats: dict[str, np.ndarray],
    observed: tuple[np.ndarray, ...],
    points: tuple[np.ndarray | None, ...] | None,
) -> dict[str, Any]:
    """`points` is None if the draws are not whole fields."""
    draws = named_parts(draws, draws_name(points is None))
    # ArviZ takes a statistic named log_likelihood for the pointwise one.
    stats = {
        ("total_" + name if name == "log_likelihood" else name): values
        for name, values in sample_stats.items()
    }
    groups = {
        "posterior": field_dataset(draws, points or (None,) * len(draws), ("chain", "draw")),
        "sample_stats": field_dataset(stats, (None,) * len(stats), ("chain", "draw")),
    }
    if observed:
        named = {f"y{i or ''}": data for i, data in enumerate(observed)}
        groups["observed_data"] = field_dataset(named, (None,) * len(named), ())
    return groups

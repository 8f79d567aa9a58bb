"""Arrays as xarray datasets, in the groups that ArviZ expects."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.coordinates import Mesh

_AXES, _DRAWS = "xyz", ("chain", "draw")


class Observed(NamedTuple):
    """A data set, with any `labels` of each of its axes."""

    name: str
    values: np.ndarray
    labels: tuple[np.ndarray | None, ...]


class Replicas(NamedTuple):
    """Arrays (chain, draw, datum), for the flat `rows` of a data set."""

    rows: np.ndarray
    log_likelihood: np.ndarray
    posterior_predictive: np.ndarray


def named_parts(field: Any, default: str) -> dict[str, np.ndarray]:
    return field if isinstance(field, dict) else {default: field}


def variable_name(name: str) -> str:
    """The user's name for an unknown, changed only where netCDF or ArviZ would misread it."""
    return name + "_" if name in ("", *_DRAWS) else name.replace("/", "_")


def beside(name: str, unknowns: Any) -> str:
    """A hyperparameter's variable, which must not be taken for one of the `unknowns`."""
    return variable_name(name + "_" * (name in unknowns))


def draws_name(is_reduced: bool) -> str:
    return "kept" if is_reduced else "u"


def field_dataset(
    parts: Mapping[str, np.ndarray], meshes: Sequence[Mesh | None], leading: tuple[str, ...]
) -> Any:
    """Arrays (*leading, *shape), with the coordinates of their meshes. The last may have none."""
    import xarray as xr

    variables = {}
    coordinates: dict[str, Any] = {}
    every = [*meshes, *[None] * len(parts)]
    for name, values, mesh in zip(map(variable_name, parts), parts.values(), every, strict=False):
        shape = values.shape[len(leading) :]
        dims = [f"{name}_dim_{i}" for i in range(len(shape))]
        if axes := mesh and mesh.axes(shape):
            dims = [f"{name}_{letter}" for letter in _AXES[: len(axes)]]
            coordinates |= {dim: (dim, axis) for dim, axis in zip(dims, axes, strict=True)}
        elif mesh:
            columns = mesh.columns()
            labels = _AXES if len(columns) <= len(_AXES) else [f"x{i}" for i in range(len(columns))]
            coordinates |= {
                f"{name}_{label}": (dims[0], column)
                for label, column in zip(labels, columns, strict=False)
            }
        coordinates |= {
            dim: (dim, np.arange(size)) for dim, size in zip(leading, values.shape, strict=False)
        }
        variables[name] = ((*leading, *dims), values)
    return xr.Dataset(variables, coordinates)


def arviz_groups(
    draws: Any,
    hyperparameters: Mapping[str, np.ndarray],
    sample_stats: Mapping[str, np.ndarray],
    meshes: Sequence[Mesh | None] | None,
    observed: Sequence[Observed],
    replicas: Mapping[str, Replicas],
) -> dict[str, Any]:
    """`meshes` is None if the draws are not whole fields."""
    draws = named_parts(draws, draws_name(meshes is None))
    posterior = draws | {beside(name, draws): own for name, own in hyperparameters.items()}
    # ArviZ takes a statistic named log_likelihood for the pointwise one.
    stats = {
        ("total_" + name if name == "log_likelihood" else name): values
        for name, values in sample_stats.items()
    }
    groups = {
        "posterior": field_dataset(posterior, meshes or (), _DRAWS),
        "sample_stats": field_dataset(stats, (), _DRAWS),
    }
    for data in observed:
        for group, dataset in _of_data(data, replicas.get(data.name)).items():
            groups[group] = groups[group].merge(dataset) if group in groups else dataset
    return groups


def _of_data(data: Observed, replicas: Replicas | None) -> dict[str, Any]:
    name, shape = variable_name(data.name), data.values.shape
    labels = {f"{name}_dim_{i}": own for i, own in enumerate(data.labels) if own is not None}
    is_whole = replicas is None or len(replicas.rows) == data.values.size
    if not is_whole and len(shape) == 1:
        # So that ArviZ can tell which of the data have replicas.
        labels.setdefault(f"{name}_dim_0", np.arange(shape[0]))
    groups = {"observed_data": field_dataset({name: data.values}, (), ()).assign_coords(labels)}
    if replicas is None:
        return groups
    for group, values in zip(Replicas._fields[1:], replicas[1:], strict=True):
        own = values.reshape(values.shape[:2] + shape) if is_whole else values
        dataset = field_dataset({name: own}, (), _DRAWS)
        if is_whole or len(shape) == 1:
            kept = (
                labels if is_whole else {dim: all_[replicas.rows] for dim, all_ in labels.items()}
            )
            groups[group] = dataset.assign_coords(kept)
        else:
            dataset = dataset.rename({f"{name}_dim_0": f"{name}_datum"})
            groups[group] = dataset.assign_coords({f"{name}_datum": replicas.rows})
    return groups

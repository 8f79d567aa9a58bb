"""Arrays as xarray datasets, in the groups that ArviZ expects."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.coordinates import Mesh
from .names import Namespace, variable_names

_AXES = "xyz"
_DRAWS = ("chain", "draw")
# The hyperparameters and the extras, whose names may be the same.
Derived = Sequence[tuple[str, np.ndarray]]


class Observed(NamedTuple):
    """A data set, with any `labels` of each of its axes.

    A plot calls its values `title`, and its one labelled axis `axis`.
    """

    name: str
    values: np.ndarray
    labels: tuple[np.ndarray | None, ...]
    title: str = ""
    axis: str = ""


class Replicas(NamedTuple):
    """Each draw's log-likelihoods and predictions, for the flat `rows` of a data set.

    The arrays are (chain, draw, datum). Older files have nothing `predicted`.
    """

    rows: np.ndarray
    log_likelihood: np.ndarray
    posterior_predictive: np.ndarray
    predicted: np.ndarray | None = None


def named_parts(field: Any, default: str) -> dict[str, np.ndarray]:
    return field if isinstance(field, dict) else {default: field}


def draws_name(is_reduced: bool) -> str:
    return "kept" if is_reduced else "u"


def field_dataset(
    parts: Mapping[str, np.ndarray], meshes: Sequence[Mesh | None], leading: tuple[str, ...]
) -> Any:
    """Build a dataset of arrays (*leading, *shape), with the coordinates of their meshes.

    The last arrays may have no mesh.

    The keys of `parts` are from `variable_names`. An axis gives way to a variable of its name.
    """
    import xarray as xr

    variables, names = {}, Namespace((*leading, *parts))
    coordinates: dict[str, Any] = {}
    for (name, values), mesh in zip(parts.items(), [*meshes, *[None] * len(parts)], strict=False):
        shape = values.shape[len(leading) :]
        if axes := mesh and mesh.axes(shape):
            dims = [names.claim(f"{name}_{letter}") for letter in _AXES[: len(axes)]]
            coordinates |= {dim: (dim, axis) for dim, axis in zip(dims, axes, strict=True)}
        else:
            dims = [names.claim(f"{name}_dim_{i}") for i in range(len(shape))]
            columns = mesh.columns() if mesh else []
            labels = _AXES if len(columns) <= len(_AXES) else [f"x{i}" for i in range(len(columns))]
            coordinates |= {
                names.claim(f"{name}_{label}"): (dims[0], column)
                for label, column in zip(labels, columns, strict=False)
            }
        coordinates |= {
            dim: (dim, np.arange(size)) for dim, size in zip(leading, values.shape, strict=False)
        }
        variables[name] = ((*leading, *dims), values)
    return xr.Dataset(variables, coordinates)


def posterior_names(draws: Any, derived: Derived, is_reduced: bool) -> list[str]:
    """Name the variables of the draws' parts, and then of the hyperparameters and extras."""
    names = (*named_parts(draws, draws_name(is_reduced)), *(name for name, _ in derived))
    return variable_names(names)


def data_names(observed: Sequence[Observed]) -> list[str]:
    return variable_names([data.name for data in observed])


def arviz_groups(
    draws: Any,
    derived: Derived,
    sample_stats: Mapping[str, np.ndarray],
    meshes: Sequence[Mesh | None] | None,
    observed: Sequence[Observed],
    replicas: Mapping[str, Replicas],
) -> dict[str, Any]:
    """Build ArviZ's groups as datasets. `meshes` is None if the draws are not whole fields."""
    arrays = [*named_parts(draws, "").values(), *(values for _, values in derived)]
    variables = posterior_names(draws, derived, meshes is None)
    # ArviZ takes a statistic named log_likelihood for the pointwise one.
    stats = {
        ("total_" + name if name == "log_likelihood" else name): values
        for name, values in sample_stats.items()
    }
    groups = {
        "posterior": field_dataset(dict(zip(variables, arrays, strict=True)), meshes or (), _DRAWS),
        "sample_stats": field_dataset(stats, (), _DRAWS),
    }
    variables = data_names(observed)
    names = Namespace(variables)
    for variable, data in zip(variables, observed, strict=True):
        for group, dataset in _of_data(variable, data, replicas.get(data.name), names).items():
            groups[group] = groups[group].merge(dataset) if group in groups else dataset
    return groups


def _of_data(
    name: str, data: Observed, replicas: Replicas | None, names: Namespace
) -> dict[str, Any]:
    import xarray as xr

    shape = data.values.shape
    dims = [names.claim(f"{name}_dim_{i}") for i in range(len(shape))]
    labels = {
        dim: index for dim, index in zip(dims, data.labels, strict=False) if index is not None
    }
    is_whole = replicas is None or len(replicas.rows) == data.values.size
    if not is_whole and len(shape) == 1:
        # So that ArviZ can tell which of the data have replicas.
        labels.setdefault(dims[0], np.arange(shape[0]))
    groups = {"observed_data": xr.Dataset({name: (dims, data.values)}, labels)}
    if replicas is None:
        return groups
    if not is_whole and len(shape) == 1:
        labels = {dims[0]: labels[dims[0]][replicas.rows]}
    elif not is_whole:
        dims = [names.claim(f"{name}_datum")]
        labels = {dims[0]: replicas.rows}
    for group, values in zip(Replicas._fields[1:], replicas[1:], strict=True):
        if values is None:
            continue
        shaped = values.reshape(values.shape[:2] + shape) if is_whole else values
        numbers = {dim: np.arange(size) for dim, size in zip(_DRAWS, shaped.shape, strict=False)}
        groups[group] = xr.Dataset({name: ((*_DRAWS, *dims), shaped)}, numbers | labels)
    return groups

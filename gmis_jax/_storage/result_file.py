"""Results as netCDF files. docs/formats.md describes the layout."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.coordinates import Mesh
from .._base.files import file_path, replacing, require_writable
from . import version_1, version_2, version_3
from .datasets import (
    Observed,
    Replicas,
    arviz_groups,
    data_names,
    field_dataset,
    named_parts,
    posterior_names,
)
from .names import Namespace, variable_names
from .nesting import numbered

FORMAT_VERSION = 4


class SavedResult(NamedTuple):
    """The contents of a result file.

    A field is an array, or a dict of them. `figures` holds what JSON can.
    """

    figures: dict[str, Any]
    draws: Any
    sample_stats: dict[str, np.ndarray]
    history: dict[str, np.ndarray]
    hyperparameters: dict[str, np.ndarray]
    extras: dict[str, np.ndarray]
    observed: tuple[Observed, ...]
    replicas: dict[str, Replicas]
    mean: Any
    std: Any
    modes: tuple[tuple[float, Any], ...]
    branch_probabilities: np.ndarray | None
    spectrum: np.ndarray
    meshes: tuple[Mesh | None, ...]
    is_reduced: bool
    proposal: dict[str, np.ndarray] | None


def write_result(saved: SavedResult, path: str | os.PathLike[str]) -> None:
    import xarray as xr

    target = file_path("path", path)
    require_writable("path", target)
    derived = [*saved.hyperparameters.items(), *saved.extras.items()]
    variables = {
        "fields": variable_names(list(named_parts(saved.mean, "u"))),
        "posterior": posterior_names(saved.draws, derived, saved.is_reduced),
        "data": data_names(saved.observed),
    }

    def by_variable(field: Any) -> dict[str, np.ndarray]:
        return dict(zip(variables["fields"], named_parts(field, "u").values(), strict=True))

    means, stds = by_variable(saved.mean), by_variable(saved.std)
    mode_means = {
        name: np.reshape(
            [by_variable(mode_mean)[name] for _, mode_mean in saved.modes], (-1, *mean.shape)
        )
        for name, mean in means.items()
    }
    replicas = [saved.replicas.get(data.name) for data in saved.observed]
    details = {
        "spectrum": saved.spectrum,
        "mode_weights": np.array([weight for weight, _ in saved.modes]),
        **numbered("points", (mesh and mesh.points for mesh in saved.meshes)),
        **numbered("rows", (replica and replica.rows for replica in replicas)),
        **numbered("branches", [saved.branch_probabilities]),
    }
    meshes = None if saved.is_reduced else saved.meshes
    groups = arviz_groups(
        saved.draws,
        derived,
        saved.sample_stats,
        meshes,
        saved.observed,
        saved.replicas,
    ) | {
        "field_mean": field_dataset(means, saved.meshes, ()),
        "field_std": field_dataset(stds, saved.meshes, ()),
        "mode_means": field_dataset(
            mode_means, saved.meshes, (Namespace(means).claim("mode_number"),)
        ),
        "history": xr.Dataset({name: ("block", values) for name, values in saved.history.items()}),
        "details": _plain_dataset(details),
    }
    if saved.proposal is not None:
        groups["proposal"] = _plain_dataset(saved.proposal)
    figures = saved.figures | {
        "is_reduced": saved.is_reduced,
        "variables": variables,
        "field_names": list(saved.mean) if isinstance(saved.mean, dict) else None,
        "draw_names": list(saved.draws) if isinstance(saved.draws, dict) else None,
        "hyperparameter_names": list(saved.hyperparameters),
        "extra_names": list(saved.extras),
        "axis_kinds": [mesh and mesh.kinds for mesh in saved.meshes],
        "axis_names": [mesh and mesh.names for mesh in saved.meshes],
        "data_titles": [[data.title, data.axis] for data in saved.observed],
        "data_labels": {
            data.name: [index is not None for index in data.labels] for data in saved.observed
        },
    }
    attributes = {"gmis_jax_format_version": FORMAT_VERSION, "gmis_jax_result": json.dumps(figures)}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    # With checksums, damage to an array is an error and not a wrong posterior.
    checksums = {
        f"/{group}": {
            name: {"fletcher32": True}
            for name, v in dataset.data_vars.items()
            if v.ndim and v.size and v.dtype.kind == "f"
        }
        for group, dataset in groups.items()
    }
    with replacing(target) as partial:
        tree.to_netcdf(partial, engine="h5netcdf", encoding=checksums)


def read_result(path: str | os.PathLike[str]) -> SavedResult:
    import xarray as xr

    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file at {source}. Pass a path given to Result.save.")
    try:
        with xr.open_datatree(source, engine="h5netcdf", decode_timedelta=True) as tree:
            version = int(tree.attrs["gmis_jax_format_version"])
            if version <= FORMAT_VERSION:
                groups = {
                    name: {str(key): values.values for key, values in node.data_vars.items()}
                    for name, node in tree.children.items()
                }
                figures = json.loads(tree.attrs["gmis_jax_result"])
                if version == 1:
                    figures = version_1.result_figures(figures, groups)
                if version <= 2:
                    figures = version_2.result_figures(figures)
                if version <= 3:
                    figures = version_3.result_figures(figures)
                return _saved(figures, groups, tree.get("observed_data"))
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{source} is damaged, or was not written by Result.save ({error!r}). To open a "
            "checkpoint, repeat its gm.sample call."
        ) from None
    raise ValueError(
        f"{source} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade gmis_jax."
    )


def _saved(
    figures: dict[str, Any], groups: dict[str, dict[str, np.ndarray]], observed_data: Any
) -> SavedResult:
    is_reduced, names, kept = map(figures.pop, ("is_reduced", "field_names", "draw_names"))
    variables, hyperparameters = map(figures.pop, ("variables", "hyperparameter_names"))
    details, kinds, labelled = groups["details"], *map(figures.pop, ("axis_kinds", "data_labels"))

    def named(arrays: list[np.ndarray], names: list[str] | None) -> Any:
        return arrays[0] if names is None else dict(zip(names, arrays, strict=False))

    def parts(group: str, index: Any = ...) -> Any:
        return named([groups[group][variable][index] for variable in variables["fields"]], names)

    posterior = [groups["posterior"][variable] for variable in variables["posterior"]]
    extras, first = figures.pop("extra_names"), 1 if kept is None else len(kept)
    titles = figures.pop("data_titles", [("", "")] * len(labelled))
    axis_names = figures.pop("axis_names", [()] * len(kinds))
    data = list(zip(labelled, variables["data"], strict=True))
    return SavedResult(
        figures=figures,
        draws=named(posterior, kept),
        sample_stats={name.removeprefix("total_"): v for name, v in groups["sample_stats"].items()},
        history=groups["history"] | {"phase": groups["history"]["phase"].astype(str)},
        hyperparameters=named(posterior[first:], hyperparameters),
        extras=named(posterior[first + len(hyperparameters) :], extras),
        observed=tuple(
            _observed(name, labelled[name], observed_data[variable], *title)
            for (name, variable), title in zip(data, titles, strict=True)
        ),
        replicas={
            name: _replicas(variable, details[f"rows{i}"], groups)
            for i, (name, variable) in enumerate(data)
            if f"rows{i}" in details
        },
        mean=parts("field_mean"),
        std=parts("field_std"),
        modes=tuple(
            (float(weight), parts("mode_means", i))
            for i, weight in enumerate(details["mode_weights"])
        ),
        branch_probabilities=details.get("branches0"),
        spectrum=details["spectrum"],
        meshes=tuple(
            axis_kinds and Mesh(details[f"points{i}"], tuple(axis_kinds), tuple(axis_names[i]))
            for i, axis_kinds in enumerate(kinds)
        ),
        is_reduced=is_reduced,
        proposal=groups.get("proposal"),
    )


def _observed(name: str, is_labelled: list[bool], array: Any, *titles: str) -> Observed:
    pairs = zip(array.dims, is_labelled, strict=False)
    labels = (array[dim].values if flag else None for dim, flag in pairs)
    plain = (
        index if index is None or index.dtype != object else index.astype(str) for index in labels
    )
    return Observed(name, array.values, tuple(plain), *titles)


def _replicas(name: str, rows: np.ndarray, groups: dict[str, dict[str, np.ndarray]]) -> Replicas:
    arrays = (
        groups[group][name] for group in Replicas._fields[1:] if name in groups.get(group, {})
    )
    return Replicas(rows, *(array.reshape(*array.shape[:2], len(rows)) for array in arrays))


def _plain_dataset(arrays: dict[str, np.ndarray]) -> Any:
    return field_dataset(arrays, (), ())

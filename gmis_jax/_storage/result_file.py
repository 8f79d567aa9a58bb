"""Results as netCDF files. docs/formats.md describes the layout."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.coordinates import Mesh
from .._base.files import replacing, writable_path
from . import version_1
from .datasets import (
    Observed,
    Replicas,
    arviz_groups,
    beside,
    draws_name,
    field_dataset,
    named_parts,
    variable_name,
)
from .nesting import numbered

FORMAT_VERSION = 2


class SavedResult(NamedTuple):
    """A field is an array, or a dict of them. `figures` holds what JSON can."""

    figures: dict[str, Any]
    draws: Any
    sample_stats: dict[str, np.ndarray]
    history: dict[str, np.ndarray]
    hyperparameters: dict[str, np.ndarray]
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

    target = writable_path("path", path)
    means, stds = named_parts(saved.mean, "u"), named_parts(saved.std, "u")
    mode_means = {
        name: np.reshape([named_parts(own, "u")[name] for _, own in saved.modes], (-1, *mean.shape))
        for name, mean in means.items()
    }
    data_names = [data.name for data in saved.observed]
    details = {
        "spectrum": saved.spectrum,
        "mode_weights": np.array([weight for weight, _ in saved.modes]),
        **numbered("points", (mesh and mesh.points for mesh in saved.meshes)),
        **numbered("rows", (own and own.rows for own in map(saved.replicas.get, data_names))),
        **numbered("branches", [saved.branch_probabilities]),
    }
    meshes = None if saved.is_reduced else saved.meshes
    groups = arviz_groups(
        saved.draws,
        saved.hyperparameters,
        saved.sample_stats,
        meshes,
        saved.observed,
        saved.replicas,
    ) | {
        "field_mean": field_dataset(means, saved.meshes, ()),
        "field_std": field_dataset(stds, saved.meshes, ()),
        "mode_means": field_dataset(mode_means, saved.meshes, ("mode_number",)),
        "history": xr.Dataset({name: ("block", values) for name, values in saved.history.items()}),
        "details": _plain_dataset(details),
    }
    if saved.proposal is not None:
        groups["proposal"] = _plain_dataset(saved.proposal)
    figures = saved.figures | {
        "is_reduced": saved.is_reduced,
        "field_names": list(means) if isinstance(saved.mean, dict) else None,
        "draw_names": list(saved.draws) if isinstance(saved.draws, dict) else None,
        "hyperparameter_names": list(saved.hyperparameters),
        "axis_kinds": [mesh and mesh.kinds for mesh in saved.meshes],
        "data_labels": {
            data.name: [own is not None for own in data.labels] for data in saved.observed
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
                    name: {
                        str(key): v.values
                        for key, v in node.variables.items()
                        if key in node.data_vars or name == "observed_data"
                    }
                    for name, node in tree.children.items()
                }
                figures = json.loads(tree.attrs["gmis_jax_result"])
                return _saved(
                    version_1.result_figures(figures, groups) if version == 1 else figures, groups
                )
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{source} is damaged, or was not written by Result.save ({error!r}). To open a "
            "checkpoint, repeat its gm.sample call."
        ) from None
    raise ValueError(
        f"{source} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade gmis_jax."
    )


def _saved(figures: dict[str, Any], groups: dict[str, dict[str, np.ndarray]]) -> SavedResult:
    def parts(group: str, names: list[str] | None, default: str, index: Any = ...) -> Any:
        if names is None:
            return groups[group][default][index]
        return {name: groups[group][variable_name(name)][index] for name in names}

    is_reduced, names, kept = map(figures.pop, ("is_reduced", "field_names", "draw_names"))
    details, kinds, labelled = groups["details"], *map(figures.pop, ("axis_kinds", "data_labels"))
    observed = [_observed(name, flags, groups["observed_data"]) for name, flags in labelled.items()]
    stored = kept or [draws_name(is_reduced)]
    return SavedResult(
        figures=figures,
        draws=parts("posterior", kept, draws_name(is_reduced)),
        sample_stats={name.removeprefix("total_"): v for name, v in groups["sample_stats"].items()},
        history=groups["history"] | {"phase": groups["history"]["phase"].astype(str)},
        hyperparameters={
            name: groups["posterior"][beside(name, stored)]
            for name in figures.pop("hyperparameter_names")
        },
        observed=tuple(observed),
        replicas={
            data.name: _replicas(variable_name(data.name), details[f"rows{i}"], groups)
            for i, data in enumerate(observed)
            if f"rows{i}" in details
        },
        mean=parts("field_mean", names, "u"),
        std=parts("field_std", names, "u"),
        modes=tuple(
            (float(weight), parts("mode_means", names, "u", i))
            for i, weight in enumerate(details["mode_weights"])
        ),
        branch_probabilities=details.get("branches0"),
        spectrum=details["spectrum"],
        meshes=tuple(
            own and Mesh(details[f"points{i}"], tuple(own)) for i, own in enumerate(kinds)
        ),
        is_reduced=is_reduced,
        proposal=groups.get("proposal"),
    )


def _observed(name: str, is_labelled: list[bool], group: dict[str, np.ndarray]) -> Observed:
    variable = variable_name(name)
    labels = (group[f"{variable}_dim_{i}"] if flag else None for i, flag in enumerate(is_labelled))
    plain = (own if own is None or own.dtype != object else own.astype(str) for own in labels)
    return Observed(name, group[variable], tuple(plain))


def _replicas(name: str, rows: np.ndarray, groups: dict[str, dict[str, np.ndarray]]) -> Replicas:
    arrays = (groups[group][name] for group in Replicas._fields[1:])
    return Replicas(rows, *(own.reshape(*own.shape[:2], len(rows)) for own in arrays))


def _plain_dataset(arrays: dict[str, np.ndarray]) -> Any:
    return field_dataset(arrays, (), ())

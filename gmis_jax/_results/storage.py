"""Results as netCDF files. docs/formats.md describes the layout."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._files import replacing, writable_path
from .._mixture import Components, Gaussian
from .._proposal import Proposal
from .datasets import arviz_groups, draws_name, field_dataset, named_parts, variable_name
from .result import Mode, Result

FORMAT_VERSION = 1
_FIGURES = (
    *("acceptance_rate", "log_evidence", "log_evidence_error", "pareto_k", "num_evaluations"),
    *("num_failed", "thinning", "complete", "warnings", "method"),
)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    import xarray as xr

    target = writable_path("path", path)
    means, stds = named_parts(result._mean, "u"), named_parts(result._std, "u")
    mode_means = {
        name: np.array([named_parts(mode.mean, "u")[name] for mode in result.modes]).reshape(
            -1, *mean.shape
        )
        for name, mean in means.items()
    }
    arrays = {
        "spectrum": result._spectrum,
        "mode_weights": np.array([m.weight for m in result.modes]),
    }
    arrays |= _numbered("points", result._points) | _numbered(
        "branches", [result.branch_probabilities]
    )
    groups = arviz_groups(result) | {
        "field_mean": field_dataset(means, result._points, ()),
        "field_std": field_dataset(stds, result._points, ()),
        "mode_means": field_dataset(mode_means, result._points, ("mode_number",)),
        "history": xr.Dataset({name: ("block", values) for name, values in result.history.items()}),
        "details": _plain_dataset(arrays),
    }
    if result.proposal is not None:
        groups["proposal"] = _plain_dataset(_proposal_arrays(result.proposal))
    figures = {name: getattr(result, name) for name in _FIGURES} | {
        "is_reduced": result._is_reduced,
        "field_names": list(means) if isinstance(result._mean, dict) else None,
        "draw_names": list(result.draws) if isinstance(result.draws, dict) else None,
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


def load(path: str | os.PathLike[str]) -> Result:
    """Open a file that `Result.save` wrote, in this release or an earlier one."""
    import xarray as xr

    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file at {source}. Pass a path given to Result.save.")
    try:
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            version = int(tree.attrs["gmis_jax_format_version"])
            if version <= FORMAT_VERSION:
                groups = {
                    name: {str(key): v.values for key, v in node.data_vars.items()}
                    for name, node in tree.children.items()
                }
                return _result(json.loads(tree.attrs["gmis_jax_result"]), groups)
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{source} is damaged, or was not written by Result.save ({error!r}). To open a "
            "checkpoint, repeat its gm.sample call."
        ) from None
    raise ValueError(
        f"{source} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade gmis_jax."
    )


def _result(figures: dict[str, Any], groups: dict[str, dict[str, np.ndarray]]) -> Result:
    def field(group: str, index: Any = ...) -> Any:
        names = figures["field_names"]
        return (
            groups[group]["u"][index]
            if names is None
            else {n: groups[group][variable_name(n)][index] for n in names}
        )

    details, posterior = groups["details"], groups["posterior"]
    parts = len(groups["field_mean"])
    names = figures["draw_names"]
    return Result(
        **{name: figures[name] for name in _FIGURES},
        draws=posterior[draws_name(figures["is_reduced"])]
        if names is None
        else {n: posterior[variable_name(n)] for n in names},
        sample_stats={name.removeprefix("total_"): v for name, v in groups["sample_stats"].items()},
        history=groups["history"] | {"phase": groups["history"]["phase"].astype(str)},
        modes=tuple(
            Mode(float(w), field("mode_means", i)) for i, w in enumerate(details["mode_weights"])
        ),
        branch_probabilities=details.get("branches0"),
        proposal=_proposal(groups["proposal"], parts) if "proposal" in groups else None,
        _mean=field("field_mean"),
        _std=field("field_std"),
        _points=tuple(details.get(f"points{i}") for i in range(parts)),
        _spectrum=details["spectrum"],
        _observed=tuple(groups.get("observed_data", {}).values()),
        _is_reduced=figures["is_reduced"],
    )


def _plain_dataset(arrays: dict[str, np.ndarray]) -> Any:
    return field_dataset(arrays, (None,) * len(arrays), ())


def _numbered(name: str, arrays: Any) -> dict[str, np.ndarray]:
    return {f"{name}{i}": array for i, array in enumerate(arrays) if array is not None}


def _proposal_arrays(proposal: Proposal) -> dict[str, np.ndarray]:
    weights, gaussians, modes = proposal._components
    return {
        "weights": weights,
        "modes": modes,
        "means": np.stack([g.mean for g in gaussians]),
        "ranks": np.array([len(g.stds) for g in gaussians]),
        "directions": np.concatenate([g.directions for g in gaussians]),
        "stds": np.concatenate([g.stds for g in gaussians]),
        "shapes": proposal._shapes,
        "sizes": np.array(proposal._sizes),
        **_numbered("landmarks", proposal._landmarks),
        **_numbered("points", proposal._points),
    }


def _proposal(arrays: dict[str, np.ndarray], parts: int) -> Proposal:
    edges = np.cumsum(arrays["ranks"])[:-1]
    pieces = zip(
        arrays["means"],
        np.split(arrays["directions"], edges),
        np.split(arrays["stds"], edges),
        strict=True,
    )
    return Proposal(
        Components(arrays["weights"], tuple(Gaussian(*piece) for piece in pieces), arrays["modes"]),
        arrays["shapes"],
        tuple(arrays[f"landmarks{i}"] for i in range(parts)),
        tuple(arrays.get(f"points{i}") for i in range(parts)),
        tuple(arrays["sizes"].tolist()),
    )

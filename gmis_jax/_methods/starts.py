"""Read the fields that a user gives `Auto` as `starts`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.checks import squeezed
from .._base.conversion import real_array
from .._base.labels import aligned
from .._base.units import magnitudes
from .._priors.inversion import latents_of
from .._priors.unknowns import Layout, Unknowns


def latent_starts(starts: Any, unknowns: Unknowns) -> np.ndarray:
    """Convert one field or several to latent values, (start, latent)."""
    if starts is None or (isinstance(starts, list | tuple) and not starts):
        return np.zeros((0, unknowns.latent_size), unknowns.dtype)
    latents, is_possible = latents_of(unknowns, _flat_fields(starts, unknowns.layout))
    if not is_possible.all():
        raise ValueError(
            f"`starts` must be fields that the prior can give, but start {is_possible.argmin()} "
            "lies outside its range, or changes a value that it fixes. Give each start in the "
            "units of prior.sample(1)[0], after any transform."
        )
    return latents


def _flat_fields(starts: Any, layout: Layout) -> np.ndarray:
    if layout.names is None:
        return _rows("starts", starts, layout.shapes[0], layout.labels[0])
    if isinstance(starts, list | tuple):
        return np.vstack([_flat_fields(start, layout) for start in starts])
    names = list(starts.keys()) if hasattr(starts, "keys") else type(starts).__name__
    if isinstance(names, str) or set(names) != set(layout.names):
        raise ValueError(
            f"`starts` must be a dict with the prior's names, {list(layout.names)}, or a list of "
            f"such dicts, but got {names}."
        )
    parts = [
        _rows(f"starts[{name!r}]", starts[name], shape, labels)
        for name, shape, labels in zip(layout.names, layout.shapes, layout.labels, strict=True)
    ]
    if len(counts := set(map(len, parts))) > 1:
        raise ValueError(
            f"Every entry of `starts` must hold the same number of fields, but they hold "
            f"{sorted(counts)}. Give a list of dicts, with one field in each."
        )
    return np.hstack(parts)


def _rows(name: str, value: Any, shape: tuple[int, ...], labels: Any) -> np.ndarray:
    def matched(field: Any) -> Any:
        """Strip a field's units, and align it with the prior's labels."""
        return aligned(f"`{name}`", magnitudes(field), labels, "prior")

    if hasattr(value, "iterrows") and len(squeezed(shape)) == 1 and value.shape[1] > 1:
        value = [row for _, row in value.iterrows()]
    if isinstance(value, Mapping) and not labels:
        raise TypeError(f"`{name}` must be an array, as the prior has no names, but got a dict.")
    is_list = isinstance(value, list | tuple)
    array = real_array(name, list(map(matched, value)) if is_list else matched(value))
    if squeezed(shape) not in (squeezed(array.shape), squeezed(array.shape[1:])):
        raise ValueError(
            f"`{name}` must be a field of shape {shape}, or a list of such fields, but got shape "
            f"{array.shape}."
        )
    return array.reshape(-1, int(np.prod(shape)))

"""The further arrays that a model returns as `(output, extras)`, as columns that go with a draw."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.units import magnitudes
from .._likelihoods.observations import as_array

Shapes = dict[str, tuple[int, ...]]
# The columns that hold one float64 of a black box: two parts of its mantissa, and its exponent.
PARTS = 3


def read_extras(whose: str, extras: Mapping[Any, Any], xp: Any) -> dict[str, Any]:
    if not all(isinstance(name, str) for name in extras):
        raise TypeError(f"The extras of {whose} must have strings as keys, but got {[*extras]}.")
    return {
        name: as_array(f"For the extra {name!r}, {whose}", magnitudes(value), xp)
        for name, value in sorted(extras.items())
    }


def size_of(shapes: Shapes | None) -> int:
    return sum(map(math.prod, (shapes or {}).values()))


def split_by_name(columns: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
    """Split (..., column) into an array (..., *shape) for each name."""
    edges = np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int)
    parts = zip(shapes.items(), np.split(columns, edges, axis=-1), strict=False)
    return {name: flat.reshape(flat.shape[:-1] + shape) for (name, shape), flat in parts}


def in_parts(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Split float64 values into (..., PARTS × column), so that `dtype` loses no digit or range."""
    mantissas, exponents = np.frexp(values)
    high = mantissas.astype(dtype)
    with np.errstate(invalid="ignore"):
        low = np.where(np.isfinite(high), mantissas - high, 0)
    return np.concatenate([high, low, exponents], axis=-1, dtype=dtype)


def from_parts(columns: np.ndarray) -> np.ndarray:
    high, low, exponents = np.split(columns.astype(float), PARTS, axis=-1)
    return np.ldexp(high + low, np.nan_to_num(exponents).astype(int))

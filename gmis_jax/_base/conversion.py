"""The one way in for users' numbers: whatever holds them becomes a float64 array."""

import datetime
import math
from typing import Any

import numpy as np

from .memory import require_memory
from .units import PURE, Target


def real_array(
    name: str,
    value: Any,
    target: Target = PURE,
    *,
    allow_nan: bool = False,
    allow_infinity: bool = False,
) -> np.ndarray:
    """Copy a list, a pandas object, or a dense or sparse array. Missing values become NaN.

    Quantities are converted to `target`, so none loses its unit unnoticed.
    """
    value = target.numbers(f"`{name}`", value)
    if is_sparse(value):
        remedy = "For a large field, give a sparse precision to GaussianPrior.from_precision."
        require_memory(32 * math.prod(value.shape), f"`{name}` as a dense matrix", remedy)
    try:
        array = as_floats(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a rectangular array of real numbers, but the {type(value).__name__} "
            f"given could not be read as one ({error})."
        ) from None
    if array.size == 0:
        raise ValueError(f"`{name}` is empty. Pass at least one value.")
    bad = (np.isnan(array) & (not allow_nan)) | (np.isinf(array) & (not allow_infinity))
    if bad.any():
        remedy = "Mark a missing value with NaN." if allow_nan else "Remove or replace them."
        raise ValueError(
            f"`{name}` must be finite, but {bad.sum()} of its {array.size} values are not "
            f"(the first is {array[bad].flat[0]}). {remedy}"
        )
    return array


def as_floats(value: Any) -> np.ndarray:
    if is_sparse(value):
        value = value.toarray()
    if value is np.ma.masked or type(value).__name__ == "NAType":
        return np.array(np.nan)
    if isinstance(value, list | tuple) and not all(type(v) in (float, int) for v in value):
        # NumPy would drop the masks of the parts.
        return np.array([as_floats(part) for part in value])
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError("complex values; pass the real and imaginary parts as separate entries")
    if time_kind(array):
        raise TypeError("dates or durations; divide them by a unit, such as np.timedelta64(1, 'D')")
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, as_floats(array))
    if array.dtype == object and array.ndim:
        return as_floats(array.tolist())
    return array.astype(np.float64)


def is_sparse(value: Any) -> bool:
    return hasattr(value, "toarray") and hasattr(value, "nnz")


def time_kind(array: np.ndarray) -> str:
    """Return "date" or "duration" for an array of times, and "" for numbers."""
    first = array.flat[0] if array.dtype == object and array.size else array.dtype.type
    kind = first if isinstance(first, type) else type(first)
    if issubclass(kind, datetime.timedelta | np.timedelta64):
        return "duration"
    is_date = issubclass(kind, datetime.date | np.datetime64) or kind.__name__ == "Period"
    return "date" if is_date else ""

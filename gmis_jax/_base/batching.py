"""Fit any number of rows to the one shape that a function was compiled for."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def padded(
    rows: np.ndarray, length: int, fill: float = 0, dtype: np.dtype | None = None
) -> np.ndarray:
    result = np.full((length, *rows.shape[1:]), fill, dtype or rows.dtype)
    result[: len(rows)] = rows
    return result


def lengthened(rows: np.ndarray, length: int, dtype: np.dtype | None = None) -> np.ndarray:
    """Pad each row with zeros at its end, to `length` entries."""
    return padded(rows.T, length, 0, dtype).T


def joined(parts: Sequence[Any]) -> Any:
    """Concatenate arrays, or trees of them with one structure, along the first axis."""
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def in_batches(function: Callable[[Any], Any], rows: np.ndarray, size: int) -> Any:
    dtype = jnp.result_type(float)
    parts = [
        function(padded(rows[i : i + size], size, 0, dtype)) for i in range(0, len(rows), size)
    ]
    return jax.tree.map(
        lambda *batches: np.concatenate(batches)[: len(rows)], *jax.device_get(parts)
    )

"""Evaluate a kernel, ours or the user's, between two sets of points."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from ..kernels import _Isotropic

Kernel = Callable[[Any, Any], Any]


def covariance_between(kernel: Kernel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix of kernel(left[i], right[j]), in the precision the kernel computed it in."""
    if isinstance(kernel, _Isotropic):
        left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
        squared = sum(np.subtract.outer(a, b) ** 2 for a, b in zip(left.T, right.T, strict=True))
        return kernel._at_distance(np.sqrt(squared))
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(
            f"`kernel` must be a function of two points, but got {kernel!r}. "
            "Try gm.kernels.Exponential(length=1.0)."
        )
    matrix = _evaluate(kernel, left, right)
    if not np.isfinite(matrix).all():
        raise ValueError("`kernel` gave NaN or infinity. Check it at two equal points.")
    return matrix if matrix.dtype == np.float32 else matrix.astype(np.float64)


def _evaluate(kernel: Kernel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    shape = (len(left), len(right))
    rows, columns = (np.random.default_rng(0).integers(n, size=8) for n in shape)
    spots = np.array([kernel(left[i], right[j]) for i, j in zip(rows, columns, strict=True)])
    if spots.size != len(rows):
        raise ValueError(
            f"`kernel` must return one number for two points, but gave shape {spots.shape[1:]}. "
            "Sum over the coordinates."
        )
    shortcuts = (
        lambda: kernel(left[:, None], right[None, :]),
        lambda: jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(left, right),
    )
    for shortcut in shortcuts:
        # A kernel need not broadcast or trace; a shortcut counts only if it matches plain calls.
        with suppress(Exception):
            matrix = np.asarray(shortcut()).reshape(shape)
            if np.allclose(matrix[rows, columns], spots.ravel(), rtol=1e-4, atol=0):
                return matrix
    return np.array([[kernel(x, y) for y in right] for x in left]).reshape(shape)

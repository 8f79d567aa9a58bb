"""Evaluate a kernel, ours or the user's, between two sets of points."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from .._base.coordinates import as_times
from .._base.units import unit_of
from ..kernels import _Stationary, _Sum, _terms_of

Kernel = Callable[[Any, Any], Any]


@dataclasses.dataclass(frozen=True)
class UserKernel:
    """A user's function of two points, as a kernel.

    It is given times where the points are times, and computes in float64 if `is_precise`.
    """

    function: Kernel
    kind: str
    is_precise: bool

    def __call__(self, x: Any, y: Any) -> Any:
        return self.function(as_times(x, self.kind), as_times(y, self.kind))


def prepared(kernel: Any, kinds: tuple[str, ...], is_precise: bool = True) -> Kernel:
    """Check a kernel, and prepare it for points whose axes are of these kinds."""
    if isinstance(kernel, _Sum):
        return _Sum(tuple(prepared(term, kinds, is_precise) for term in kernel.terms))
    if isinstance(kernel, _Stationary):
        return kernel._for_axes(kinds)
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(
            f"`kernel` must be a function of two points, but got {kernel!r}. "
            "Try gm.kernels.Exponential(length=1.0)."
        )
    return UserKernel(kernel, kinds[0] if len(kinds) == 1 else "", is_precise)


def is_ours(kernel: Kernel) -> bool:
    return all(isinstance(term, _Stationary) for term in _terms_of(kernel))


def covariance_between(kernel: Kernel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the matrix of a prepared kernel, in the precision that it computed in."""
    if isinstance(kernel, _Sum):
        return np.asarray(sum(covariance_between(term, left, right) for term in kernel.terms))
    if isinstance(kernel, _Stationary):
        return kernel._between(left, right)
    assert isinstance(kernel, UserKernel)
    # The setting holds only in this thread, and only while the kernel is called.
    with jax.enable_x64(kernel.is_precise or jax.config.read("jax_enable_x64")):
        matrix = _evaluate(kernel, left, right)
    if not np.isfinite(matrix).all():
        raise ValueError("`kernel` gave NaN or infinity. Check it at two equal points.")
    return matrix if matrix.dtype == np.float32 else matrix.astype(np.float64)


def _evaluate(kernel: Kernel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    shape = (len(left), len(right))
    rows, columns = (np.random.default_rng(0).integers(n, size=8) for n in shape)
    values = [kernel(left[i], right[j]) for i, j in zip(rows, columns, strict=True)]
    if (unit := unit_of(values)) and unit.symbol:
        raise TypeError(
            f"A `kernel` of your own must return plain numbers, in the square of the mean's unit, "
            f"but it returned {unit}."
        )
    spots = np.array(values)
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

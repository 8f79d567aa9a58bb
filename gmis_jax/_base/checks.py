"""Check the numbers and shapes that users pass, and say what is wrong with them."""

import importlib
import numbers
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from .conversion import real_array
from .units import PURE, Target


def positive_array(name: str, value: Any, target: Target = PURE) -> np.ndarray:
    array = real_array(name, value, target)
    if (array <= 0).any():
        raise ValueError(f"`{name}` must be positive, but got {array.min():g}. Use values above 0.")
    return array


def positive_number(name: str, value: Any, target: Target = PURE) -> float:
    array = positive_array(name, value, target)
    if array.size != 1:
        raise ValueError(f"`{name}` must be one number, but got shape {array.shape}.")
    return array.item()


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Accept an integer, also when it is written as 1e5."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"`{name}` must be a whole number, but got {value!r}.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but got {value}.")
    return int(float(value)) if not isinstance(value, numbers.Integral) else int(value)


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Drop a shape's axes of length 1, so that a column matches a vector."""
    return tuple(length for length in shape if length != 1)


def one_or_each(name: str, array: np.ndarray, shape: tuple[int, ...], what: str) -> np.ndarray:
    """Spread one value over `shape`, or take one value per entry. Never broadcast further."""
    if array.size == 1:
        return np.full(shape, array.item())
    if squeezed(array.shape) != squeezed(shape):
        raise ValueError(
            f"`{name}` must be one number or have one value per {what}, shape {shape}, "
            f"but got shape {array.shape}."
        )
    return array.reshape(shape)


def symmetric_matrix(name: str, matrix: np.ndarray) -> np.ndarray:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`{name}` must be a square matrix, but got shape {matrix.shape}.")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-5 * np.outer(scale, scale) + 1e-12 * scale.max() ** 2).any():
        raise ValueError(
            f"`{name}` must be symmetric, but entries (i, j) and (j, i) differ by up to "
            f"{np.abs(matrix - matrix.T).max():.3g}. Pass the covariance itself, not a factor."
        )
    return matrix


def jax_can_hold(values: np.ndarray) -> bool:
    """Return whether the values fit JAX's present precision, with room to spare for sums."""
    sizes, limits = np.abs(values[values != 0]), np.finfo(jnp.result_type(float))
    return bool(np.all((sizes < float(limits.max) / 100) & (sizes > float(limits.tiny) * 100)))


def require_jax_can_hold(what: str, values: np.ndarray) -> None:
    if not jax_can_hold(values):
        sizes = np.abs(values[values != 0])
        raise ValueError(
            f"{what} has values from {sizes.min():.1e} to {sizes.max():.1e} in size, which a JAX "
            f"function cannot hold in {jnp.result_type(float)}. Switch to float64 with "
            'jax.config.update("jax_enable_x64", True), or choose other units.'
        )


def optional_module(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs `{module}`, which is not installed. Install gmis_jax with the "
            f"`{extra}` extra, gmis_jax[{extra}]: in its folder, run pip install '.[{extra}]'."
        ) from error

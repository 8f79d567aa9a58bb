"""The array type of our shape annotations, and the product that keeps their precision.

Containers hold device arrays or their host copies.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    Array = Any
else:
    Array = jax.Array | np.ndarray

# A number that a compiled function takes, and sees as an array.
Scalar = float | jax.Array


def matmul(left: Array, right: Array) -> jax.Array:
    # GPUs would otherwise multiply float32 in TF32, which is too coarse for a density.
    return jnp.matmul(left, right, precision="highest")


def root_mean_square(values: np.ndarray) -> float:
    """Return 0 for no values, and infinity if their squares overflow."""
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.mean(values**2))) if values.size else 0.0

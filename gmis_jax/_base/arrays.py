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

"""What counts as a log-likelihood, and what as a failed one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array

LogLikelihood = Callable[[Any], Any]


def has_failed(log_likelihood: Array) -> Array:
    """NaN and +∞ are failures; −∞ is an honest likelihood of 0."""
    return ~(log_likelihood < jnp.inf)


def require_scalar(value: Any) -> None:
    if np.size(value) != 1 or value.dtype.kind in "bc":
        raise ValueError(
            f"The log-likelihood must be a real scalar, but it has shape {np.shape(value)} and "
            f"type {value.dtype}. Sum it over the observations; or, if these are predictions, "
            "pass the function to gm.GaussianLikelihood."
        )


def as_scalar(value: Any) -> jax.Array:
    if value is None or isinstance(value, dict):
        raise TypeError(f"The log-likelihood must return a scalar, but it returned {value!r}.")
    value = jnp.asarray(value)
    require_scalar(value)
    return value.reshape(()).astype(float)

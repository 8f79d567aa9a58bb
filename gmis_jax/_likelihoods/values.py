"""What counts as a log-likelihood, and what as a failed one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.units import PURE
from .._models.worker import split
from .observations import as_array
from .parts import Law, Reader

LogLikelihood = Callable[[Any], Any]


def has_failed(log_likelihood: Array) -> Array:
    """Return which values are failures: NaN and +∞ are, while −∞ is a likelihood of 0."""
    return ~(log_likelihood < jnp.inf)


def as_scalar(value: Any, xp: Any = jnp) -> Any:
    value = split(value)[0]
    if value is None or isinstance(value, dict):
        raise TypeError(f"The log-likelihood must return a scalar, but it returned {value!r}.")
    value = PURE.numbers("The log-likelihood", value)
    kind = np.dtype(getattr(value, "dtype", type(value) if np.isscalar(value) else float))
    if kind.kind in "bc" or (array := as_array("The log-likelihood", value, xp)).size != 1:
        raise ValueError(
            f"The log-likelihood must be a real scalar, but it has shape "
            f"{(len(value),) if isinstance(value, list | tuple) else np.shape(value)} and type "
            f"{kind}. Sum it over the observations; or, if these are predictions, pass the "
            "function to gm.GaussianLikelihood."
        )
    return array.reshape(())


class ValueReader(Reader):
    """Reads the output of a function that gives the log-likelihood itself."""

    name, size = "the log-likelihood", 1

    def flat(self, output: Any, xp: Any) -> Any:
        return as_scalar(output, xp).reshape(1)

    def features(self, flat: Any, xp: Any) -> Any:
        return flat

    def outputs(self, features: np.ndarray) -> np.ndarray:
        return features


class Given(Law):
    def value(self, features: jax.Array) -> jax.Array:
        return features[0]

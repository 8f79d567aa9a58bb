"""Several data sets at once."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp

from .values import LogLikelihood, as_scalar


@final
class JointLikelihood:
    """The likelihood of several independent data sets, Σ log L_i(u).

    One evaluation solves each model once.

    Args:
        likelihoods: A list or dict of likelihoods, of JAX models and black boxes alike. A dict's
            keys name the data sets, and their hyperparameters as "name.noise_std".
    """

    def __init__(self, likelihoods: Sequence[LogLikelihood] | Mapping[str, LogLikelihood]) -> None:
        is_named = isinstance(likelihoods, Mapping)
        parts = list(likelihoods.values()) if isinstance(likelihoods, Mapping) else likelihoods
        if not isinstance(parts, Sequence) or not parts or not all(map(callable, parts)):
            raise TypeError(
                f"`likelihoods` must be a list or dict of one or more likelihoods, but got "
                f"{likelihoods!r}."
            )
        if is_named and not all(isinstance(name, str) for name in likelihoods):
            raise TypeError(f"The keys of `likelihoods` must be strings, but got {[*likelihoods]}.")
        self._parts = tuple(parts)
        self._names = tuple(map(str, likelihoods)) if is_named else None

    def __call__(self, field: Any) -> jax.Array:
        """Evaluate every data set's likelihood at one field.

        Args:
            field: An array, or a dict of them for named unknowns.

        Returns:
            The sum of the log-likelihoods.
        """
        return jnp.sum(jnp.stack([as_scalar(part(field)) for part in self._parts]))

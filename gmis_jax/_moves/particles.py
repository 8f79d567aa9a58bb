"""The chains' states on the device, and what is reported of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .._base.arrays import Array


class Particles(NamedTuple):
    """Evaluated, latent fields. `branches` holds log-likelihoods, and NaN where a solve failed."""

    coefficients: Float[Array, "row coefficient"]
    fields: Float[Array, "row point"]
    branches: Float[Array, "row branch"]
    outputs: Float[Array, "row output"]
    log_terms: Float[Array, "row component"]


class Record(NamedTuple):
    """What is reported of each state. `jump_log_ratio` is NaN without an independence proposal.

    The `fields` are latent until they are stored.
    """

    fields: Float[Array, "*draw point"]
    branches: Float[Array, "*draw branch"]
    log_ratio: Float[Array, "*draw"]
    squared_norm: Float[Array, "*draw"]
    mode: Int[Array, "*draw"]
    accepted: Bool[Array, "*draw"]
    jump_log_likelihood: Float[Array, "*draw"]
    jump_log_ratio: Float[Array, "*draw"]
    watched: Float[Array, "*draw watched"]
    outputs: Float[Array, "*draw output"]

    @property
    def jump_log_weights(self) -> Array:
        return self.jump_log_likelihood.astype(float) - self.jump_log_ratio


def select(take_first: jax.Array, first: Any, second: Any) -> Any:
    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(take_first.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(pick, first, second)


def with_leading(leading: jax.Array, coefficients: jax.Array) -> jax.Array:
    return jnp.concatenate([leading, coefficients[:, leading.shape[1] :]], axis=1)

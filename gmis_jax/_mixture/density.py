"""Gaussian mixtures that are equivalent to the prior, in whitened coefficients.

Component j is N(m_j, I + Σ_t (s_t² − 1) d_t d_tᵀ), with orthonormal directions d_t among the
leading coefficients. In every other direction it is the prior, on any mesh.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base import hardware
from .._base.arrays import Array, matmul
from .._base.batching import padded
from .._base.compiling import jit_quickly
from .components import Components

# A CPU takes directions this many at a time, in a loop that skips the unused ones.
_GROUP = 16
# Hundreds of long directions multiply faster in groups of this size.
_LARGE_GROUP = 64


@dataclasses.dataclass(frozen=True)
class Capacity:
    """The least shape of a run's mixtures. One that fits in it causes no compilation."""

    components: int
    directions: int


class Mixture(NamedTuple):
    """Row t of `directions` belongs to component `owners[t]`. Unused components have weight 0."""

    log_weights: Float[Array, " component"]
    means: Float[Array, "component leading"]
    directions: Float[Array, "group direction leading"]
    stds: Float[Array, "group direction"]
    owners: Int[Array, "group direction"]
    groups_used: Int[Array, ""]


def pack(components: Components, capacity: Capacity) -> Mixture:
    dtype, gaussians = jnp.result_type(float), components.gaussians
    stds = np.concatenate([g.stds for g in gaussians])
    owners = np.repeat(np.arange(len(gaussians)), [len(g.stds) for g in gaussians])
    slots = _room(len(gaussians), capacity.components)
    group = _LARGE_GROUP if min(len(stds), components.leading) > 4 * _LARGE_GROUP else _GROUP
    groups = -(-_room(len(stds), capacity.directions) // group)

    def table(rows: np.ndarray, fill: float, kind: np.dtype) -> np.ndarray:
        return padded(rows, groups * group, fill, kind).reshape(groups, group, *rows.shape[1:])

    with np.errstate(divide="ignore"):
        log_weights = np.log(components.weights)
    mixture = Mixture(
        padded(log_weights, slots, -np.inf, dtype),
        padded(np.stack([g.mean for g in gaussians]), slots, 0, dtype),
        table(np.concatenate([g.directions for g in gaussians]), 0, dtype),
        # A narrower component would be lost in the rounding of its own draws.
        table(np.maximum(stds, 100 * np.finfo(dtype).eps), 1, dtype),
        table(owners, 0, np.dtype(np.int32)),
        np.int32(-(-len(stds) // group)),
    )
    return jax.device_put(mixture)


def _room(needed: int, least: int) -> int:
    return least if needed <= least else 1 << (needed - 1).bit_length()


@jit_quickly
def log_terms(
    mixture: Mixture, leading: Float[Array, "row leading"]
) -> Float[Array, "row component"]:
    """log w_j dμ_j/dμ0 (ξ). The mixture's log density against the prior is their logsumexp."""

    def add(total: jax.Array, directions: Array, stds: Array, owners: Array) -> jax.Array:
        offsets = matmul(leading, directions.T) - jnp.sum(
            directions * mixture.means[owners], axis=1
        )
        terms = -jnp.log(stds) - 0.5 * (stds**-2 - 1) * offsets**2
        return total + matmul(terms, jax.nn.one_hot(owners, total.shape[1], dtype=leading.dtype))

    shift = matmul(leading, mixture.means.T) - 0.5 * jnp.sum(mixture.means**2, axis=1)
    return _over_directions(mixture, add, mixture.log_weights + shift)


def stretched(
    mixture: Mixture, chosen: Int[Array, " row"], noise: Float[Array, "row leading"]
) -> Float[Array, "row leading"]:
    """Give each row of standard normal `noise` the covariance of its `chosen` component."""

    def add(total: jax.Array, directions: Array, stds: Array, owners: Array) -> jax.Array:
        stretch = jnp.where(owners == chosen[:, None], stds - 1, 0)
        return total + matmul(stretch * matmul(noise, directions.T), directions)

    return _over_directions(mixture, add, noise)


def _over_directions(mixture: Mixture, add: Callable[..., jax.Array], start: Array) -> jax.Array:
    tables = (mixture.directions, mixture.stds, mixture.owners)

    def add_group(group: jax.Array, total: jax.Array) -> jax.Array:
        return add(total, *(table[group] for table in tables))

    return hardware.by_platform(
        lambda: jax.lax.fori_loop(0, mixture.groups_used, add_group, start),
        lambda: add(start, *(table.reshape(-1, *table.shape[2:]) for table in tables)),
    )


def choose(
    log_weights: Float[Array, "*row component"], uniform: Float[Array, " draw"]
) -> Int[Array, " draw"]:
    """Draw one index for each uniform number, by inverting the cumulative weights."""
    weights = jnp.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    count = weights.shape[-1]
    # For a short row, a product compiles much faster than a scan.
    cumulative = (
        matmul(weights, np.triu(np.ones((count, count))))
        if count < 256
        else jnp.cumsum(weights, axis=-1)
    )
    passed = (cumulative >= uniform[:, None] * cumulative[..., -1:]) & (weights > 0)
    return jnp.argmax(passed, axis=-1)

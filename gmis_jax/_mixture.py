"""Gaussian mixtures that are equivalent to the prior, in whitened coefficients.

Component j is N(m_j, I + Σ_t (s_t² − 1) d_t d_tᵀ), with orthonormal directions d_t among the
leading coefficients, the head. In every other direction it is the prior, on any mesh.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ._arrays import Array, matmul

# Directions are processed this many at a time, in a loop that skips the unused ones.
_GROUP = 16


class Gaussian(NamedTuple):
    """One component, on the host. Its rank varies, so `pack` pads it for compiled code."""

    mean: np.ndarray
    directions: np.ndarray
    stds: np.ndarray

    @classmethod
    def prior(cls, head: int) -> "Gaussian":
        return cls(np.zeros(head), np.zeros((0, head)), np.zeros(0))

    def widened(self, factor: float) -> "Gaussian":
        """With the data's share of the precision divided by `factor`."""
        precision = np.minimum(self.stds**-2, 1 + (self.stds**-2 - 1) / factor)
        return self._replace(stds=precision**-0.5)


class Components(NamedTuple):
    """A mixture on the host. `modes` numbers each component's mode, and is −1 for a guard."""

    weights: np.ndarray
    gaussians: tuple[Gaussian, ...]
    modes: np.ndarray

    @classmethod
    def prior(cls, head: int) -> "Components":
        return cls(np.ones(1), (Gaussian.prior(head),), np.zeros(1, int))

    def select(self, chosen: np.ndarray) -> "Components":
        gaussians = tuple(g for g, wanted in zip(self.gaussians, chosen, strict=True) if wanted)
        return Components(
            self.weights[chosen] / self.weights[chosen].sum(), gaussians, self.modes[chosen]
        )

    def heaviest(self, count: int) -> "Components":
        return self.select(np.argsort(np.argsort(-self.weights)) < count)

    @classmethod
    def join(cls, parts: Sequence["Components"], shares: Sequence[float]) -> "Components":
        weights = np.concatenate([s * p.weights for s, p in zip(shares, parts, strict=True)])
        gaussians = tuple(g for part in parts for g in part.gaussians)
        return cls(weights / weights.sum(), gaussians, np.concatenate([p.modes for p in parts]))


@dataclasses.dataclass(frozen=True)
class Capacity:
    """The fixed shape of a run's mixtures, so that no refit causes a compilation."""

    head: int
    components: int
    directions: int


class Mixture(NamedTuple):
    """Row t of `directions` belongs to component `owners[t]`. Unused components have weight 0."""

    log_weights: Float[Array, " component"]
    means: Float[Array, "component head"]
    directions: Float[Array, "group direction head"]
    stds: Float[Array, "group direction"]
    owners: Int[Array, "group direction"]
    groups_used: Int[Array, ""]


def pack(components: Components, capacity: Capacity) -> Mixture:
    """If the directions do not all fit, those closest to the prior are left to the prior."""
    dtype = jnp.result_type(float)
    gaussians = components.gaussians
    stds = np.concatenate([g.stds for g in gaussians])
    owners = np.repeat(np.arange(len(gaussians)), [len(g.stds) for g in gaussians])
    kept = np.sort(np.argsort(-np.abs(np.log(stds)), kind="stable")[: capacity.directions])
    groups = -(-capacity.directions // _GROUP)

    def table(rows: np.ndarray, fill: float, kind: np.dtype) -> np.ndarray:
        return padded(rows[kept], groups * _GROUP, fill, kind).reshape(
            groups, _GROUP, *rows.shape[1:]
        )

    with np.errstate(divide="ignore"):
        log_weights = np.log(components.weights)
    mixture = Mixture(
        padded(log_weights, capacity.components, -np.inf, dtype),
        padded(np.stack([g.mean for g in gaussians]), capacity.components, 0, dtype),
        table(np.concatenate([g.directions for g in gaussians]), 0, dtype),
        # A narrower component would be lost in the rounding of its own draws.
        table(np.maximum(stds, 100 * np.finfo(dtype).eps), 1, dtype),
        table(owners, 0, np.dtype(np.int32)),
        np.int32(-(-len(kept) // _GROUP)),
    )
    return jax.device_put(mixture)


def padded(
    rows: np.ndarray, length: int, fill: float = 0, dtype: np.dtype | None = None
) -> np.ndarray:
    result = np.full((length, *rows.shape[1:]), fill, dtype or rows.dtype)
    result[: len(rows)] = rows
    return result


@jax.jit
def log_terms(mixture: Mixture, head: Float[Array, "row head"]) -> Float[Array, "row component"]:
    """log w_j dμ_j/dμ0 (ξ). The mixture's log density against the prior is their logsumexp."""

    def add_group(group: jax.Array, total: jax.Array) -> jax.Array:
        directions, stds, owners = (
            a[group] for a in (mixture.directions, mixture.stds, mixture.owners)
        )
        offsets = matmul(head, directions.T) - jnp.sum(directions * mixture.means[owners], axis=1)
        terms = -jnp.log(stds) - 0.5 * (stds**-2 - 1) * offsets**2
        return total + matmul(terms, jax.nn.one_hot(owners, total.shape[1], dtype=head.dtype))

    shift = matmul(head, mixture.means.T) - 0.5 * jnp.sum(mixture.means**2, axis=1)
    return jax.lax.fori_loop(0, mixture.groups_used, add_group, mixture.log_weights + shift)


def stretched(
    mixture: Mixture, chosen: Int[Array, " row"], noise: Float[Array, "row head"]
) -> Float[Array, "row head"]:
    """Give each row of standard normal `noise` the covariance of its `chosen` component."""

    def add_group(group: jax.Array, total: jax.Array) -> jax.Array:
        directions = mixture.directions[group]
        stretch = jnp.where(mixture.owners[group] == chosen[:, None], mixture.stds[group] - 1, 0)
        return total + matmul(stretch * matmul(noise, directions.T), directions)

    return jax.lax.fori_loop(0, mixture.groups_used, add_group, noise)


def choose(
    log_weights: Float[Array, "*row component"], uniform: Float[Array, " draw"]
) -> Int[Array, " draw"]:
    """One index for each uniform number, by inversion."""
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

"""k-means (Lloyd, 1982), with the number of clusters chosen by BIC (Schwarz, 1978)."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, UInt32

from .._base.arrays import Array, matmul
from .._base.random import normals_and_uniforms
from .clusters import Sample, fit_clusters, mean_log_density
from .density import choose

_MAX_SWEEPS = 20


def kmeans(
    points: Float[Array, "row dim"],
    weights: Float[Array, " row"],
    count: Int[Array, ""],
    uniform: Float[Array, " cluster"],
) -> Float[Array, "cluster row"]:
    """One-hot memberships of `count` clusters, by Lloyd's sweeps from a k-means++ start.

    The start is that of Arthur and Vassilvitskii (2007).
    """
    slots = len(uniform)

    def add_centre(
        j: jax.Array, seeded: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        centres, nearest = seeded
        odds = jnp.log(weights) + jnp.log(jnp.where(j == 0, 1, nearest + 1e-30))
        centre = points[choose(odds, uniform[j][None])[0]]
        return centres.at[j].set(centre), jnp.minimum(
            nearest, jnp.sum((points - centre) ** 2, axis=1)
        )

    def memberships(centres: jax.Array) -> jax.Array:
        closeness = (
            jnp.matmul(centres, points.T, precision="highest")
            - 0.5 * jnp.sum(centres**2, axis=1)[:, None]
        )
        labels = jnp.argmax(
            jnp.where(jnp.arange(slots)[:, None] < count, closeness, -jnp.inf), axis=0
        )
        return jax.nn.one_hot(labels, slots, axis=0, dtype=points.dtype)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centres, _, sweeps = state
        shares = memberships(centres) * weights
        mass = shares.sum(axis=1, keepdims=True)
        moved = jnp.where(mass > 0, matmul(shares, points) / mass, centres)
        return moved, jnp.any(moved != centres), sweeps + 1

    unseeded = (jnp.zeros((slots, points.shape[1])), jnp.full(len(points), jnp.inf))
    centres, _ = jax.lax.fori_loop(0, count, add_centre, unseeded)
    start = (centres, jnp.array(True), jnp.array(0))
    return memberships(jax.lax.while_loop(lambda s: s[1] & (s[2] < _MAX_SWEEPS), sweep, start)[0])


@functools.partial(jax.jit, static_argnames="slots")
def kmeans_by_bic(
    sample: Sample,
    scales: Float[Array, " dim"],
    key: UInt32[Array, "2"],
    fewest: int | Int[Array, ""],
    slots: int,
) -> tuple[Float[Array, "cluster row"], Int[Array, ""]]:
    """The memberships and count, from `fewest` to `slots`, whose diagonal mixture has least BIC.

    Distances are taken between points × `scales`.
    """
    _, uniform = normals_and_uniforms(key, 0, slots, 0, slots)
    size = 1 / jnp.sum(sample.weights**2 * sample.repeats)
    penalty = (2 * sample.points.shape[1] + 1) * jnp.log(size + 1)
    scaled = (sample.points - matmul(sample.weights, sample.points)) * scales

    def try_count(count: jax.Array, best: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        memberships = kmeans(scaled, sample.weights, count, uniform[count - 1])
        _, log_joint = fit_clusters(sample, memberships, count, diagonal=True)
        bic = count * penalty - 2 * size * mean_log_density(sample, log_joint)
        return jax.tree.map(
            lambda new, old: jnp.where(bic < best[0], new, old), (bic, memberships, count), best
        )

    nothing = (jnp.array(jnp.inf, float), jnp.zeros((slots, len(scaled))), jnp.array(0))
    _, memberships, count = jax.lax.fori_loop(fewest, slots + 1, try_count, nothing)
    return memberships, count

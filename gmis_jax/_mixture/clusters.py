"""Weighted samples, and the Gaussian that each cluster of one is given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int

from .._base.arrays import Array, matmul


class Sample(NamedTuple):
    """`weights` sum to 1, and are 0 for padding. A row that occurs n times has `repeats` n."""

    points: Float[Array, "row dim"]
    weights: Float[Array, " row"]
    repeats: Float[Array, " row"]


class Clusters(NamedTuple):
    """`spreads` are variances or covariance matrices, and `sizes` effective numbers of points."""

    log_weights: Float[Array, " cluster"]
    means: Float[Array, "cluster dim"]
    spreads: Float[Array, "cluster dim"] | Float[Array, "cluster dim dim"]
    sizes: Float[Array, " cluster"]


def guarded_variances(variances: jax.Array, size: jax.Array) -> jax.Array:
    """Pull variances towards the prior's, and all the way for a chain stuck on one point."""
    evidence = jnp.maximum(size - 2, 0)
    return jnp.maximum(variances, 1e-10) ** (evidence / (evidence + 8))


def diagonal_log_density(points: jax.Array, mean: jax.Array, variances: jax.Array) -> jax.Array:
    return -0.5 * jnp.sum((points - mean) ** 2 / variances + jnp.log(variances), axis=-1)


def fit_clusters(
    sample: Sample,
    responsibilities: Float[Array, "cluster row"],
    count: Int[Array, ""],
    diagonal: bool,
) -> tuple[Clusters, Float[Array, "cluster row"]]:
    """The moments of the first `count` clusters, and log w_j N_j(x) up to a constant.

    Full covariances are shrunk towards the identity, so whiten the points for them.
    """
    slots, (rows, dim) = len(responsibilities), sample.points.shape
    tiny = jnp.finfo(sample.points.dtype).tiny

    def fit_one(j: jax.Array, fitted: tuple[Clusters, jax.Array]) -> tuple[Clusters, jax.Array]:
        weights = sample.weights * responsibilities[j]
        mass = weights.sum()
        weights /= jnp.maximum(mass, tiny)
        size = mass / jnp.maximum(jnp.sum(weights * sample.weights * sample.repeats), tiny)
        mean = jnp.matmul(weights, sample.points, precision="highest")
        centred = sample.points - mean
        if diagonal:
            spread = guarded_variances(matmul(weights, centred**2), size)
            log_density = diagonal_log_density(sample.points, mean, spread)
        else:
            scatter = jnp.matmul(centred.T * weights, centred, precision="highest")
            shrinkage = 1 / (size + 1)
            spread = (1 - shrinkage) * scatter + shrinkage * jnp.eye(dim)
            # Padded dimensions hold zeros, and must not favour the larger clusters.
            spread += jnp.diag(jnp.where(jnp.any(sample.points, axis=0), 0, 1 - shrinkage))
            root = jnp.linalg.cholesky(spread)
            whitening = solve_triangular(root, jnp.eye(dim), lower=True)
            log_density = -0.5 * jnp.sum(matmul(centred, whitening.T) ** 2, axis=1)
            log_density -= jnp.sum(jnp.log(jnp.diag(root)))
        one = (Clusters(jnp.log(mass), mean, spread, size), jnp.log(mass) + log_density)
        return jax.tree.map(lambda every, entry: every.at[j].set(entry), fitted, one)

    spreads = jnp.ones((slots, dim) if diagonal else (slots, dim, dim))
    unused = Clusters(jnp.full(slots, -jnp.inf), jnp.zeros((slots, dim)), spreads, jnp.zeros(slots))
    return jax.lax.fori_loop(0, count, fit_one, (unused, jnp.full((slots, rows), -jnp.inf)))


def mean_log_density(sample: Sample, log_joint: Float[Array, "cluster row"]) -> Float[Array, ""]:
    """Return the sample objective of Feng and Li (2018), per draw and up to a constant."""
    return jnp.sum(sample.weights * jax.nn.logsumexp(log_joint, axis=0))

"""The informed subspace: orthonormal rows in whose coordinates warm-up makes its fits.

Outside it, every component is the prior. Its size is a multiple of `CHUNK`, unless it holds all
coefficients, so that few shapes are ever compiled.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, matmul
from .._base.batching import padded
from .._base.compiling import jit_quickly
from .._base.random import normals_and_uniforms
from .components import Components, Gaussian

CHUNK = 32
# A basis that grows is padded to so many values at once, which costs less than compiling again.
_FREE_PADDING = 2**20
Basis = Float[Array, "direction leading"]


@jax.jit
def project(basis: Basis, coefficients: Float[Array, "row _"]) -> Float[Array, "row direction"]:
    leading = min(basis.shape[1], coefficients.shape[1])
    return matmul(coefficients[:, :leading], basis[:, :leading].T)


@jit_quickly
def new_directions(
    basis: Basis, vectors: Float[Array, "chunk leading"]
) -> tuple[Float[Array, "chunk leading"], Float[Array, ""]]:
    """Orthonormal rows that span what `basis` misses of `vectors`, and the mean square of that.

    `basis` may have rows of zeros. Rounding counts as nothing missed.
    """

    def outside(rows: jax.Array) -> jax.Array:
        return rows - matmul(matmul(rows, basis.T), basis)

    missed = outside(outside(vectors))
    rounding = (30 * jnp.finfo(vectors.dtype).eps) ** 2 * jnp.sum(vectors**2)
    # A trace of noise gives vectors of low rank, or of zeros, directions of their own to fill in.
    noise, _ = normals_and_uniforms(jnp.zeros(2, jnp.uint32), 0, len(vectors), vectors.shape[1], 0)
    units = missed / (jnp.linalg.norm(missed, axis=1, keepdims=True) + 1e-30)
    start = outside(units + 1e-6 * noise / vectors.shape[1] ** 0.5)
    rows = jax.lax.fori_loop(0, 3, lambda _, rows: outside(jnp.linalg.qr(rows.T)[0].T), start)
    return rows, jnp.maximum(jnp.sum(missed**2) - rounding, 0) / len(vectors)


def extended(basis: np.ndarray, vectors: Array, negligible: float = 0.0) -> np.ndarray:
    """Add a chunk of directions for `vectors`, unless what `basis` misses is `negligible`."""
    size, leading = basis.shape
    if size == leading:
        return basis
    room = max(CHUNK, 1 << (size - 1).bit_length(), min(leading, _FREE_PADDING // leading))
    rows, missed = jax.device_get(new_directions(padded(basis, room), vectors))
    if not missed > negligible:
        return basis
    if size + CHUNK >= leading:
        return np.eye(leading, dtype=basis.dtype)
    is_orthonormal = np.allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-3)
    return np.concatenate([basis, rows]) if is_orthonormal else basis


def lifted(components: Components, basis: np.ndarray) -> Components:
    """Map a mixture from the subspace's coordinates to coefficients."""

    def lift(gaussian: Gaussian) -> Gaussian:
        rows = gaussian.directions @ basis
        # A Newton step undoes the rounding, since draws follow the density only if rows are
        # orthonormal.
        rows = 1.5 * rows - 0.5 * (rows @ rows.T) @ rows
        return Gaussian(gaussian.mean @ basis, rows, gaussian.stds)

    return components._replace(gaussians=tuple(map(lift, components.gaussians)))


def projected(components: Components, basis: np.ndarray) -> Components:
    """Map a mixture from coefficients to the subspace. What lies outside is left to the prior."""
    leading = min(basis.shape[1], components.leading)
    rows = basis[:, :leading].T
    gaussians = (
        with_precision(g.mean[:leading] @ rows, g.directions[:, :leading] @ rows, g.stds)
        for g in components.gaussians
    )
    return components._replace(gaussians=tuple(gaussians))


def with_precision(mean: np.ndarray, directions: np.ndarray, stds: np.ndarray) -> Gaussian:
    """A Gaussian with the precision that these directions give, though no longer orthonormal."""
    left, singular, span = np.linalg.svd(directions, full_matrices=False)
    within = left * np.minimum(singular, 1)
    excess, rotation = np.linalg.eigh((within.T * (stds**-2 - 1)) @ within)
    return Gaussian(mean, rotation.T @ span, np.maximum(1 + excess, 1e-4) ** -0.5)

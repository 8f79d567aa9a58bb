"""Move a Gaussian to a weighted sample's moments, only as far as the sample's noise allows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, matmul
from .._base.compiling import jit_quickly
from .clusters import Sample
from .stack import Dense

# In standard errors. Noise seldom passes it in any of a few hundred coordinates.
_SIGNIFICANT = 3.7
# Against chains' states, the Gaussian that is moved counts as this many.
_STATES_IN_BASE = 20


class _Noise(NamedTuple):
    """The sampling error of a mean with weights w: `size` is 1/Σw², and `typical` Σ|w|³/Σw²."""

    size: jax.Array
    typical: jax.Array
    largest: jax.Array
    is_signed: jax.Array

    def edges(self, dimension: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The range of the eigenvalues of a sample covariance whose true value is the identity.

        With equal weights it is that of Marchenko and Pastur (1967). A heavy row stands out
        beyond that.
        """
        room = (jnp.sqrt(dimension) + 1) ** 2
        ratio, heavy = room / self.size, room * self.largest
        above = 2 * jnp.sqrt(ratio) + room * self.typical
        above = jnp.maximum(above, jnp.where(heavy**2 > ratio, heavy + ratio / heavy + ratio, 0))
        return jnp.where(self.is_signed, 1 / (1 + above), (1 - jnp.sqrt(ratio)) ** 2), 1 + above


def weighted_moments(points: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean = matmul(weights, points)
    scaled = (points - mean) * jnp.sqrt(weights[:, None])
    return mean, matmul(scaled.T, scaled)


def corrected(base: Dense, sample: Sample, control: Float[Array, " row"]) -> Dense:
    """Move `base` to the sample's moments, as far as they stand out from its noise.

    Unless they are 0, the weights `control` make the same rows a sample of `base`. Its moments are
    known, so they serve as a control variate, and the noise falls as the fit improves.
    """
    points, weights, repeats = sample
    dim, has_control = points.shape[1], control.any()
    size = 1 / jnp.sum(weights**2 * repeats)
    scaled = jnp.abs(weights - control) * repeats
    # However close the two are, the control's own covariance must be well estimated.
    variance = jnp.maximum(jnp.sum(scaled**2 / repeats), 0.01 / size)
    noise = _Noise(1 / variance, jnp.sum(scaled**3 / repeats) / variance, scaled.max(), has_control)
    whitened = base.whiten(points)

    def controlled(mean: jax.Array, covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Correct the moments by the error that the control makes in those of `base`."""
        control_mean, control_covariance = weighted_moments(whitened, control)
        values, vectors = jnp.linalg.eigh(control_covariance)
        # Relative to the control's own spread, so that the result stays positive definite.
        undo = matmul(vectors / jnp.sqrt(jnp.maximum(values, 0) + dim / size / 2), vectors.T)
        return mean - control_mean, jnp.eye(dim) + matmul(
            matmul(undo, covariance - control_covariance), undo
        )

    moments = weighted_moments(whitened, weights)
    mean, covariance = jax.lax.cond(has_control, controlled, lambda *same: same, *moments)
    # A few chains that stand still would give a component so narrow that they never moved again.
    doubt = jnp.where(repeats.max() > 1, _STATES_IN_BASE / (_STATES_IN_BASE + size), 0)
    covariance += doubt * (jnp.eye(dim) - covariance)
    root, inverse = _denoised_root(covariance, noise)
    moved = base.moved(matmul(root, _denoised_mean(matmul(inverse, mean), noise.size)), root)
    is_useless = has_control & ((noise.size < size) | (size < 30))
    return jax.tree.map(lambda old, new: jnp.where(is_useless, old, new), base, moved)


def _block_sizes(dimension: int) -> list[int]:
    return [2**n for n in range(dimension.bit_length()) if 1.4 * 2**n < dimension] + [dimension]


def _denoised_root(covariance: jax.Array, noise: _Noise) -> tuple[jax.Array, jax.Array]:
    """R and its inverse, where R Rᵀ keeps the real differences of `covariance` from the identity.

    Noise grows with the dimension, so small leading blocks go first, where weak effects show.
    """
    dim, size = len(covariance), noise.size
    variances, blocks = jnp.maximum(jnp.diag(covariance), 1e-12), jnp.array(_block_sizes(dim))
    stands_out = (size - 2) * (variances - 1 - jnp.log(variances)) > 1.3 * _SIGNIFICANT**2
    scales = jnp.where(stands_out & (size > 4), jnp.sqrt(variances), 1)

    def denoise(number: jax.Array, roots: tuple[jax.Array, jax.Array]) -> Any:
        root, inverse = roots
        inside = jnp.arange(dim) < blocks[number]
        left = matmul(matmul(inverse, covariance), inverse.T)
        values, vectors = jnp.linalg.eigh(jnp.where(inside & inside[:, None], left, jnp.eye(dim)))
        stds = jnp.sqrt(_shrunk(jnp.maximum(values, 1e-6), blocks[number], noise))
        change, undo = (matmul(vectors * factor, vectors.T) for factor in (stds, 1 / stds))
        return matmul(root, change), matmul(undo, inverse)

    supported = jnp.sum((jnp.sqrt(blocks) + 1) ** 2 <= 0.7 * size)
    return jax.lax.fori_loop(0, supported, denoise, (jnp.diag(scales), jnp.diag(1 / scales)))


def _shrunk(values: jax.Array, count: jax.Array, noise: _Noise) -> jax.Array:
    """The true variance along each sample eigenvector. All but `count` of the values are 1.

    Outside the noise's bulk the spiked covariance model gives it. Inside, the eigenvalues are
    shrunk by the share of their spread that noise explains.
    """
    low, high = noise.edges(count)
    outside, ratio = (values < low) | (values > high), count / noise.size
    spread = jnp.sum(jnp.where(outside, 0, values - 1) ** 2)
    signal = 1 - (1.2 * count + 6) / noise.size * (count - outside.sum()) / (spread + 1e-30)
    shrunk = jnp.maximum(signal, 0) * (values - 1)
    half = (values + 1 - ratio) / 2
    spike = half - 1 + jnp.sign(values - 1) * jnp.sqrt(jnp.maximum(half**2 - values, 0))
    along = jnp.clip((1 - ratio / spike**2) / (1 + ratio / spike), 0, 1) * spike
    is_spike = outside & (jnp.abs(along) > jnp.abs(shrunk))
    return jnp.maximum(1 + jnp.where(is_spike, along, shrunk), 1e-6)


def _denoised_mean(mean: jax.Array, size: jax.Array) -> jax.Array:
    """Shrink the mean in bands of coordinates (James and Stein, 1961), sparing outstanding ones."""
    edges = _block_sizes(len(mean))
    bands = np.searchsorted(edges, np.arange(len(mean)), "right") == np.arange(len(edges))[:, None]
    members = bands & (size * mean**2 < _SIGNIFICANT**2)
    counts, energies = members.sum(axis=1), jnp.sum(members * mean**2, axis=1)
    noise = jnp.minimum((counts + jnp.sqrt(2 * counts)) / size / (energies + 1e-30), 1)
    return mean * (1 - jnp.sum(members * noise[:, None], axis=0))


@jit_quickly
def outstanding(sample: Sample) -> Float[Array, " dim"]:
    """How far each coordinate's moments are from the prior's, and 0 where noise explains that."""
    mean = matmul(sample.weights, sample.points)
    variance = jnp.maximum(matmul(sample.weights, (sample.points - mean) ** 2), 1e-12)
    size = 1 / jnp.sum(sample.weights**2 * sample.repeats)
    surprise = size * (mean**2 + variance - 1 - jnp.log(variance))
    return jnp.where(surprise > 2 * _SIGNIFICANT**2, surprise, 0)

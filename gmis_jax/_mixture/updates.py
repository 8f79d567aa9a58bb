"""One step of EM for a whole stack, and how well a stack fits a weighted sample.

EM is expectation maximisation (Dempster et al., 1977).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._base.arrays import Array, Scalar, matmul
from .._base.compiling import jit_quickly
from .clusters import Sample
from .moments import corrected
from .stack import Dense, Stack, for_each, log_joint

# A cluster with less of the weight is dropped.
_LEAST_SHARE = 1e-4


class Quality(NamedTuple):
    """Both are 1 for a perfect fit. `efficiency` is the effective share of draws from it."""

    overlap: jax.Array
    efficiency: jax.Array


class Judged(NamedTuple):
    """The weights `controls[j]` make the rows a sample of component j."""

    stack: Stack
    responsibilities: Float[Array, "slot row"]
    controls: Float[Array, "slot row"]
    quality: Quality


@jit_quickly
def judged(stack: Stack, sample: Sample, log_density: Float[Array, " row"]) -> Judged:
    """Measure how well `stack` fits the sample, and give its responsibilities and controls.

    `log_density` is that of the rows against the prior, and ∞ for padding.
    """
    joint = log_joint(stack, sample.points)
    fit_weights = jax.nn.softmax(jax.nn.logsumexp(joint, axis=0) - log_density)
    quality = (
        jnp.minimum(fit_weights, sample.weights).sum(),
        1 / jnp.sum(sample.weights**2 / (fit_weights + 1e-30)),
    )
    controls = jnp.nan_to_num(jax.nn.softmax(joint - log_density, axis=1))
    return Judged(
        stack, jax.nn.softmax(joint, axis=0), controls, Quality(*map(jnp.nan_to_num, quality))
    )


@jit_quickly
def better(first: Judged, second: Judged, handicap: Scalar) -> Judged:
    """Return `first` if its overlap is at least `handicap` times that of `second`, or `second`."""
    is_first = first.quality.overlap >= handicap * second.quality.overlap
    return jax.tree.map(lambda a, b: jnp.where(is_first, a, b), first, second)


@jit_quickly
def inherited(parents: Judged, sample: Sample, responsibilities: Float[Array, "slot row"]) -> Stack:
    """For each cluster, the parent that it overlaps most, moved to its mean in informed directions.

    A few points give no shape, but they may be all that is known of a mode.
    """
    shares = responsibilities * sample.weights
    masses, nearest = shares.sum(axis=1), matmul(shares, parents.responsibilities.T).argmax(axis=1)
    means, axes, stds = (part[nearest] for part in parents.stack.gaussians)
    offsets = matmul(shares, sample.points) / (masses[:, None] + 1e-30) - means
    along = jnp.maximum(1 - stds**2, 0) * jnp.einsum(
        "sad,sd->sa", axes, offsets, precision="highest"
    )
    means += jnp.einsum("sad,sa->sd", axes, along, precision="highest")
    return Stack(
        jnp.where(masses > _LEAST_SHARE, jnp.log(masses), -jnp.inf), Dense(means, axes, stds)
    )


@jit_quickly
def updated(
    stack: Stack, sample: Sample, responsibilities: Float[Array, "slot row"], controls: Array
) -> Stack:
    """Move each component to its cluster's moments. `controls` may be 0."""
    shares = responsibilities * sample.weights
    masses = shares.sum(axis=1)
    is_used = (stack.log_weights > -jnp.inf) & (masses > _LEAST_SHARE)

    def update(base: Dense, share: jax.Array, control: jax.Array) -> Dense:
        return corrected(base, sample._replace(weights=share / share.sum()), control)

    gaussians = for_each(update, is_used, stack.gaussians, shares, controls)
    return Stack(jnp.where(is_used, jnp.log(masses), -jnp.inf), gaussians)


@jit_quickly
def sharpened(stack: Stack, factor: Scalar) -> Stack:
    """The fit to expect when the temperature is multiplied by `factor`, were the model linear."""

    def sharpen(gaussian: Dense) -> Dense:
        mean, axes, stds = gaussian
        precision = jnp.maximum(stds**-2, 1 + factor * (stds**-2 - 1))
        return Dense(mean, axes, precision**-0.5)

    return stack._replace(
        gaussians=for_each(sharpen, stack.log_weights > -jnp.inf, stack.gaussians)
    )

"""Gaussians from gradients: at a peak by their differences, and over draws by their spread."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._base.arrays import Array, Scalar, matmul
from .._base.compiling import jit_brief, jit_quickly
from .._mixture.clusters import Sample
from .._mixture.moments import weighted_moments
from .._mixture.stack import Dense, Stack, for_each, log_joint

# A flat or saddle-shaped direction is given no more than this sd. The prior's is 1.
_WIDEST = 2.0
# In sd. A longer Newton step shows that the point is no smooth peak.
_LONGEST_STEP = 4.0
# Relative to the present fit, which so holds wherever the draws do not reach.
_RIDGE = 0.05


@jit_brief
def laplace(
    guess: Dense,
    centre: Float[Array, " dim"],
    slopes: Float[Array, "probe dim"],
    scale: Scalar,
    may_go_far: bool | jax.Array = False,
) -> Dense:
    """Fit a Laplace approximation at `centre`, from differences of the gradient.

    `slopes` are the log-likelihood's at `centre`, and at `scale` sd along each axis of `guess`.
    """
    whitened = matmul(slopes, guess.axes.T * guess.stds)
    bends = (whitened[0] - whitened[1:]) / scale
    # Rounding spoils an entry in proportion to the sd of the axis that it was probed along.
    trust = guess.stds[:, None] ** 2
    bends = (bends * trust + bends.T * trust.T) / (trust + trust.T)
    values, vectors = jnp.linalg.eigh(bends + jnp.diag(guess.stds**2))
    root = vectors / jnp.sqrt(jnp.abs(values) + 1e-12)
    fit = guess._replace(mean=centre).moved(jnp.zeros_like(centre), root)
    stds = jnp.minimum(fit.stds, _WIDEST)
    step = stds * matmul(fit.axes, slopes[0] - centre)
    step = jnp.where(jnp.linalg.norm(step) < jnp.where(may_go_far, jnp.inf, _LONGEST_STEP), step, 0)
    return Dense(centre + matmul(stds * step, fit.axes), fit.axes, stds)


@jit_quickly
def score_matched(stack: Stack, sample: Sample, slopes: Float[Array, "row dim"]) -> Stack:
    """The Gaussians whose scores are closest to the `slopes` of the log-likelihood and the prior.

    Each covariance Σ solves Σ cov(score) Σ = cov(points). That is exact for a Gaussian from
    any draws that span the space, whatever their distribution.
    """
    points, weights, _ = sample
    shares = jax.nn.softmax(log_joint(stack, points), axis=0) * weights
    masses, ridge = shares.sum(axis=1), _RIDGE * jnp.eye(points.shape[1])

    def power(matrix: jax.Array, exponent: float) -> jax.Array:
        values, vectors = jnp.linalg.eigh(matrix)
        return vectors * jnp.maximum(values, 1e-7 * values[-1]) ** exponent

    def match(base: Dense, share: jax.Array) -> Dense:
        scores = matmul(slopes - points, base.axes.T * base.stds)
        mean, spread = weighted_moments(base.whiten(points), share / share.sum())
        _, steepness = weighted_moments(scores, share / share.sum())
        half = jnp.linalg.cholesky(spread + ridge)
        return base.moved(
            mean, matmul(half, power(matmul(matmul(half.T, steepness + ridge), half), -0.25))
        )

    is_used = masses > 0.01
    gaussians = for_each(match, is_used, stack.gaussians, shares)
    return Stack(jnp.where(is_used, jnp.log(masses), -jnp.inf), gaussians)

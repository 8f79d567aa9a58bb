"""A leapfrog trajectory on the surrogate's posterior, with one solve at its end.

Leapfrog is reversible and keeps volume under any force. So a poor surrogate costs acceptance, and
never changes the posterior.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Float

from .._base.arrays import Array, matmul
from .._geometry.surrogate import Surrogate, predict
from .._mixture.density import log_terms
from .interface import Noise, Offer
from .particles import Particles
from .transition import Kernel

_LEAPS = 10
# A path whose energy is this far off has diverged, and its end is not shown to the model.
_DIVERGED = 50.0


def propose(kernel: Kernel, chains: Particles, noise: Noise) -> Offer:
    assert kernel.surrogate is not None
    lengths = kernel.path_length * (0.4 + 1.2 * noise.size)
    end, log_odds = trajectory(
        kernel.surrogate, kernel.temperature, lengths, chains.coefficients, noise.normal
    )
    terms = log_terms(kernel.mixture, end[:, : kernel.mixture.means.shape[1]])
    new, old = (logsumexp(t + kernel.log_bias, axis=-1) for t in (terms, chains.log_terms))
    return Offer(end, log_odds + new - old)


def trajectory(
    surrogate: Surrogate,
    temperature: Float[Array, ""],
    lengths: Float[Array, " row"],
    coefficients: Float[Array, "row coefficient"],
    noise: Float[Array, "row coefficient"],
) -> tuple[Float[Array, "row coefficient"], Float[Array, " row"]]:
    """Follow the network's posterior by leapfrog steps in the basis, and take a pCN step outside.

    Also returns the log of what multiplies the likelihood ratio in the odds of acceptance.
    """
    head = surrogate.basis.shape[1]
    start, momentum = (matmul(part[:, :head], surrogate.basis.T) for part in (coefficients, noise))
    step = lengths[:, None] / _LEAPS

    def misfits(z: jax.Array) -> jax.Array:
        return (
            0.5
            * temperature
            * jnp.sum(predict(surrogate.network, z - surrogate.centre) ** 2, axis=1)
        )

    def leap(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        z, p = state
        z += 0.5 * step * matmul(p, surrogate.root.T)
        p -= step * matmul(z + jax.grad(lambda at: misfits(at).sum())(z), surrogate.root)
        return z + 0.5 * step * matmul(p, surrogate.root.T), p

    end, final = jax.lax.fori_loop(0, _LEAPS, leap, (start, momentum))
    log_odds = 0.5 * jnp.sum((start - end) * (start + end) + momentum**2 - final**2, axis=1)
    before, after = jnp.split(misfits(jnp.concatenate([start, end])), 2)
    # The test is the same in both directions, so the move stays reversible.
    is_sound = jnp.abs(log_odds + before - after) < _DIVERGED

    angle = jnp.minimum(lengths[:, None], math.pi / 2)
    moved = jnp.cos(angle) * coefficients + jnp.sin(angle) * noise
    inside = end - jnp.cos(angle) * start - jnp.sin(angle) * momentum
    moved = moved.at[:, :head].add(matmul(inside, surrogate.basis))
    return jnp.where(is_sound[:, None], moved, coefficients), jnp.where(
        is_sound, log_odds, -jnp.inf
    )

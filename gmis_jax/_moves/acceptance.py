"""The one rule that accepts every move: with probability min(1, exp(ℓ' − ℓ + log odds)).

ℓ = λ log L − log dμ/dμ0 is a state's log weight against the mixture μ. The log odds are 0 for a
move that is reversible for μ.

It is the Metropolis–Hastings rule (Hastings, 1970).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Float

from .._base.arrays import Array
from .._likelihoods.values import has_failed
from .particles import Particles
from .transition import Kernel


class Score(NamedTuple):
    """The two parts of ℓ, kept apart so that a huge log-likelihood cannot swamp the other."""

    log_likelihood: Float[Array, "*row"]
    log_ratio: Float[Array, "*row"]


def score(kernel: Kernel, particles: Particles) -> Score:
    branches = jnp.where(has_failed(particles.branches), -jnp.inf, particles.branches)
    return Score(
        logsumexp(branches + kernel.branch_log_weights, axis=-1),
        logsumexp(particles.log_terms, axis=-1),
    )


def log_gain(
    temperature: jax.Array, current: Score, proposed: Score, log_odds: jax.Array | float
) -> jax.Array:
    """Return the log acceptance ratio, which is −∞ for a proposal that cannot be taken."""
    # Halved, since the difference of two finite values can overflow.
    gain = 2 * temperature * (proposed.log_likelihood / 2 - current.log_likelihood / 2)
    gain += log_odds - (proposed.log_ratio - current.log_ratio)
    return jnp.where((proposed.log_likelihood > -jnp.inf) & ~jnp.isnan(gain), gain, -jnp.inf)


def accepts(
    temperature: jax.Array,
    current: Score,
    proposed: Score,
    uniform: jax.Array,
    log_odds: jax.Array | float = 0.0,
) -> jax.Array:
    return jnp.log(uniform) < log_gain(temperature, current, proposed, log_odds)


def describe(kernel: Kernel, states: Particles) -> tuple[jax.Array, ...]:
    """Each state's log-likelihood, log dμ/dμ0, |ξ|² and mode."""
    nearest = jnp.argmax(jnp.where(kernel.modes >= 0, states.log_terms, -jnp.inf), axis=-1)
    return *score(kernel, states), jnp.sum(states.coefficients**2, axis=-1), kernel.modes[nearest]

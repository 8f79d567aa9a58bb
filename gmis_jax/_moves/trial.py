"""Steps of one move alone, with all that warm-up learns from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.compiling import jit_quickly
from .._geometry.surrogate import Surrogate
from .._mixture.density import log_terms
from .._mixture.subspace import project
from .._solves.evaluator import Evaluator
from . import hamiltonian, independence, sweep
from .acceptance import Score, accepts, log_gain, score
from .blocks import count_gradients, gradient_on_host
from .cycle import Attempt, Key, Solved, noise_at
from .particles import Particles, select
from .transition import Kernel


class Trace(NamedTuple):
    """`tried` and `held` are coordinates in a subspace, and `values` the held log-likelihoods.

    `chance` is that of acceptance, and `ideal` what the leapfrog's error alone would leave of it.
    """

    tried: Float[Array, "*step row direction"]
    residuals: Float[Array, "*step row datum"] | None
    held: Float[Array, "*step row direction"]
    values: Float[Array, "*step row"]
    chance: Float[Array, "*step row"]
    ideal: Float[Array, "*step row"]
    jitter: Float[Array, "*step row"]


def trial(
    move: str,
    evaluator: Evaluator,
    kernel: Kernel,
    chains: Particles,
    key: np.ndarray,
    steps: range,
    basis: jax.Array,
    branch: int,
) -> tuple[Particles, Trace]:
    """Take these `steps` of one `move`, and return the chains and their trace.

    The host waits for the device only at the end, unless the model is a black box.
    """
    # The kernel says which of these it takes, so they share one program.
    traces, kind = [], "step" if move in ("pcn", "sweep") else move
    propose = _with_model if move == "hamiltonian" else _without_model
    for step in steps:
        trajectory = None
        if gradient := gradient_on_host(evaluator, kernel):
            noise = noise_at(chains, key, np.int32(step))[0]
            trajectory = hamiltonian.trajectory_on_host(kernel, chains, noise, gradient)
        attempt, choice, jitter = propose(kind, kernel, chains, key, np.int32(step), trajectory)
        solved = evaluator(attempt.offer.coefficients)
        chains, trace = _concluded(kernel, chains, attempt, choice, jitter, solved[:3], basis)
        traces.append(trace._replace(residuals=solved.residuals[branch]))
    count_gradients(evaluator, kernel, len(steps) * len(chains.fields))
    return chains, jax.tree.map(lambda *parts: np.stack(parts), *jax.device_get(traces))


def _proposed(
    move: str, kernel: Kernel, chains: Particles, key: Key, step: jax.Array, trajectory: Any
) -> tuple[Attempt, jax.Array, jax.Array]:
    """Propose one `move`. Also returns the log odds of its choice of component, and its jitter."""
    noise, _, uniform = noise_at(chains, key, step)
    choice = jnp.zeros_like(uniform)
    if move == "hamiltonian":
        offer, choice = trajectory or hamiltonian.trajectory(kernel, chains, noise)
    elif move == "independence":
        offer = independence.propose(kernel, chains, noise)
    else:
        offer = sweep.propose(kernel, chains, noise, kernel.sweeps)
    terms = log_terms(kernel.mixture, offer.coefficients[:, : kernel.mixture.means.shape[1]])
    return (
        Attempt(offer, terms, jnp.zeros(len(uniform), int), uniform),
        choice,
        hamiltonian.jitter(noise.size),
    )


# A trajectory may hold the user's model, which deserves the compiler's full care.
_with_model, _without_model = (jit(_proposed, static_argnums=0) for jit in (jax.jit, jit_quickly))


@jit_quickly
def _concluded(
    kernel: Kernel,
    chains: Particles,
    attempt: Attempt,
    choice: jax.Array,
    jitter: jax.Array,
    solved: Solved,
    basis: jax.Array,
) -> tuple[Particles, Trace]:
    """Accept or reject a solved attempt, and return the chains and the step's trace."""
    offer = attempt.offer
    proposals = Particles(offer.coefficients, *solved, attempt.log_terms)
    current, proposed = score(kernel, chains), score(kernel, proposals)

    def chance(current: Score, proposed: Score, log_odds: jax.Array) -> jax.Array:
        return jnp.exp(jnp.minimum(log_gain(kernel.temperature, current, proposed, log_odds), 0))

    actual, before, after = chance(current, proposed, offer.log_odds), current, proposed
    if isinstance(kernel.gradient, Surrogate):
        before = current._replace(log_likelihood=kernel.gradient(chains.coefficients)[0])
        after = proposed._replace(log_likelihood=kernel.gradient(offer.coefficients)[0])
    ideal = chance(before, after, offer.log_odds - choice)
    taken = accepts(kernel.temperature, current, proposed, attempt.uniform, offer.log_odds)
    chains = select(taken, proposals, chains)
    values = jnp.where(taken, proposed.log_likelihood, current.log_likelihood)
    tried, held = (project(basis, particles.coefficients) for particles in (proposals, chains))
    return chains, Trace(tried, None, held, values, actual, ideal, jitter)

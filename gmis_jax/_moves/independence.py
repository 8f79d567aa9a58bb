"""The independence proposal (Tierney, 1994): ξ' ~ μ, whatever the chain's state.

So a whole batch can be proposed and solved at once.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, UInt32

from .._base.arrays import Array
from .._base.compiling import jit_brief, jit_quickly
from .._base.random import normals_and_uniforms
from .._mixture.density import Mixture, choose, stretched
from .._mixture.subspace import project
from .acceptance import Score, describe
from .interface import Noise, Offer
from .particles import Particles, Record, with_leading
from .succession import Offers, held_states
from .transition import Kernel


def propose(kernel: Kernel, chains: Particles, noise: Noise) -> Offer:
    biased = kernel.mixture._replace(log_weights=kernel.mixture.log_weights + kernel.log_bias)
    return Offer(_drawn(biased, noise.normal, noise.pick), jnp.zeros_like(noise.pick))


def _drawn(mixture: Mixture, normal: jax.Array, pick: jax.Array) -> jax.Array:
    """Turn normal and uniform numbers into draws of the mixture."""
    chosen = choose(mixture.log_weights, pick)
    offsets = stretched(mixture, chosen, normal[:, : mixture.means.shape[1]])
    return with_leading(mixture.means[chosen] + offsets, normal)


@functools.partial(jit_quickly, static_argnums=(2, 3))
def propose_batch(
    mixture: Mixture, key: UInt32[Array, "2"], rows: int, dimension: int
) -> tuple[Float[Array, "row coefficient"], Float[Array, " row"]]:
    """Draws from the mixture, and a uniform number to accept each by."""
    normal, (pick, uniform) = normals_and_uniforms(key, 0, rows, dimension, 2)
    return _drawn(mixture, normal, pick), uniform


@jit_brief
def accept_batch(
    kernel: Kernel,
    chains: Particles,
    proposals: Particles,
    uniform: Float[Array, " proposal"],
    active: Bool[Array, " step"],
) -> tuple[Particles, Record]:
    """Run the chains through proposals laid out as (step, chain), skipping inactive steps.

    The decisions rest on scalars and yield indices, so a rejected field is never copied.
    """
    count = len(chains.fields)
    # One table of scalars makes one gather, and a small program compiles sooner.
    before, offered = (
        jnp.column_stack(
            [*describe(kernel, particles), project(kernel.watched, particles.coefficients)]
        )
        for particles in (chains, proposals)
    )
    jumps = Score(*(offered[:, i].reshape(-1, count) for i in range(2)))
    offers = Offers(jumps, uniform.reshape(-1, count), active)
    held = held_states(kernel.temperature, Score(before[:, 0], before[:, 1]), offers)

    def at(held: jax.Array, start: jax.Array, proposed: jax.Array) -> jax.Array:
        """Gather the rows of the states that are `held`, where 0 stands for the `start`."""
        rows = jnp.maximum(held - 1, 0) * count + jnp.arange(count)
        taken = proposed.at[rows].get(mode="promise_in_bounds")
        return jnp.where((held > 0)[..., None], taken, start)

    table, states = (
        at(held, before, offered),
        jax.tree.map(functools.partial(at, held), chains, proposals),
    )
    record = Record(
        states.fields,
        states.branches,
        table[..., 1],
        table[..., 2],
        table[..., 3].astype(jnp.int32),
        held == jnp.arange(1, len(held) + 1)[:, None],
        *jumps,
        table[..., 4:],
        states.outputs,
    )
    return jax.tree.map(functools.partial(at, held[-1]), chains, proposals), record

"""ξ' ~ μ, whatever the chain's state. So a whole batch can be proposed and solved at once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, UInt32

from .._base.arrays import Array
from .._base.random import normals_and_uniforms
from .._mixture.density import Mixture, choose, stretched
from .._mixture.subspace import project
from .acceptance import Score, accepts, describe
from .interface import Noise, Offer
from .particles import Particles, Record, select, with_head
from .transition import Kernel


def propose(kernel: Kernel, chains: Particles, noise: Noise) -> Offer:
    biased = kernel.mixture._replace(log_weights=kernel.mixture.log_weights + kernel.log_bias)
    return Offer(_drawn(biased, noise.normal, noise.pick), jnp.zeros_like(noise.pick))


def _drawn(mixture: Mixture, normal: jax.Array, pick: jax.Array) -> jax.Array:
    chosen = choose(mixture.log_weights, pick)
    offsets = stretched(mixture, chosen, normal[:, : mixture.means.shape[1]])
    return with_head(mixture.means[chosen] + offsets, normal)


@functools.partial(jax.jit, static_argnames=("rows", "dimension"))
def propose_batch(
    mixture: Mixture, key: UInt32[Array, "2"], rows: int, dimension: int
) -> tuple[Float[Array, "row coefficient"], Float[Array, " row"]]:
    """Draws from the mixture, and a uniform number to accept each by."""
    normal, (pick, uniform) = normals_and_uniforms(key, 0, rows, dimension, 2)
    return _drawn(mixture, normal, pick), uniform


@jax.jit
def accept_batch(
    kernel: Kernel,
    chains: Particles,
    proposals: Particles,
    uniform: Float[Array, " proposal"],
    active: Bool[Array, " step"],
) -> tuple[Particles, Record]:
    """Run the chains through proposals laid out as (step, chain), skipping inactive steps.

    The scan sees only scalars and yields indices, so a rejected field is never copied.
    """
    count = len(chains.fields)
    described = (describe(kernel, particles) for particles in (chains, proposals))
    # One table of scalars makes one gather, and a small program compiles sooner.
    table = jnp.concatenate([jnp.column_stack(columns) for columns in described])
    offered = jnp.arange(count, len(table)).reshape(-1, count)
    jumps = Score(*(table[count:, i].reshape(-1, count) for i in range(2)))

    def step(carried: tuple[jax.Array, Score], offer: Any) -> tuple[Any, jax.Array]:
        row, proposed, threshold, is_active = offer
        taken = is_active & accepts(kernel.temperature, carried[1], proposed, threshold)
        carried = select(taken, (row, proposed), carried)
        return carried, carried[0]

    start = (jnp.arange(count), Score(table[:count, 0], table[:count, 1]))
    _, held = jax.lax.scan(step, start, (offered, jumps, uniform.reshape(-1, count), active))
    everyone = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), chains, proposals)
    _, log_ratio, squared_norm, mode = jnp.moveaxis(table[held], -1, 0)
    states = (everyone.fields[held], everyone.branches[held], log_ratio, squared_norm)
    watched = project(kernel.watched, everyone.coefficients)[held]
    record = Record(
        *states, mode.astype(jnp.int32), held == offered, *jumps, watched, everyone.outputs[held]
    )
    return jax.tree.map(lambda part: part[held[-1]], everyone), record

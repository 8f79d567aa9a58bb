"""Which proposal an independence chain holds after each step, in sequence or in log depth.

States are numbered 0 for the start, and t + 1 for the proposal of step t. Both ways apply the same
rule to the same numbers, so they give the same chain.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from .._base import hardware
from .._base.arrays import Array
from .acceptance import Score, accepts
from .particles import select

# Doubling compares every pair of steps, so a longer batch is taken in parts of this length.
_LONGEST = 4096


class Offers(NamedTuple):
    scores: Score
    uniform: Float[Array, "step chain"]
    is_active: Bool[Array, " step"]


Held = Int[Array, "step chain"]


def held_states(temperature: Array, start: Score, offers: Offers) -> Held:
    return hardware.by_platform(in_sequence, by_doubling, temperature, start, offers)


def in_sequence(temperature: Array, start: Score, offers: Offers) -> Held:
    """Find the held states by a scan over the steps."""

    def step(carried: tuple[jax.Array, Score], offer: Any) -> tuple[Any, jax.Array]:
        number, (proposed, uniform, is_active) = offer
        taken = is_active & accepts(temperature, carried[1], proposed, uniform)
        carried = select(taken, (jnp.full_like(carried[0], number), proposed), carried)
        return carried, carried[0]

    steps, chains = offers.uniform.shape
    numbers = jnp.arange(1, steps + 1, dtype=jnp.int32)
    return jax.lax.scan(step, (jnp.zeros(chains, jnp.int32), start), (numbers, offers))[1]


def by_doubling(temperature: Array, start: Score, offers: Offers) -> Held:
    """Find the held states in log depth, which suits an accelerator."""
    of_chains = jax.vmap(
        functools.partial(_of_one_chain, temperature), (0, Offers._make([1, 1, None])), 1
    )
    states = jax.tree.map(lambda first, rest: jnp.vstack([first, rest]), start, offers.scores)
    chains = jnp.arange(offers.uniform.shape[1])
    parts = [jnp.zeros((1, len(chains)), jnp.int32)]
    for first in range(0, len(offers.uniform), _LONGEST):
        last, steps = parts[-1][-1], slice(first, first + _LONGEST)
        current = Score(*(part[last, chains] for part in states))
        held = of_chains(current, jax.tree.map(lambda part, steps=steps: part[steps], offers))
        parts.append(jnp.where(held > 0, first + held, last))
    return jnp.concatenate(parts[1:])


def _of_one_chain(temperature: Array, start: Score, offers: Offers) -> jax.Array:
    """Find the state that one chain holds after each step, by pointer doubling.

    Each state's successor is the first later proposal that it would accept. Squaring that map gives
    its 2ᵏ-th successor, and the longest strides that do not pass a step lead to its state.
    """
    steps = len(offers.uniform)
    states = jax.tree.map(
        lambda first, rest: jnp.append(first, rest)[:, None], start, offers.scores
    )
    numbers, never = jnp.arange(1, steps + 1, dtype=jnp.int32), jnp.int32(steps + 1)
    is_taken = accepts(temperature, states, offers.scores, offers.uniform) & offers.is_active
    is_later = numbers > jnp.arange(steps + 1)[:, None]
    strides = [jnp.append(jnp.where(is_taken & is_later, numbers, never).min(axis=1), never)]
    while 2 ** len(strides) <= steps:
        strides.append(strides[-1][strides[-1]])
    held = jnp.zeros_like(numbers)
    for stride in reversed(strides):
        held = jnp.where(stride[held] <= numbers, stride[held], held)
    return held

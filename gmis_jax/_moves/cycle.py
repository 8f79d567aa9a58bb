"""Local moves in turn: which one each step takes, and a run of such steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, UInt32

from .._base.arrays import Array
from .._base.random import normals_and_uniforms
from .._geometry.force import Exact
from .._mixture.density import log_terms
from .._mixture.subspace import project
from . import hamiltonian, jump, pcn, sweep
from .acceptance import Score, accepts, describe, score
from .interface import Move, Noise, Offer
from .particles import Particles, Record, select
from .transition import Kernel

Key = UInt32[Array, "2"]
# Among Hamiltonian moves, one in so many is still a step, which needs no force to be right.
STEP_EVERY = 4
STEP, JUMP, HAMILTONIAN = range(3)


class Attempt(NamedTuple):
    offer: Offer
    log_terms: Float[Array, "row component"]
    kind: Int[Array, " row"]
    uniform: Float[Array, " row"]


@jax.jit
def propose(kernel: Kernel, chains: Particles, key: Key, step: Int[Array, ""]) -> Attempt:
    """All chains take the move whose turn it is, except those that jump, which are drawn by lot."""
    rows, dimension = chains.coefficients.shape
    normal, (lot, pick, size, uniform) = normals_and_uniforms(key, step, rows, dimension, 4)
    noise = Noise(normal, pick, size, step)
    moves: list[Move] = [pcn.propose, sweep.propose]
    turn = (kernel.sweeps & ((step + 1) % sweep.PAUSE_EVERY != 0)).astype(jnp.int32)
    if kernel.force is not None:
        moves.append(hamiltonian.propose)
        turn = jnp.where((step + 1) % STEP_EVERY == 0, turn, HAMILTONIAN)
    is_jump = lot < kernel.jump_probability
    if isinstance(kernel.force, Exact):
        # The gradients of a turn are paid for in every chain, so none of them is let off it.
        is_jump &= turn != HAMILTONIAN
    local = jax.lax.switch(turn, moves, kernel, chains, noise)
    offer = select(is_jump, jump.propose(kernel, chains, noise), local)
    kind = jnp.where(is_jump, JUMP, jnp.where(turn == HAMILTONIAN, HAMILTONIAN, STEP))
    terms = log_terms(kernel.mixture, offer.coefficients[:, : kernel.mixture.means.shape[1]])
    return Attempt(offer, terms, kind, uniform)


def hamiltonian_turns(start: int, stop: int) -> int:
    return stop - start - (stop // STEP_EVERY - start // STEP_EVERY)


class Walk(NamedTuple):
    """Chains in the middle of local steps. `moves` counts each kind's [tried, accepted]."""

    chains: Particles
    accepted: Bool[Array, " row"]
    last_jump: Score
    moves: Int[Array, "3 2"]


@jax.jit
def accept(
    kernel: Kernel, walk: Walk, attempt: Attempt, fields: jax.Array, branches: jax.Array
) -> Walk:
    proposals = Particles(attempt.offer.coefficients, fields, branches, attempt.log_terms)
    current, proposed = score(kernel, walk.chains), score(kernel, proposals)
    taken = accepts(kernel.temperature, current, proposed, attempt.uniform, attempt.offer.log_odds)
    kinds = attempt.kind == jnp.array([STEP, JUMP, HAMILTONIAN])[:, None]
    moves = jnp.stack([kinds, kinds & taken], axis=1).sum(axis=-1, dtype=walk.moves.dtype)
    return Walk(
        select(taken, proposals, walk.chains),
        taken,
        select(kinds[JUMP], proposed, walk.last_jump),
        walk.moves + moves,
    )


def local_steps(
    loop: Callable[..., Any],
    evaluate: Callable[[jax.Array, Any], tuple[jax.Array, jax.Array, Any]],
    kernel: Kernel,
    chains: Particles,
    tally: Any,
    key: Key,
    steps: tuple[Any, Any],
) -> tuple[Particles, Any, Record, jax.Array]:
    """Take the steps numbered by the range `steps`, and report the last state.

    `loop` has the form of `lax.fori_loop`. `evaluate` maps coefficients and its own `tally` to
    fields, branch log-likelihoods and the new tally.
    """

    def step(number: jax.Array, carried: tuple[Walk, Any]) -> tuple[Walk, Any]:
        walk, tally = carried
        attempt = propose(kernel, walk.chains, key, number)
        fields, branches, tally = evaluate(attempt.offer.coefficients, tally)
        return accept(kernel, walk, attempt, fields, branches), tally

    nothing = jnp.full(len(chains.fields), jnp.nan, chains.fields.dtype)
    start = Walk(chains, nothing > 0, Score(nothing, nothing), jnp.zeros((3, 2), jnp.int32))
    walk, tally = loop(*steps, step, (start, tally))
    return walk.chains, tally, _last_state(kernel, walk), walk.moves


@jax.jit
def _last_state(kernel: Kernel, walk: Walk) -> Record:
    chains, (_, *described) = walk.chains, describe(kernel, walk.chains)
    watched = project(kernel.watched, chains.coefficients)
    record = Record._make(
        [chains.fields, chains.branches, *described, walk.accepted, *walk.last_jump, watched]
    )
    return jax.tree.map(lambda part: part[None], record)

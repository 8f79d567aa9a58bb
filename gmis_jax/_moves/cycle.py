"""Local moves in turn: which one each step takes, and a run of such steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, UInt32

from .._base.arrays import Array
from .._base.random import normals_and_uniforms
from .._geometry.force import Adjoint, Exact, Force
from .._mixture.density import log_terms
from .._mixture.subspace import project
from . import hamiltonian, jump, pcn, sweep
from .acceptance import Score, accepts, describe, score
from .interface import Move, Noise, Offer
from .particles import Particles, Record, select
from .transition import Kernel

Key = UInt32[Array, "2"]
# Latent fields, their branches' log-likelihoods, and their outputs.
Solved = tuple[Array, Array, Array]
# Among Hamiltonian moves, one in so many is still a step, which needs no force to be right.
STEP_EVERY = 4
STEP, JUMP, HAMILTONIAN = range(3)


class Attempt(NamedTuple):
    offer: Offer
    log_terms: Float[Array, "row component"]
    kind: Int[Array, " row"]
    uniform: Float[Array, " row"]


@jax.jit
def noise_at(chains: Particles, key: Key, step: Int[Array, ""]) -> tuple[Noise, Array, Array]:
    """A step's noise, and uniform numbers to choose its move and to accept it."""
    rows, dimension = chains.coefficients.shape
    normal, (lot, pick, size, uniform) = normals_and_uniforms(key, step, rows, dimension, 4)
    return Noise(normal, pick, size, step), lot, uniform


@jax.jit
def propose(
    kernel: Kernel, chains: Particles, key: Key, step: Int[Array, ""], path: Offer | None = None
) -> Attempt:
    """All chains take the move whose turn it is, except those that jump, which are drawn by lot.

    With an `Adjoint` as the force, the host gives the `path`.
    """
    noise, lot, uniform = noise_at(chains, key, step)
    moves: list[Move] = [pcn.propose, sweep.propose]
    turn = (kernel.sweeps & ((step + 1) % sweep.PAUSE_EVERY != 0)).astype(jnp.int32)
    if kernel.force is not None:
        moves.append(hamiltonian.propose if path is None else lambda *_: path)
        turn = jnp.where((step + 1) % STEP_EVERY == 0, turn, HAMILTONIAN)
    is_jump = lot < kernel.jump_probability
    if isinstance(kernel.force, Exact | Adjoint):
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
def accept(kernel: Kernel, walk: Walk, attempt: Attempt, solved: Solved) -> Walk:
    proposals = Particles(attempt.offer.coefficients, *solved, attempt.log_terms)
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
    evaluate: Callable[[jax.Array, Any], tuple[Solved, Any]],
    kernel: Kernel,
    chains: Particles,
    tally: Any,
    key: Key,
    steps: tuple[Any, Any],
    force: Force | None = None,
) -> tuple[Particles, Any, Record, jax.Array]:
    """Take the steps numbered by the range `steps`, and report the last state.

    `loop` has the form of `lax.fori_loop`. `evaluate` maps coefficients and its own `tally` to
    what is `Solved` and the new tally. Only a loop on the host can call a black box's `force`.
    """

    def step(number: jax.Array, carried: tuple[Walk, Any]) -> tuple[Walk, Any]:
        walk, tally = carried
        path = None if force is None else Offer(walk.chains.coefficients, nothing)
        if force is not None and hamiltonian_turns(int(number), int(number) + 1):
            noise = noise_at(walk.chains, key, number)[0]
            path = hamiltonian.path_on_host(kernel, walk.chains, noise, force)[0]
        attempt = propose(kernel, walk.chains, key, number, path)
        solved, tally = evaluate(attempt.offer.coefficients, tally)
        return accept(kernel, walk, attempt, solved), tally

    nothing = jnp.full(len(chains.fields), jnp.nan, chains.fields.dtype)
    start = Walk(chains, nothing > 0, Score(nothing, nothing), jnp.zeros((3, 2), jnp.int32))
    walk, tally = loop(*steps, step, (start, tally))
    return walk.chains, tally, _last_state(kernel, walk), walk.moves


@jax.jit
def _last_state(kernel: Kernel, walk: Walk) -> Record:
    chains, (_, *described) = walk.chains, describe(kernel, walk.chains)
    watched = project(kernel.watched, chains.coefficients)
    record = Record._make(
        [
            chains.fields,
            chains.branches,
            *described,
            walk.accepted,
            *walk.last_jump,
            watched,
            chains.outputs,
        ]
    )
    return jax.tree.map(lambda part: part[None], record)

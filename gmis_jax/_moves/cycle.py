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
from . import hamiltonian, jump, sweep
from .acceptance import Score, accepts, describe, score
from .interface import Noise, Offer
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


def attempt_at(
    kernel: Kernel,
    chains: Particles,
    key: Key,
    step: Int[Array, ""],
    path: Offer | bool | None = None,
) -> Attempt:
    """All chains take the move whose turn it is, except those that jump, which are drawn by lot.

    A caller that knows whether it is the turn of a `path` spares the program a branch.
    """
    noise, lot, uniform = noise_at(chains, key, step)
    is_path = ((step + 1) % STEP_EVERY != 0) & (kernel.force is not None)
    # The gradients of a turn are paid for in every chain, so none of them is let off it.
    is_paid = isinstance(kernel.force, Exact | Adjoint)
    is_jump = (lot < kernel.jump_probability) & ~(is_path & is_paid)

    def with_jumps(local: Offer) -> Offer:
        return select(is_jump, jump.propose(kernel, chains, noise), local)

    def step_offer() -> Offer:
        is_sweep = kernel.sweeps & ((step + 1) % sweep.PAUSE_EVERY != 0)
        local = sweep.propose(kernel, chains, noise, is_sweep)
        return with_jumps(local) if is_paid else local

    if kernel.force is None or path is False:
        offer = step_offer()
    elif path is None:
        offer = jax.lax.cond(
            is_path, lambda: hamiltonian.propose(kernel, chains, noise), step_offer
        )
    else:
        offer = hamiltonian.propose(kernel, chains, noise) if path is True else path
    offer = offer if is_paid else with_jumps(offer)
    kind = jnp.where(is_jump, JUMP, jnp.where(is_path, HAMILTONIAN, STEP))
    terms = log_terms(kernel.mixture, offer.coefficients[:, : kernel.mixture.means.shape[1]])
    return Attempt(offer, terms, kind, uniform)


@jax.jit
def propose(
    kernel: Kernel, chains: Particles, key: Key, step: Int[Array, ""], path: Offer | None = None
) -> Attempt:
    """With an `Adjoint` as the force, the host gives the `path` of a Hamiltonian turn."""
    is_step = path is None and isinstance(kernel.force, Adjoint)
    return attempt_at(kernel, chains, key, step, False if is_step else path)


def hamiltonian_turns(start: int, stop: int) -> int:
    return stop - start - (stop // STEP_EVERY - start // STEP_EVERY)


class Walk(NamedTuple):
    """Chains in the middle of local steps. `moves` counts each kind's [tried, accepted]."""

    chains: Particles
    accepted: Bool[Array, " row"]
    last_jump: Score
    moves: Int[Array, "3 2"]

    @classmethod
    def starting(cls, chains: Particles) -> "Walk":
        nothing = jnp.full(len(chains.fields), jnp.nan, chains.fields.dtype)
        return cls(chains, nothing > 0, Score(nothing, nothing), jnp.zeros((3, 2), jnp.int32))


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
        path = None
        if force is not None and hamiltonian_turns(int(number), int(number) + 1):
            noise = noise_at(walk.chains, key, number)[0]
            path = hamiltonian.path_on_host(kernel, walk.chains, noise, force)[0]
        attempt = propose(kernel, walk.chains, key, number, path)
        solved, tally = evaluate(attempt.offer.coefficients, tally)
        return accept(kernel, walk, attempt, solved), tally

    walk, tally = loop(*steps, step, (Walk.starting(chains), tally))
    return walk.chains, tally, last_state(kernel, walk), walk.moves


@jax.jit
def last_state(kernel: Kernel, walk: Walk) -> Record:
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

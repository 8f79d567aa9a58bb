"""Local moves in turn: which one each step takes, and a run of such steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, UInt32

from .._base.arrays import Array
from .._base.random import normals_and_uniforms
from .._geometry.gradients import Adjoint, Exact, Gradient
from .._mixture.density import log_terms
from .._mixture.subspace import project
from . import hamiltonian, independence, sweep
from .acceptance import Score, accepts, describe, score
from .interface import Noise, Offer
from .particles import Particles, Record, select
from .transition import Kernel

Key = UInt32[Array, "2"]
# Latent fields, their branches' log-likelihoods, and their outputs.
Solved = tuple[Array, Array, Array]
# Among Hamiltonian moves, one in so many is still a step, which needs no gradient to be right.
STEP_EVERY = 4
STEP, INDEPENDENCE, HAMILTONIAN = range(3)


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
    trajectory: Offer | bool | None = None,
) -> Attempt:
    """All chains take the move whose turn it is, but some by lot take an independence step.

    A caller that knows whether it is the turn of a `trajectory` spares the program a branch.
    """
    noise, lot, uniform = noise_at(chains, key, step)
    is_trajectory = ((step + 1) % STEP_EVERY != 0) & (kernel.gradient is not None)
    # The gradients of a turn are paid for in every chain, so none of them is let off it.
    is_paid = isinstance(kernel.gradient, Exact | Adjoint)
    is_independent = (lot < kernel.jump_probability) & ~(is_trajectory & is_paid)

    def with_independent(local: Offer) -> Offer:
        return select(is_independent, independence.propose(kernel, chains, noise), local)

    def step_offer() -> Offer:
        is_sweep = kernel.sweeps & ((step + 1) % sweep.PAUSE_EVERY != 0)
        local = sweep.propose(kernel, chains, noise, is_sweep)
        return with_independent(local) if is_paid else local

    if kernel.gradient is None or trajectory is False:
        offer = step_offer()
    elif trajectory is None:
        offer = jax.lax.cond(
            is_trajectory, lambda: hamiltonian.propose(kernel, chains, noise), step_offer
        )
    else:
        offer = hamiltonian.propose(kernel, chains, noise) if trajectory is True else trajectory
    offer = offer if is_paid else with_independent(offer)
    kind = jnp.where(is_independent, INDEPENDENCE, jnp.where(is_trajectory, HAMILTONIAN, STEP))
    terms = log_terms(kernel.mixture, offer.coefficients[:, : kernel.mixture.means.shape[1]])
    return Attempt(offer, terms, kind, uniform)


@jax.jit
def propose(
    kernel: Kernel,
    chains: Particles,
    key: Key,
    step: Int[Array, ""],
    trajectory: Offer | None = None,
) -> Attempt:
    """Propose the move of this `step` for every chain.

    With an `Adjoint` as the gradient, the host gives the `trajectory` of a Hamiltonian turn.
    """
    is_step = trajectory is None and isinstance(kernel.gradient, Adjoint)
    return attempt_at(kernel, chains, key, step, False if is_step else trajectory)


def hamiltonian_turns(start: int, stop: int) -> int:
    return stop - start - (stop // STEP_EVERY - start // STEP_EVERY)


class Stepping(NamedTuple):
    """Chains in the middle of local steps. `moves` counts each kind's [tried, accepted]."""

    chains: Particles
    accepted: Bool[Array, " row"]
    last_independent: Score
    moves: Int[Array, "3 2"]

    @classmethod
    def starting(cls, chains: Particles) -> "Stepping":
        """Return the state before any step is taken."""
        nothing = jnp.full(len(chains.fields), jnp.nan, chains.fields.dtype)
        return cls(chains, nothing > 0, Score(nothing, nothing), jnp.zeros((3, 2), jnp.int32))


@jax.jit
def accept(kernel: Kernel, stepping: Stepping, attempt: Attempt, solved: Solved) -> Stepping:
    proposals = Particles(attempt.offer.coefficients, *solved, attempt.log_terms)
    current, proposed = score(kernel, stepping.chains), score(kernel, proposals)
    taken = accepts(kernel.temperature, current, proposed, attempt.uniform, attempt.offer.log_odds)
    kinds = attempt.kind == jnp.array([STEP, INDEPENDENCE, HAMILTONIAN])[:, None]
    moves = jnp.stack([kinds, kinds & taken], axis=1).sum(axis=-1, dtype=stepping.moves.dtype)
    return Stepping(
        select(taken, proposals, stepping.chains),
        taken,
        select(kinds[INDEPENDENCE], proposed, stepping.last_independent),
        stepping.moves + moves,
    )


def local_steps(
    loop: Callable[..., Any],
    evaluate: Callable[[jax.Array, Any], tuple[Solved, Any]],
    kernel: Kernel,
    chains: Particles,
    tally: Any,
    key: Key,
    steps: tuple[Any, Any],
    gradient: Gradient | None = None,
) -> tuple[Particles, Any, Record, jax.Array]:
    """Take the steps numbered by the range `steps`, and report the last state.

    `loop` has the form of `lax.fori_loop`. `evaluate` maps coefficients and its own `tally` to
    what is `Solved` and the new tally. Only a loop on the host can call a black box's `gradient`.
    """

    def step(number: jax.Array, carried: tuple[Stepping, Any]) -> tuple[Stepping, Any]:
        stepping, tally = carried
        trajectory = None
        if gradient is not None and hamiltonian_turns(int(number), int(number) + 1):
            noise = noise_at(stepping.chains, key, number)[0]
            trajectory = hamiltonian.trajectory_on_host(kernel, stepping.chains, noise, gradient)[0]
        attempt = propose(kernel, stepping.chains, key, number, trajectory)
        solved, tally = evaluate(attempt.offer.coefficients, tally)
        return accept(kernel, stepping, attempt, solved), tally

    stepping, tally = loop(*steps, step, (Stepping.starting(chains), tally))
    return stepping.chains, tally, last_state(kernel, stepping), stepping.moves


@jax.jit
def last_state(kernel: Kernel, stepping: Stepping) -> Record:
    chains, (_, *described) = stepping.chains, describe(kernel, stepping.chains)
    watched = project(kernel.watched, chains.coefficients)
    record = Record._make(
        [
            chains.fields,
            chains.branches,
            *described,
            stepping.accepted,
            *stepping.last_independent,
            watched,
            chains.outputs,
        ]
    )
    return jax.tree.map(lambda part: part[None], record)

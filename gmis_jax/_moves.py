"""The Markov moves and the one rule that accepts them, as pure functions.

Jumps and steps are reversible for the mixture μ. So they are accepted with probability
min(1, exp(ℓ' − ℓ)), where ℓ = λ log L − log dμ/dμ0 is a draw's log weight. A glide is not, and
adds its own log odds to the exponent.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float, Int, UInt32

from ._arrays import Array
from ._guide import Guide, glide
from ._likelihoods import has_failed
from ._mixture import Mixture, choose, log_terms, stretched
from ._random import normals_and_uniforms

Key = UInt32[Array, "2"]
# Multiples of this spread evenly over [0, 1), so a sweep takes coordinates from all scales.
_GOLDEN = 0.6180339887
# With a guide, one move in so many is still a step, which needs no network to be right.
_STEP_EVERY = 4
STEP, JUMP, GLIDE = range(3)


class Kernel(NamedTuple):
    """A Markov kernel for the prior times (Σ_b exp(branch_log_weights[b]) L_b)^temperature.

    `log_boosts` multiply the components' weights and the target alike, which lets warm-up dwell
    in small modes. They are 0 when draws are kept.
    """

    mixture: Mixture
    modes: Int[Array, " component"]
    log_boosts: Float[Array, " component"]
    branch_log_weights: Float[Array, " branch"]
    temperature: Float[Array, ""]
    step_size: Float[Array, ""]
    step_spread: Float[Array, ""]
    jump_probability: Float[Array, ""]
    sweeps: Bool[Array, ""]
    glide_length: Float[Array, ""]
    guide: Guide | None = None


class Particles(NamedTuple):
    """Evaluated fields. `branches` holds log-likelihoods, and NaN where a solve failed."""

    coefficients: Float[Array, "row coefficient"]
    fields: Float[Array, "row point"]
    branches: Float[Array, "row branch"]
    log_terms: Float[Array, "row component"]


class Record(NamedTuple):
    """What is reported of each state. `jump_log_ratio` is NaN if no jump was proposed."""

    fields: Float[Array, "*draw point"]
    branches: Float[Array, "*draw branch"]
    log_ratio: Float[Array, "*draw"]
    squared_norm: Float[Array, "*draw"]
    mode: Int[Array, "*draw"]
    accepted: Bool[Array, "*draw"]
    jump_log_likelihood: Float[Array, "*draw"]
    jump_log_ratio: Float[Array, "*draw"]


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


def accepts(
    temperature: jax.Array, current: Score, proposed: Score, uniform: jax.Array
) -> jax.Array:
    gain = temperature * (proposed.log_likelihood - current.log_likelihood)
    gain -= proposed.log_ratio - current.log_ratio
    return (proposed.log_likelihood > -jnp.inf) & (jnp.log(uniform) < gain)


def _select(take_first: jax.Array, first: Any, second: Any) -> Any:
    def pick(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(take_first.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(pick, first, second)


def _with_head(head: jax.Array, coefficients: jax.Array) -> jax.Array:
    return jnp.concatenate([head, coefficients[:, head.shape[1] :]], axis=1)


def _describe(kernel: Kernel, states: Particles) -> tuple[jax.Array, ...]:
    """Each state's log-likelihood, log dμ/dμ0, |ξ|² and mode."""
    nearest = jnp.argmax(jnp.where(kernel.modes >= 0, states.log_terms, -jnp.inf), axis=-1)
    return *score(kernel, states), jnp.sum(states.coefficients**2, axis=-1), kernel.modes[nearest]


@functools.partial(jax.jit, static_argnames=("rows", "dimension"))
def propose_independent(
    mixture: Mixture, key: Key, rows: int, dimension: int
) -> tuple[Float[Array, "row coefficient"], Float[Array, " row"]]:
    """Draws from the mixture, and a uniform number to accept each by."""
    noise, (pick, uniform) = normals_and_uniforms(key, 0, rows, dimension, 2)
    chosen = choose(mixture.log_weights, pick)
    offsets = stretched(mixture, chosen, noise[:, : mixture.means.shape[1]])
    return _with_head(mixture.means[chosen] + offsets, noise), uniform


@jax.jit
def accept_independent(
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
    described = (_describe(kernel, particles) for particles in (chains, proposals))
    # One table of scalars makes one gather, and a small program compiles sooner.
    table = jnp.concatenate([jnp.column_stack(columns) for columns in described])
    offered = jnp.arange(count, len(table)).reshape(-1, count)
    jumps = Score(*(table[count:, i].reshape(-1, count) for i in range(2)))

    def step(carried: tuple[jax.Array, Score], offer: Any) -> tuple[Any, jax.Array]:
        row, proposed, threshold, is_active = offer
        taken = is_active & accepts(kernel.temperature, carried[1], proposed, threshold)
        carried = _select(taken, (row, proposed), carried)
        return carried, carried[0]

    start = (jnp.arange(count), Score(table[:count, 0], table[:count, 1]))
    _, held = jax.lax.scan(step, start, (offered, jumps, uniform.reshape(-1, count), active))
    everyone = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), chains, proposals)
    _, log_ratio, squared_norm, mode = jnp.moveaxis(table[held], -1, 0)
    states = (everyone.fields[held], everyone.branches[held], log_ratio, squared_norm)
    record = Record(*states, mode.astype(jnp.int32), held == offered, *jumps)
    return jax.tree.map(lambda part: part[held[-1]], everyone), record


class Offer(NamedTuple):
    coefficients: Float[Array, "row coefficient"]
    log_terms: Float[Array, "row component"]
    kind: Int[Array, " row"]
    log_odds: Float[Array, " row"]
    uniform: Float[Array, " row"]


@jax.jit
def propose_local(kernel: Kernel, chains: Particles, key: Key, step: Int[Array, ""]) -> Offer:
    """A pCN step about a component chosen by its responsibility, or else an independent jump.

    Each of the component's whitened coordinates y moves to √(1 − β²) y + β w. With `sweeps`, most
    steps set β to 1 for a few coordinates and 0 for the rest, and take them all in turn. That
    beats a random walk when many directions are informed. With a guide, glides replace most steps.
    """
    mixture, head = kernel.mixture, kernel.mixture.means.shape[1]
    rows, dimension = chains.coefficients.shape
    noise, (kind, pick, size, uniform) = normals_and_uniforms(key, step, rows, dimension, 4)
    is_jump = kind < kernel.jump_probability
    odds = jnp.where(is_jump[:, None], mixture.log_weights, chains.log_terms) + kernel.log_boosts
    chosen = choose(odds, pick)
    beta = jnp.minimum(kernel.step_size * kernel.step_spread ** (2 * size - 1), 1)
    width = kernel.step_size**2
    in_turn = (jnp.arange(noise.shape[1]) * _GOLDEN + (step - step // 8) * width % 1) % 1 < width
    beta = jnp.where(kernel.sweeps & (step % 8 != 7), in_turn, beta[:, None])
    beta = jnp.where(is_jump[:, None], 1, beta)
    offsets = chains.coefficients[:, :head] - mixture.means[chosen]
    whitened = stretched(mixture._replace(stds=1 / mixture.stds), chosen, offsets)
    moved = jnp.sqrt(1 - beta**2) * _with_head(whitened, chains.coefficients) + beta * noise
    moved_head = mixture.means[chosen] + stretched(mixture, chosen, moved[:, :head])
    plain = (_with_head(moved_head, moved), jnp.where(is_jump, JUMP, STEP), jnp.zeros_like(uniform))

    def guided(guide: Guide) -> tuple[jax.Array, ...]:
        lengths = kernel.glide_length * (0.4 + 1.2 * size)
        end, log_odds = glide(guide, kernel.temperature, lengths, chains.coefficients, noise)
        return _select(is_jump, plain, (end, jnp.full_like(plain[1], GLIDE), log_odds))

    coefficients, kinds, log_odds = plain
    if (guide := kernel.guide) is not None:
        is_step = step % _STEP_EVERY == _STEP_EVERY - 1
        coefficients, kinds, log_odds = jax.lax.cond(is_step, lambda _: plain, guided, guide)
    terms = log_terms(mixture, coefficients[:, :head])
    if guide is not None:
        # The rule divides by the mixture's density, which a glide must give back.
        new, old = (logsumexp(t + kernel.log_boosts, axis=-1) for t in (terms, chains.log_terms))
        log_odds += jnp.where(kinds == GLIDE, new - old, 0)
    return Offer(coefficients, terms, kinds, log_odds, uniform)


class Walk(NamedTuple):
    """Chains in the middle of local steps. `moves` counts each kind's [tried, accepted]."""

    chains: Particles
    accepted: Bool[Array, " row"]
    last_jump: Score
    moves: Int[Array, "3 2"]


@jax.jit
def accept_local(
    kernel: Kernel, walk: Walk, offer: Offer, fields: jax.Array, branches: jax.Array
) -> Walk:
    proposals = Particles(offer.coefficients, fields, branches, offer.log_terms)
    proposed = score(kernel, proposals)
    favoured = proposed._replace(log_ratio=proposed.log_ratio - offer.log_odds)
    taken = accepts(kernel.temperature, score(kernel, walk.chains), favoured, offer.uniform)
    kinds = offer.kind == jnp.array([STEP, JUMP, GLIDE])[:, None]
    moves = jnp.stack([kinds, kinds & taken], axis=1).sum(axis=-1, dtype=walk.moves.dtype)
    return Walk(
        _select(taken, proposals, walk.chains),
        taken,
        _select(kinds[JUMP], proposed, walk.last_jump),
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
        offer = propose_local(kernel, walk.chains, key, number)
        fields, branches, tally = evaluate(offer.coefficients, tally)
        return accept_local(kernel, walk, offer, fields, branches), tally

    nothing = jnp.full(len(chains.fields), jnp.nan, chains.fields.dtype)
    start = Walk(chains, nothing > 0, Score(nothing, nothing), jnp.zeros((3, 2), jnp.int32))
    walk, tally = loop(*steps, step, (start, tally))
    return walk.chains, tally, _last_state(kernel, walk), walk.moves


@jax.jit
def _last_state(kernel: Kernel, walk: Walk) -> Record:
    chains, (_, *described) = walk.chains, _describe(kernel, walk.chains)
    record = Record._make(
        [chains.fields, chains.branches, *described, walk.accepted, *walk.last_jump]
    )
    return jax.tree.map(lambda part: part[None], record)

"""Warm-up by sequential Monte Carlo with pCN steps about the mixture, where it fits poorly."""

import math

import jax
import numpy as np

from .._base.batching import padded
from .._base.weights import effective_size, logsumexp, normalised, resample, tempered, usable
from .._evaluation.evaluator import Evaluations
from .._evaluation.states import States
from .._mixture.components import Components
from .._moves.blocks import particles_at, states_of, walk
from .._moves.cycle import HAMILTONIAN, JUMP, STEP
from .._moves.transition import Steps, build_kernel
from . import pacing
from .context import Context
from .guidance import LONGEST_GLIDE, Lesson, recent, taught
from .handover import Solves
from .refit import Fitted, Refit, guarded, informed_count
from .target import Target, Targets, furthest
from .track import Population, Rounds, Track
from .weighted_pool import Snapshots, joined

_STEP_SPREAD = 2.0
WIDE_SHARE = 0.1
_CHAINS = 256
# Informed directions.
_MANY = 16
_TARGET_ACCEPTANCE = 0.25
# Low, since even a rejected glide teaches the guide about new ground.
_GLIDE_ACCEPTANCE = 0.15
# The steps per independent draw beyond which a guide is worth its training.
_SLOW = 40
# Some steps must stay short, for they are what frees a chain from a thin tail.
_MAX_STEP_SIZE = 0.8
# Jumps accepted this often show that importance sampling can take over again.
_GOOD_JUMPS, _RETURN_ROUND = 0.3, 2048


def size(context: Context) -> int:
    return min(_CHAINS, context.batch)


def steps_of(track: Track, engine: Population) -> Steps:
    informed = _informed(track)
    jumps = float(np.clip(3 * engine.jump_acceptance, 0.02, 0.6))
    # A sweep's step must be sure to meet an informed direction, or it does nothing.
    sweeps = informed > _MANY and informed * engine.step_size**2 > 1.5
    return Steps(engine.step_size, _STEP_SPREAD, jumps, sweeps, engine.glide_length, engine.guide)


def _informed(track: Track) -> float:
    fitted = track.fitted.components
    return informed_count(fitted.gaussians[fitted.weights.argmax()])


def start(track: Track, target: Target, context: Context, chains: States | None = None) -> Track:
    if chains is None:
        chains = track.pool.states(target.temperature, target.boost, context, size(context))
    engine = Population(chains, _heads(chains, context), _log_normaliser(track, context))
    return track._replace(
        engine=engine, has_moved_locally=track.has_moved_locally or track.temperature == 1
    )


def advance(track: Track, context: Context, allowance: float) -> tuple[Track, float]:
    """Take a few steps. Then take a snapshot, and end the round, if either is due."""
    engine = track.engine
    assert isinstance(engine, Population)
    components, boosts = _guarded(track.fitted)
    kernel = build_kernel(
        components,
        context.capacity,
        np.where(np.arange(len(context.evaluator.branches)) == track.pool.branch, 0, -np.inf),
        temperature=track.temperature,
        bias=boosts,
        steps=steps_of(track, engine),
    )
    count = len(engine.chains.branches)
    # A black box takes one step to a block, so that a checkpoint is never far behind.
    stride = 1 if context.evaluator.is_external else engine.steps_per_snapshot
    stride = max(1, int(min(stride, allowance // count)))
    edges = engine.earlier_steps + engine.steps + np.array([0, stride])
    lessons = list(engine.lessons)

    def observe(coefficients: jax.Array, solved: Evaluations) -> None:
        heads = np.asarray(coefficients)[:, : context.capacity.head].copy()
        lessons.append(Lesson(heads, np.array(solved.residuals[track.pool.branch])))

    has_residuals = track.pool.rows.residuals[track.pool.branch] is not None
    chains, _, moves = walk(
        context.evaluator,
        kernel,
        particles_at(engine.chains, kernel.mixture, context.evaluator.unknowns, context.batch),
        context.warm_up_key(),
        edges,
        observe if has_residuals else None,
    )
    acceptance = float(
        moves[[STEP, HAMILTONIAN], 1].sum() / max(moves[[STEP, HAMILTONIAN], 0].sum(), 1)
    )
    engine = engine._replace(
        chains=states_of(chains),
        steps=engine.steps + stride,
        step_size=min(engine.step_size * _change(moves[STEP], _TARGET_ACCEPTANCE), _MAX_STEP_SIZE),
        glide_length=min(
            engine.glide_length * _change(moves[HAMILTONIAN], _GLIDE_ACCEPTANCE), LONGEST_GLIDE
        ),
        # An average over the last hundred jumps or so.
        jump_acceptance=float(
            (100 * engine.jump_acceptance + moves[JUMP, 1]) / (100 + moves[JUMP, 0])
        ),
        lessons=recent(tuple(lessons)) if lessons else (),
    )
    track = track._replace(engine=engine)
    if engine.steps % engine.steps_per_snapshot:
        return track, acceptance
    now = _heads(engine.chains, context)
    track = track._replace(pending=(*track.pending, Solves(*now, track.snapshot_residuals(count))))
    correlations = pacing.correlations_between(track, engine.anchor, now, context)
    if not pacing.is_round_over(track, engine, correlations, context, allowance):
        return track, acceptance
    return _conclude(
        track, engine, np.clip(correlations, 0.01, 0.99), context, allowance
    ), acceptance


def _change(moves: np.ndarray, target: float) -> float:
    """The factor that brings a move's size closer to the `target` acceptance."""
    tried, accepted = moves
    return math.exp(min(1.5, tried / 500) * (accepted / max(tried, 1) - target))


def _conclude(
    track: Track, engine: Population, correlations: np.ndarray, context: Context, allowance: float
) -> Track:
    """End a round: pool its snapshots, raise the temperature, refit and resample."""
    between = correlations.mean() ** (2 / len(track.pending))
    # Even chains that stand still are worth a draw each, less the copies that resampling made.
    repeats = min((1 + between) / (1 - between), 2 * len(track.pending))
    source = Snapshots(*_guarded(track.fitted), track.temperature, engine.log_normaliser, repeats)
    pool = track.pool.with_round(source, joined(track.pending), context)
    targets = Targets(pool, track.fitted.components, context)
    recent = slice(-pool.sizes[-1], None)

    def keeps_half(temperature: float) -> bool:
        log_weights = (
            tempered(pool.log_likelihoods[recent], temperature) - pool.log_densities[recent, -1]
        )
        weights = normalised(log_weights + np.log(targets.at(temperature).boost[recent]))
        return effective_size(weights) >= len(weights) / 2

    # The rise is never 0, so that warm-up ends even if the modes' shares keep changing.
    temperature = min(
        1.0, max(furthest(track.temperature, keeps_half), 1.02 * track.temperature, 1e-30)
    )
    rise = temperature / track.temperature if track.temperature else 1.0
    # In many dimensions, slow chains look like clusters that are only their ancestors' families.
    may_split = correlations.mean() < 2 * pacing.CORRELATION or _informed(track) <= _MANY
    refit = Refit(pool, targets.at(temperature), context, incremental=True)
    fitted = refit(track.fitted.components, may_split)
    at_end = track.temperature == 1
    moved = track._replace(pool=pool, fitted=fitted, temperature=temperature, pending=())
    can_return = not track.has_moved_locally and allowance > 4 * max(_RETURN_ROUND, context.batch)
    if at_end and can_return and engine.jump_acceptance > _GOOD_JUMPS:
        return moved._replace(engine=Rounds(1.0, _RETURN_ROUND), has_moved_locally=True)

    values = usable(engine.chains.branches[:, pool.branch])
    heads = _heads(engine.chains, context).coefficients
    new = Snapshots(*_guarded(fitted), temperature, _log_normaliser(moved, context))
    weights = normalised(
        new.log_density(heads, values, context) - source.log_density(heads, values, context)
    )
    chains = engine.chains.take(resample(weights, len(values), context.generator()))
    slowest = 1 - 2 * engine.steps / math.log(np.quantile(correlations, 0.9))
    guide = engine.guide
    if engine.lessons and (guide is not None or slowest > _SLOW):
        guide = taught(guide, engine.lessons, fitted.components, temperature, context)
    engine = engine._replace(
        guide=guide,
        chains=chains,
        anchor=_heads(chains, context),
        log_normaliser=new.log_normaliser,
        steps=0,
        earlier_steps=engine.earlier_steps + engine.steps,
        steps_per_snapshot=math.ceil(engine.steps / pacing.SNAPSHOTS),
        mixing_time=math.sqrt(engine.mixing_time * slowest),
        log_rise=math.log(rise) if rise > 1 else engine.log_rise,
        final_rounds=engine.final_rounds + at_end,
    )
    return moved._replace(engine=engine, is_done=engine.final_rounds == pacing.FINAL_ROUNDS)


def final_weights(track: Track, context: Context) -> np.ndarray:
    """The weights that turn the chains into a sample of the posterior itself."""
    assert isinstance(track.engine, Population)
    heads, branches = _heads(track.engine.chains, context)
    values = usable(branches[:, track.pool.branch])
    present = Snapshots(*_guarded(track.fitted), track.temperature, 0.0)
    return normalised(values - present.log_density(heads, values, context))


def _guarded(fitted: Fitted) -> tuple[Components, np.ndarray]:
    """The mixture with its true weights, and each component's boost."""
    components = guarded(fitted.unboosted, WIDE_SHARE)
    return components, padded(np.tile(fitted.boosts, 2), len(components.weights), 1)


def _log_normaliser(track: Track, context: Context) -> float:
    """That of the boosted target."""
    pool = track.pool
    source = Snapshots(*_guarded(track.fitted), track.temperature, 0.0)
    return float(
        logsumexp(
            source.log_density(pool.rows.heads, pool.log_likelihoods, context) - pool.log_density
        )
    )


def _heads(states: States, context: Context) -> States:
    return states._replace(coefficients=states.coefficients[:, : context.capacity.head].copy())

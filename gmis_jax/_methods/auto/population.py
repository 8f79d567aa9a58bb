"""Warm-up by sequential Monte Carlo with pCN steps about the mixture, where it fits poorly."""

import math

import numpy as np

from ..._blocks import Context
from ..._evaluation.evaluator import States
from ..._mixture import Components, padded
from ..._weights import effective_size, logsumexp, normalised, resample, tempered, usable
from ..base import states_of
from .pool import Batch, Snapshots, joined
from .refit import Fitted, Refit, guarded
from .target import Target, Targets, furthest
from .track import Population, Rounds, Track

STEP_SPREAD = 2.0
WIDE_SHARE = 0.1
_CHAINS = 256
_TARGET_ACCEPTANCE = 0.25
# Some steps must stay short, for they are what frees a chain from a thin tail.
_MAX_STEP_SIZE = 0.8
# A snapshot is taken once the chains' correlation with the last one has fallen to this.
_CORRELATION = 0.6
_SNAPSHOTS_PER_ROUND = 3
_MAX_STEPS_PER_SNAPSHOT = 60
_FINAL_ROUNDS = 5
# Jumps accepted this often show that importance sampling can take over again.
_GOOD_JUMPS = 0.3


def size(context: Context) -> int:
    return min(_CHAINS, context.batch)


def jump_probability(acceptance: float) -> float:
    return float(np.clip(3 * acceptance, 0.05, 0.6))


def start(track: Track, target: Target, context: Context) -> Track:
    chains = track.pool.states(target.temperature, target.boost, context, size(context))
    engine = Population(chains, _heads(chains, context), _log_normaliser(track, context))
    return track._replace(
        engine=engine, has_moved_locally=track.has_moved_locally or track.temperature == 1
    )


def advance(track: Track, context: Context, allowance: float) -> tuple[Track, float]:
    """Take a few steps. Then take a snapshot, and refit, if either is due."""
    engine = track.engine
    assert isinstance(engine, Population)
    components, boosts = _guarded(track.fitted)
    kernel = context.kernel(
        components,
        temperature=track.temperature,
        branch=track.pool.branch,
        boosts=boosts,
        step_size=engine.step_size,
        step_spread=STEP_SPREAD,
        jump_probability=jump_probability(engine.jump_acceptance),
    )
    count = len(engine.chains.branches)
    stride = 1 if context.evaluator.is_external else math.ceil(engine.steps_per_snapshot / 3)
    stride = max(1, int(min(stride, allowance // count)))
    chains = context.particles(kernel, engine.chains)
    chains, _, moves = context.walk(kernel, chains, context.warm_up_key(), np.array([0, stride]))
    acceptance = float(moves[0, 1] / max(moves[0, 0], 1))
    engine = engine._replace(
        chains=states_of(chains),
        steps=engine.steps + stride,
        step_size=min(
            engine.step_size * math.exp(2 * (acceptance - _TARGET_ACCEPTANCE)), _MAX_STEP_SIZE
        ),
        # An average over the last hundred jumps or so.
        jump_acceptance=float((100 * engine.jump_acceptance + moves[1, 1]) / (100 + moves[1, 0])),
    )
    now = _heads(engine.chains, context)
    correlations = _correlations(track, engine.anchor, now, context)
    if correlations.mean() > _CORRELATION and engine.steps < _affordable_steps(
        track, engine, allowance
    ):
        return track._replace(engine=engine), acceptance
    slow = float(np.clip(np.quantile(correlations, 0.9), 0.01, 0.99))
    mixing_time = math.sqrt(engine.mixing_time * (1 - 2 * engine.steps / math.log(slow)))
    engine = engine._replace(
        anchor=now, steps=0, steps_per_snapshot=engine.steps, mixing_time=mixing_time
    )
    snapshot = Batch(*now, track.snapshot_residuals(count))
    track = track._replace(engine=engine, pending=(*track.pending, snapshot))
    if len(track.pending) < _SNAPSHOTS_PER_ROUND:
        return track, acceptance
    return _conclude(track, engine, context), acceptance


def _conclude(track: Track, engine: Population, context: Context) -> Track:
    source = Snapshots(*_guarded(track.fitted), track.temperature, engine.log_normaliser)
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
    fitted = Refit(pool, targets.at(temperature), context, incremental=True)(
        track.fitted.components
    )
    at_end = track.temperature == 1
    moved = track._replace(pool=pool, fitted=fitted, temperature=temperature, pending=())
    if at_end and engine.jump_acceptance > _GOOD_JUMPS and not track.has_moved_locally:
        return moved._replace(engine=Rounds(1.0, 2048), has_moved_locally=True)

    values = usable(engine.anchor.branches[:, pool.branch])
    new = Snapshots(*_guarded(fitted), temperature, _log_normaliser(moved, context))
    change = [s.log_density(engine.anchor.coefficients, values, context) for s in (new, source)]
    chains = engine.chains.take(
        resample(normalised(change[0] - change[1]), len(values), context.generator())
    )
    engine = engine._replace(
        chains=chains,
        anchor=_heads(chains, context),
        log_normaliser=new.log_normaliser,
        log_rise=engine.log_rise
        if at_end or track.temperature == 0
        else math.log(temperature / track.temperature),
        final_rounds=engine.final_rounds + at_end,
    )
    return moved._replace(engine=engine, is_done=engine.final_rounds == _FINAL_ROUNDS)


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


def _correlations(track: Track, before: States, after: States, context: Context) -> np.ndarray:
    """Between two snapshots, within modes: in the log-likelihood and each informed direction."""
    fitted = track.fitted.components
    main = fitted.gaussians[fitted.weights.argmax()]
    directions = np.concatenate(
        [main.directions[:64], np.eye(min(4, len(main.mean)), len(main.mean))]
    )
    centred = []
    for heads, branches in (before, after):
        features = np.column_stack([heads @ directions.T, branches[:, track.pool.branch]])
        modes = fitted.modes[context.log_terms(fitted, heads).argmax(axis=1)]
        for mode in np.unique(modes):
            features[modes == mode] -= features[modes == mode].mean(axis=0)
        centred.append(features / (np.linalg.norm(features, axis=0) + 1e-300))
    return np.sum(centred[0] * centred[1], axis=0)


def _affordable_steps(track: Track, engine: Population, allowance: float) -> float:
    """The steps per snapshot at which the allowance lasts to the end of warm-up."""
    to_rise = -math.log(max(track.temperature, 1e-6)) / max(engine.log_rise, 0.1)
    snapshots = _SNAPSHOTS_PER_ROUND * (to_rise + _FINAL_ROUNDS - engine.final_rounds)
    return min(_MAX_STEPS_PER_SNAPSHOT, allowance / (snapshots * len(engine.chains.branches)))

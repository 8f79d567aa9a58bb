"""Warm-up by adaptive importance sampling, for as long as a mixture can follow the posterior."""

import jax
import numpy as np

from ..._blocks import Context
from ..._mixture import Components
from ..._weights import effective_size, expected_acceptance, normalised, tempered
from . import population
from .pool import Batch, Draws, joined
from .refit import EXPLORING_SHARE, Refit, guarded, informed_count
from .target import Target, Targets, furthest
from .track import Rounds, Track

ROUND = 512
_LARGEST_ROUND = 4096
# Below these effective shares of a round, local moves do better: on the way, and at the end.
_POOR, _USABLE = 0.08, 0.2
_EXCELLENT = 0.85
_PATIENCE = 3
_MAX_FINAL_ROUNDS = 6


def draw(components: Components, context: Context) -> Batch:
    coefficients, _ = context.propose(context.pack(components), context.warm_up_key())
    solved = context.evaluator(coefficients)
    coefficients, *rest = jax.device_get((coefficients, solved.branches, solved.residuals))
    return Batch(coefficients[:, : context.capacity.head].copy(), *rest)


def advance(track: Track, context: Context, allowance: float) -> tuple[Track, float]:
    """Draw one batch, and refit if it ends a round. Also returns the acceptance it would have."""
    assert isinstance(track.engine, Rounds)
    proposal = guarded(track.fitted.components, EXPLORING_SHARE)
    pending = (*track.pending, draw(proposal, context))
    rows = len(pending) * context.batch
    if rows < track.engine.rows and allowance >= 2 * context.batch:
        return track._replace(pending=pending), float("nan")
    source = Draws(proposal, context.block + 1 - len(pending))
    track = track._replace(pool=track.pool.with_round(source, joined(pending), context), pending=())
    return conclude(track, context, allowance - context.batch)


def conclude(track: Track, context: Context, allowance: float) -> tuple[Track, float]:
    """Judge the pool's last round, raise the temperature, refit, and plan the next round."""
    pool, engine = track.pool, track.engine
    assert isinstance(engine, Rounds)
    targets = Targets(pool, track.fitted.components, context)
    aimed = targets.at(engine.aim)
    fresh = slice(-pool.sizes[-1], None)
    log_weights = tempered(pool.log_likelihoods, engine.aim) - pool.log_densities[:, -1]
    weights = normalised((log_weights + np.log(aimed.boost))[fresh])
    efficiency, acceptance = effective_size(weights) / len(weights), expected_acceptance(weights)

    needed = _size_needed(track, context)
    current, trust = aimed, engine.trust
    if engine.aim > track.temperature and aimed.size < needed / 4:
        current, trust = targets.at(track.temperature), trust / 10
    lowest = max(needed, current.size / 4)
    target = targets.at(
        furthest(current.temperature, lambda power: targets.at(power).size >= lowest)
    )
    refit = Refit(pool, target, context, incremental=track.has_moved_locally)
    fitted = refit(track.fitted.components)
    aim = _linear_reach(refit, target, trust)
    if aim > target.temperature:
        leapt = tuple(
            linear.gaussian(aim, context.capacity.head) for linear in refit.linearisations if linear
        )
        fitted = fitted._replace(components=fitted.components._replace(gaussians=leapt))

    at_end = current.temperature == 1
    struggling = efficiency < _POOR and efficiency < 1.5 * engine.efficiency
    wanted = (2.5 * needed - target.size) / max(efficiency, _POOR)
    planned = Rounds(
        aim,
        int(np.clip(2 * engine.rows if at_end else wanted, ROUND, _LARGEST_ROUND)),
        efficiency,
        engine.poor_rounds + struggling if efficiency < _POOR else 0,
        engine.final_rounds + at_end,
        trust,
    )
    track = track._replace(fitted=fitted, temperature=target.temperature, engine=planned)
    if context.budget < 40 * ROUND:
        track = track._replace(
            engine=planned._replace(rows=min(planned.rows, max(int(allowance / 4), 1)))
        )
    stalled = engine.final_rounds > 0 and efficiency < 1.05 * engine.efficiency
    settled = at_end and (
        efficiency > _EXCELLENT * (1 - EXPLORING_SHARE / 2)
        or stalled
        or planned.final_rounds == _MAX_FINAL_ROUNDS
    )
    if target.temperature == 1 and (settled or allowance < context.batch):
        share = refit.best_wide_share(fitted.components)
        if efficiency > _USABLE or allowance < context.batch:
            return track._replace(is_done=True, wide_share=share), acceptance
    if settled or planned.poor_rounds >= _PATIENCE:
        return population.start(
            track._replace(fitted=refit(fitted.components)) if aim > target.temperature else track,
            target,
            context,
        ), acceptance
    return track, acceptance


def _size_needed(track: Track, context: Context) -> float:
    """The effective sample that a fit like the last one needs."""
    directions = sum(informed_count(g) for g in track.fitted.components.gaussians)
    # A regression finds the directions, and leaves the moments only to correct them.
    each = 20 if track.pool.rows.residuals[track.pool.branch] is None else 5
    return min(150 + each * directions, 1000, context.budget / 40)


def _linear_reach(refit: Refit, target: Target, trust: float) -> float:
    """The temperature up to which the model is linear to within its noise, in every component.

    No mode can hide below it, so warm-up may leap there without the weights' support.
    """
    if not refit.linearisations or not all(refit.linearisations):
        return target.temperature
    error = max(linear.errors.sum() for linear in refit.linearisations if linear)
    reach = min(1.0, trust / max(error, 1e-300)) if trust > 1e-3 else 0.0
    return reach if reach > 1.5 * target.temperature else target.temperature

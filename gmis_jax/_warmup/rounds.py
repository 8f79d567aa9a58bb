"""Warm-up by adaptive importance sampling, for as long as a mixture can follow the posterior."""

import math

import jax
import numpy as np

from .._base.weights import effective_size, expected_acceptance, normalised, tempered
from .._mixture.components import Components
from . import population
from .context import Context
from .handover import Solves
from .refit import EXPLORING_SHARE, Refit, guarded, informed_count
from .target import Target, Targets, furthest
from .track import Rounds, Track
from .weighted_pool import Draws, Pool, joined

ROUND = 512
_LARGEST_ROUND = 4096
# Below these acceptance rates, local moves do better: on the way, and at the end.
_POOR, USABLE = 0.15, 0.33
# With the exploring guards in place, a perfect fit accepts little more than this.
EXCELLENT = 0.75
# A fit that accepts less has tails to learn, which only large rounds reach.
_CURVED = 0.6
_ORDINARY_RUN = 40_000
_PATIENCE = 3
_MAX_FINAL_ROUNDS = 6


def draw(components: Components, context: Context) -> Solves:
    coefficients, _ = context.propose(context.pack(components), context.warm_up_key())
    solved = context.evaluator(coefficients)
    coefficients, *rest = jax.device_get((coefficients, solved.branches, solved.residuals))
    return Solves(coefficients[:, : context.capacity.head].copy(), *rest)


def advance(track: Track, context: Context, allowance: float) -> tuple[Track, float]:
    """Draw one batch, and refit if it ends a round. Also returns the acceptance it would have."""
    assert isinstance(track.engine, Rounds)
    proposal = guarded(track.fitted.components, EXPLORING_SHARE)
    pending = (*track.pending, draw(proposal, context))
    rows = len(pending) * context.batch
    if rows + context.batch / 2 < track.engine.rows and allowance >= 2 * context.batch:
        return track._replace(pending=pending), math.nan
    source = Draws(proposal, context.block + 1 - len(pending))
    track = track._replace(pool=track.pool.with_round(source, joined(pending), context), pending=())
    return conclude(track, context, allowance - context.batch)


def conclude(track: Track, context: Context, allowance: float) -> tuple[Track, float]:
    """Judge the pool's last round, raise the temperature, refit, and plan the next round."""
    pool, last = track.pool, track.engine
    assert isinstance(last, Rounds)
    if not np.isfinite(pool.log_likelihoods).any():
        return track._replace(is_done=bool(pool.outside), has_collapsed=not pool.outside), 0.0
    targets, needed = Targets(pool, track.fitted.components, context), _size_needed(track, context)
    current, trust = targets.at(last.aim), last.trust
    efficiency, acceptance = _quality_of_last_round(pool, current)
    if last.aim > track.temperature and current.size < needed / 4:
        # The leap missed, so go back to where it began.
        current, trust = targets.at(track.temperature), trust / 10
    if pool.outside is not None and current.size < needed:
        # A scout starts inside its basin, so a cooler target may suit its draws better.
        powers = np.geomspace(max(current.temperature, 1e-6), 1, 25)
        current = max([current, *map(targets.at, powers.tolist())], key=lambda t: t.size)
    lowest = max(needed, current.size / 4)
    target = targets.at(furthest(current.temperature, lambda t: targets.at(t).size >= lowest))
    refit = Refit(pool, target, context, incremental=track.has_moved_locally)
    fitted = refit(track.fitted.components)

    at_end = current.temperature == 1
    rows = 2 * last.rows if at_end else (2.5 * needed - target.size) / max(efficiency, 0.1)
    is_poor = acceptance < (_POOR if target.size >= needed else 2 * _POOR)
    has_new_mode = fitted.components.modes.max() > track.fitted.components.modes.max()
    is_improving = acceptance > 1.5 * last.acceptance or (has_new_mode and target.size >= needed)
    plan = Rounds(
        aim=_linear_reach(refit, target, trust),
        rows=int(min(np.clip(rows, ROUND, _LARGEST_ROUND), allowance / 4)),
        acceptance=acceptance,
        poor_rounds=last.poor_rounds + (not is_improving) if is_poor else 0,
        final_rounds=last.final_rounds + at_end,
        trust=trust,
    )
    track = track._replace(fitted=fitted, temperature=target.temperature, engine=plan)
    is_settled = at_end and _has_settled(last, plan, target)
    is_usable = acceptance > USABLE or pool.outside is not None
    if target.temperature == 1 and ((is_settled and is_usable) or allowance < context.batch):
        track = track._replace(is_done=True, wide_share=refit.wide_share)
    elif is_settled or plan.poor_rounds >= _PATIENCE:
        track = _leave_rounds(track, target, needed, context)
    elif plan.aim > target.temperature:
        head = context.capacity.head
        leapt = tuple(linear.gaussian(plan.aim, head) for linear in refit.linearisations if linear)
        components = fitted.components._replace(gaussians=leapt)
        track = track._replace(fitted=fitted._replace(components=components))
    return track, acceptance


def _quality_of_last_round(pool: Pool, aimed: Target) -> tuple[float, float]:
    """Its effective share of draws, and the acceptance rate that a chain would have had."""
    log_weights = tempered(pool.log_likelihoods, aimed.temperature) - pool.log_densities[:, -1]
    weights = normalised((log_weights + np.log(aimed.boost))[-pool.sizes[-1] :])
    return effective_size(weights) / len(weights), expected_acceptance(weights)


def _leave_rounds(track: Track, target: Target, needed: float, context: Context) -> Track:
    if track.pool.outside:
        # Local moves would leave a scout's basin, so a scout gives up.
        return track._replace(is_done=True)
    if target.size < needed and not track.has_moved_locally:
        return track._replace(has_collapsed=True)
    return population.start(track, target, context)


def _has_settled(last: Rounds, plan: Rounds, target: Target) -> bool:
    """Whether another round would cost more evaluations than it saves in an ordinary run."""
    if plan.acceptance > EXCELLENT or plan.final_rounds == _MAX_FINAL_ROUNDS:
        return True
    if plan.acceptance < _CURVED and plan.final_rounds < 4:
        return False
    gain = plan.acceptance / max(last.acceptance, 1e-9) - 1
    return last.final_rounds > 0 and target.size > 1000 and gain < 0.02 + plan.rows / _ORDINARY_RUN


def _size_needed(track: Track, context: Context) -> float:
    """The effective sample that a fit like the last one needs."""
    directions = sum(informed_count(g) for g in track.fitted.components.gaussians)
    # A regression finds the directions, and leaves the moments only to correct them.
    each = 20 if track.pool.rows.residuals[track.pool.branch] is None else 5
    modes = track.fitted.components.modes.max() + 1
    return min(max(min(150 + each * directions, 1000), 130 * modes), 1500, context.budget / 40)


def _linear_reach(refit: Refit, target: Target, trust: float) -> float:
    """The temperature up to which the model is linear to within its noise, in every component.

    No mode can hide below it, so warm-up may leap there without the weights' support.
    """
    if not refit.linearisations or not all(refit.linearisations):
        return target.temperature
    error = max(linear.errors.sum() for linear in refit.linearisations if linear)
    reach = min(1.0, trust / max(error, 1e-300)) if trust > 1e-3 else 0.0
    return reach if reach > 1.5 * target.temperature else target.temperature

"""How long a round of local moves lasts: until the chains have mixed, or the budget says so."""

import math

import numpy as np

from .._evaluation.states import States
from .context import Context
from .track import Population, Track

# A round ends once the chains' correlation with its start has fallen to this.
CORRELATION = 0.25
_FEWEST_SNAPSHOTS, SNAPSHOTS = 3, 12
_MAX_EVALUATIONS_PER_ROUND = 25_000
# The share of a budget that chains with no guide leave unspent in warm-up, to have it for draws.
_HELD_BACK = 0.27
# The fit that is frozen needs far more states than one that only has to last a round.
FINAL_ROUNDS, _FINAL_LENGTH = 5, 4
# The solves of a round. With fewer, the guide learns the chains and not the posterior.
_LESSONS, _FINAL_LESSONS = 2500, 6000


def is_round_over(
    track: Track, engine: Population, correlations: np.ndarray, context: Context, allowance: float
) -> bool:
    typical = correlations.mean() if track.temperature < 1 else np.quantile(correlations, 0.9)
    lessons_due = _FINAL_LESSONS if track.temperature == 1 else _LESSONS
    has_lessons = engine.guide is None or engine.steps * len(engine.chains.branches) >= lessons_due
    return len(track.pending) >= _FEWEST_SNAPSHOTS and bool(
        (typical < CORRELATION and has_lessons)
        or engine.steps >= _affordable_steps(track, engine, context, allowance)
        or len(track.pending) >= 2 * SNAPSHOTS
    )


def correlations_between(
    track: Track, before: States, after: States, context: Context
) -> np.ndarray:
    """Between two snapshots, within modes: in the log-likelihood and each informed direction.

    A glide can mirror a chain without changing its distance, so the squares are compared too.
    """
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
        powers = np.stack([features, features**2 - np.mean(features**2, axis=0)])
        centred.append(powers / (np.linalg.norm(powers, axis=1, keepdims=True) + 1e-300))
    return np.sum(centred[0] * centred[1], axis=1).max(axis=0)


def _affordable_steps(
    track: Track, engine: Population, context: Context, allowance: float
) -> float:
    """The steps per round at which the allowance lasts, with longer rounds at the end."""
    if math.isfinite(context.budget) and engine.guide is None:
        sharers = len(context.evaluator.branches) - track.pool.branch
        allowance = max(allowance - _HELD_BACK * context.budget / sharers, allowance / 10)
    to_rise = -math.log(max(track.temperature, 1e-6)) / max(engine.log_rise, 0.1)
    final = FINAL_ROUNDS - engine.final_rounds
    share = 1 / final if track.temperature == 1 else 1 / (to_rise + _FINAL_LENGTH * final)
    evaluations = min(
        _MAX_EVALUATIONS_PER_ROUND * (1 + (track.temperature == 1)), allowance * share
    )
    return evaluations / len(engine.chains.branches)

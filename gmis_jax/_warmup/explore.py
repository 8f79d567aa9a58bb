"""Explore: draw from the prior. It ends with enough draws, some of which have a likelihood."""

import jax
import numpy as np

from .._base.weights import usable
from .._evaluation.evaluator import Evaluator
from .._evaluation.states import States
from .._mixture.components import Components, Gaussian
from . import tuning
from .first_draws import SEARCH_LIMIT, nothing_finite
from .knowledge import Progress
from .plan import Plan
from .solving import drawn, joined, solves_of


def widened_prior(dimension: int) -> Components:
    """Some draws are twice as wide in the leading modes, to reach into the prior's tails."""
    head, count = min(dimension, tuning.WHOLE_SPACE), min(dimension, tuning.WIDENED)
    wide = Gaussian(np.zeros(head), np.eye(count, head), np.full(count, 2.0))
    weights = np.array([1 - tuning.WIDENED_SHARE, tuning.WIDENED_SHARE])
    return Components(weights, (Gaussian.prior(head), wide), np.zeros(2, int))


def advance(progress: Progress, evaluator: Evaluator, key: np.ndarray, batch: int) -> Progress:
    ((coefficients, solved),) = drawn(evaluator, progress.source, key, batch)
    coefficients, solves = jax.device_get((coefficients, solves_of(coefficients, solved)))
    states = joined([States(coefficients, solves.branches), *filter(None, [progress.best])])
    best = states.take(usable(states.branches).argmax(axis=0))
    return progress._replace(explored=(*progress.explored, solves), best=best)


def is_over(progress: Progress, evaluator: Evaluator, plan: Plan, wanted: int) -> bool:
    assert progress.best is not None
    rows = sum(len(solves.heads) for solves in progress.explored)
    possible = np.isfinite(np.diag(progress.best.branches) + evaluator.branch_log_weights)
    if not possible.any():
        if rows >= SEARCH_LIMIT or evaluator.spent + plan.batch > plan.warm_up_budget:
            raise nothing_finite(evaluator.counts)
        return False
    if not possible[np.isfinite(evaluator.branch_log_weights)].all():
        wanted = 2 * tuning.EXPLORATION
    return rows >= min(wanted, plan.budget / 10)

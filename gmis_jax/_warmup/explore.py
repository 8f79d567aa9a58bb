"""Explore: draw from the prior. It ends with enough draws, some of which have a likelihood."""

import jax
import numpy as np

from .._base.batching import joined
from .._base.weights import logsumexp, usable
from .._evaluation.evaluator import Evaluator
from .._evaluation.states import States
from .._mixture.components import Components, Gaussian
from . import tuning
from .first_draws import SEARCH_LIMIT, nothing_finite
from .knowledge import Progress
from .plan import Plan
from .solving import proposed, solves_of, terms_at


def widened_prior(dimension: int) -> Components:
    """Some draws are twice as wide in the leading modes, to reach into the prior's tails."""
    head, count = min(dimension, tuning.WHOLE_SPACE), min(dimension, tuning.WIDENED)
    wide = Gaussian(np.zeros(head), np.eye(count, head), np.full(count, 2.0))
    weights = np.array([1 - tuning.WIDENED_SHARE, tuning.WIDENED_SHARE])
    return Components(weights, (Gaussian.prior(head), wide), np.zeros(2, int))


def advance(progress: Progress, evaluator: Evaluator, key: np.ndarray, batch: int) -> Progress:
    """The first draws are an earlier run's, for as long as they show its problem to be this one."""
    source, searched, done = progress.source, progress.searched, _rows(progress)
    shapes = (evaluator.unknowns.dimension, len(evaluator.branches))
    if searched and (searched.probes.shape[1], searched.probe_values.shape[1]) != shapes:
        searched = None
    rows = proposed(evaluator, source, key, batch)
    if searched:
        probes, then = (part[done : done + batch] for part in searched[:2])
        rows = jax.device_put(
            np.vstack([probes, np.asarray(rows)[len(probes) :]], dtype=rows.dtype)
        )
    solved = evaluator(rows)
    solves, states = jax.device_get((solves_of(rows, solved), solved.at(rows)))
    if searched and not np.allclose(usable(solves.branches[: len(then)]), usable(then), 1e-4, 1e-3):
        searched = None
    ratios = logsumexp(terms_at(source, states.coefficients[:, : source.head]))
    evaluator.add_prior_draws(solves.branches, np.exp(-ratios))
    # Until some solve has worked, the outputs lack the columns of a black box's extras.
    earlier = [own for own in [progress.best] if own and np.isfinite(own.branches).any()]
    best = best_of(joined([states, *earlier]))
    return progress._replace(explored=(*progress.explored, solves), best=best, searched=searched)


def best_of(states: States) -> States:
    """One for each branch."""
    return states.take(usable(states.branches).argmax(axis=0))


def _rows(progress: Progress) -> int:
    return sum(len(solves.heads) for solves in progress.explored)


def is_over(progress: Progress, evaluator: Evaluator, plan: Plan) -> bool:
    assert progress.best is not None
    rows = _rows(progress)
    wanted = len(progress.searched.probes) if progress.searched else tuning.EXPLORATION
    possible = np.isfinite(np.diag(progress.best.branches) + evaluator.branch_log_weights)
    if not possible.any():
        if rows >= SEARCH_LIMIT or evaluator.spent + plan.batch > plan.warm_up_budget:
            raise nothing_finite(evaluator.counts)
        return False
    if not possible[np.isfinite(evaluator.branch_log_weights)].all():
        wanted = 2 * tuning.EXPLORATION
    return rows >= min(wanted, tuning.EXPLORED_OF_BUDGET * plan.budget)

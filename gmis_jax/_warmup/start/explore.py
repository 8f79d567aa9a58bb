"""Draw from the prior. Every branch starts from these draws, and so does the search for modes."""

import jax
import numpy as np

from ..._base.batching import joined
from ..._base.weights import logsumexp, usable
from ..._mixture.components import Components, Gaussian
from ..._solves.evaluator import Evaluator
from ..._solves.states import States
from ..branch_state import Progress
from ..context import Context
from ..first_draws import SEARCH_LIMIT, nothing_finite
from ..mixture_fit import WHOLE_SPACE, terms_at
from ..plan import Plan
from ..solve_store import solves_of

# A basin with 0.2% of the prior gets one of so many draws, at 95%.
_DRAWS = 2048
# They may take this share of a small budget.
_OF_BUDGET = 0.1
# The leading coefficients in which some draws are twice as wide. In more coefficients they would
# spread too thin.
_WIDENED = 6
# The share of those draws.
WIDENED_SHARE = 0.25


def widened_prior(dimension: int) -> Components:
    """Return the prior mixed with a wider Gaussian, which reaches into its tails."""
    size, count = min(dimension, WHOLE_SPACE), min(dimension, _WIDENED)
    wide = Gaussian(np.zeros(size), np.eye(count, size), np.full(count, 2.0))
    weights = np.array([1 - WIDENED_SHARE, WIDENED_SHARE])
    return Components(weights, (Gaussian.prior(size), wide), np.zeros(2, int))


def wanted(plan: Plan, factor: int = 1) -> float:
    """Return the number of draws to explore the prior with."""
    return min(factor * _DRAWS * plan.effort, _OF_BUDGET * plan.budget)


def advance(progress: Progress, context: Context) -> Progress:
    """Solve one batch. It repeats an earlier run's draws, while they show the same problem."""
    evaluator, source, searched = context.evaluator, progress.source, progress.searched
    shapes, done = (evaluator.unknowns.dimension, len(evaluator.branches)), count(progress)
    if searched and (searched.probes.shape[1], searched.probe_values.shape[1]) != shapes:
        searched = None
    (rows,) = context.propose(source, context.key, 1)
    if searched:
        probes, then = (part[done : done + context.batch] for part in searched[:2])
        rows = jax.device_put(
            np.vstack([probes, np.asarray(rows)[len(probes) :]], dtype=rows.dtype)
        )
    solved = evaluator(rows)
    solves, states = jax.device_get((solves_of(rows, solved), solved.at(rows)))
    if searched and not np.allclose(usable(solves.branches[: len(then)]), usable(then), 1e-4, 1e-3):
        searched = None
    ratios = logsumexp(terms_at(source, states.coefficients[:, : source.leading]))
    evaluator.add_prior_draws(solves.branches, np.exp(-ratios))
    # Until some solve has worked, the outputs lack the columns of a black box's extras.
    earlier = [
        previous
        for previous in [progress.best]
        if previous and np.isfinite(previous.branches).any()
    ]
    best = best_of(joined([states, *earlier]))
    return progress._replace(explored=(*progress.explored, solves), best=best, searched=searched)


def best_of(states: States) -> States:
    """Return each branch's state of highest likelihood."""
    return states.take(usable(states.branches).argmax(axis=0))


def count(progress: Progress) -> int:
    return sum(len(solves.leading) for solves in progress.explored)


def possible(progress: Progress, evaluator: Evaluator) -> list[int]:
    """The branches whose likelihood was above 0 at some draw."""
    assert progress.best is not None
    log_odds = np.diag(progress.best.branches) + evaluator.branch_log_weights
    return np.flatnonzero(np.isfinite(log_odds)).tolist()


def is_over(progress: Progress, evaluator: Evaluator, plan: Plan) -> bool:
    """Whether the prior has been explored enough.

    Raises an error if no draw has a likelihood, and no more may be tried.
    """
    if progress.best is None:
        return False
    rows, found = count(progress), len(possible(progress, evaluator))
    if not found:
        if rows >= SEARCH_LIMIT or evaluator.spent + plan.batch > plan.warm_up_budget:
            raise nothing_finite(evaluator.counts)
        return False
    if found < np.isfinite(evaluator.branch_log_weights).sum():
        return rows >= wanted(plan, 2)
    return rows >= min(wanted(plan), len(progress.searched.probes) if progress.searched else np.inf)

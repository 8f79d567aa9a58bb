"""Find fields whose likelihood is above 0, for chains to start from."""

import jax
import numpy as np

from .._mixture.density import Mixture
from .._models.external_model import ModelError
from .._moves.independence import propose_batch
from .._solves.counts import Counts
from .._solves.evaluator import Evaluator
from .._solves.states import States
from .plan import Plan

# The prior draws tried before giving up on finding a likelihood above 0.
SEARCH_LIMIT = 50_000


def search(
    evaluator: Evaluator, mixture: Mixture, plan: Plan, block: int, is_prior: bool = True
) -> States | None:
    """The draws of one batch whose likelihood is above 0, if there are any."""
    key, dimension = plan.warm_up_key(block), evaluator.unknowns.dimension
    coefficients, _ = propose_batch(mixture, key, plan.batch, dimension)
    states = jax.device_get(evaluator(coefficients).at(coefficients))
    if is_prior:
        evaluator.add_prior_draws(states.branches, np.ones(plan.batch))
    finite = np.isfinite(evaluator.total_log_likelihood(states.branches))
    if finite.any():
        return states.take(finite)
    if evaluator.spent >= SEARCH_LIMIT or evaluator.spent + plan.batch > plan.warm_up_budget:
        raise nothing_finite(evaluator.counts)
    return None


def nothing_finite(counts: Counts) -> ModelError:
    cause = f" The first failure was:\n{counts.first_failure}" if counts.first_failure else ""
    return ModelError(
        f"No finite log-likelihood was found in {counts.evaluations:,} draws from the prior: "
        f"{counts.lost:,} solves failed or gave NaN, and the rest gave −inf. Call the likelihood "
        f"on prior.sample(1)[0] to see why, and check that the prior covers the solution.{cause}"
    )

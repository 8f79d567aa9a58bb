"""Decide whether a model's derivatives are used, and say why if they are not."""

import jax

from ..._evaluation.counts import WRONG_GRADIENT
from ..._evaluation.derivatives import first_line
from ..._evaluation.evaluator import Evaluator
from ..._geometry.gradients import agrees_with_differences
from ..branch_state import Progress
from ..context import Context
from ..peaks.batched_optimiser import ROUGH_ITERATIONS, STARTS, Optimiser
from ..plan import Plan
from .first_fits import optimiser_starts

# Without an adjoint, a gradient costs a tangent solve for each point. It may take this many.
_DEAREST_GRADIENT = 64


def may_use(wanted: bool | None, progress: Progress, context: Context) -> bool:
    """For one branch. If not, the summary will give the reason."""
    reason = why_not(context.evaluator, wanted, context.budget.left)
    if not reason:
        reason = _why_distrusted(progress, context)
        require(reason if wanted else "")
    if reason:
        context.evaluator.forgo_derivatives(reason)
    return not reason


def why_not(evaluator: Evaluator, wanted: bool | None, allowance: float) -> str:
    """The reason not to use derivatives, if there is one that can be told without solving."""
    if wanted is False:
        return "`derivatives` is False"
    if isinstance(evaluator.derivatives, str):
        return evaluator.derivatives
    cost = evaluator.gradient_cost
    if not wanted and cost > _DEAREST_GRADIENT:
        return f"the model has no adjoint, and one gradient would take {cost:,} solves"
    if allowance < 4 * ROUGH_ITERATIONS * STARTS * cost:
        return "`max_evaluations` is too small for them"
    return ""


def why_not_at_all(evaluator: Evaluator, plan: Plan) -> str:
    """The reason, if a user who insists on derivatives cannot have them."""
    return why_not(evaluator, True, plan.warm_up_budget / len(evaluator.branches) / 2)


def require(reason: str) -> None:
    if reason:
        raise ValueError(
            f"`derivatives` is True, but they cannot be used, as {reason}. Leave it as None to "
            "sample without them."
        )


def _why_distrusted(progress: Progress, context: Context) -> str:
    """The reason, if the gradient disagrees with differences at some of the explored draws."""
    optimiser, generator = Optimiser.by_gradient(context), context.generator()
    starts = optimiser_starts(progress.explored[0], context.branch, optimiser, generator)
    try:
        directions = generator.standard_normal(starts.shape, starts.dtype)
        if not agrees_with_differences(optimiser.gradient, starts, directions):
            failures = (source.adjoint_failure for source in context.evaluator.outside.sources)
            failure = next(filter(None, failures), "").strip().rpartition("\n")[2]
            return f"{WRONG_GRADIENT} ({failure[:200]})" if failure else WRONG_GRADIENT
    except (jax.errors.JaxRuntimeError, MemoryError) as error:
        return f"the model's gradient failed ({first_line(error)})"
    return ""

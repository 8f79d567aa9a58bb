"""Decide whether a model's derivatives are used, and say why if they are not."""

import math

import jax

from ..._geometry.gradients import error_against_differences
from ..._solves.counts import ROUGH, WRONG, WRONG_GRADIENT
from ..._solves.derivatives import Derivatives, first_line
from ..._solves.evaluator import Evaluator
from ..branch_state import Progress
from ..context import Context
from ..mixture_fit import WHOLE_SPACE
from ..peaks.batched_optimiser import ROUGH_ITERATIONS, STARTS, Optimiser
from ..plan import Plan
from .first_fits import optimiser_starts

# Without an adjoint, a gradient costs a tangent solve for each point. It may take this many.
_DEAREST_GRADIENT = 64
# Differences are less exact, so to give way to them a gradient must also take this many times what
# it counts as.
_UNDERCOUNTED = 3
# Differences take a solve for each informed direction, which is typically this share of the
# coefficients.
_INFORMED = 0.25
# JAX's own gradient is exact but for rounding, so with a larger error it has a faulty rule.
_WRONG_IN_JAX = 0.1


def may_use(wanted: bool | None, progress: Progress, context: Context) -> bool:
    """Whether one branch may use derivatives. If not, the summary will give the reason."""
    reason = why_not(context.evaluator, wanted, context.budget.left)
    if not reason and not wanted:
        reason = _why_too_slow(context.evaluator)
    if not reason:
        reason = _why_distrusted(progress, context)
        require(reason if wanted else "")
    if not reason and not wanted and _is_better_without(context):
        reason = "they are too rough to guide exact draws"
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
    if allowance < (needed := 4 * ROUGH_ITERATIONS * STARTS * cost):
        # About half of a budget is left for a branch's warm-up once the prior has been explored.
        enough = math.ceil(2.2 * needed * len(evaluator.branches) / 1000) * 1000
        return f"the budget is too small for them: they need about {enough:,} evaluations"
    return ""


def why_not_at_all(evaluator: Evaluator, plan: Plan) -> str:
    """Return any reason why a user who insists on derivatives cannot have them."""
    return why_not(evaluator, True, plan.warm_up_budget / len(evaluator.branches) / 2)


def require(reason: str) -> None:
    if reason:
        raise ValueError(
            f"`derivatives` is True, but they cannot be used, as {reason}. Leave it as None to "
            "sample without them."
        )


def _why_too_slow(evaluator: Evaluator) -> str:
    """Return a reason to do without, if the model's program shows differences to be less work."""
    if evaluator.is_external or evaluator.program.is_light:
        return ""
    assert isinstance(evaluator.derivatives, Derivatives)
    work = evaluator.derivatives.work(evaluator.program)
    worth = max(_UNDERCOUNTED * evaluator.gradient_cost, _INFORMED * evaluator.unknowns.dimension)
    return f"one gradient takes the work of about {work:.0f} solves" if work > worth else ""


def _why_distrusted(progress: Progress, context: Context) -> str:
    """Return a reason to do without, if gradient and differences disagree at explored draws."""
    optimiser, generator = Optimiser.by_gradient(context), context.generator()
    starts = optimiser_starts(progress.explored[0], context.branch, optimiser, generator)
    try:
        directions = generator.standard_normal(starts.shape, starts.dtype)
        error = error_against_differences(optimiser.gradient, starts, directions)
        return judged(context.evaluator, error)
    except (jax.errors.JaxRuntimeError, MemoryError) as error:
        return f"the model's gradient failed ({first_line(error)})"


def judged(evaluator: Evaluator, error: float) -> str:
    """Note a derivative's `error` against differences, and give the reason if it is of no use."""
    if error <= (WRONG if evaluator.is_external else _WRONG_IN_JAX):
        evaluator.note_derivative_error(error * evaluator.is_external)
        return ""
    failures = (source.adjoint_failure for source in evaluator.outside.sources)
    failure = next(filter(None, failures), "").strip().rpartition("\n")[2]
    return f"{WRONG_GRADIENT} ({failure[:200]})" if failure else WRONG_GRADIENT


def _is_better_without(context: Context) -> bool:
    """Whether the gradient is too rough to keep, given the other ways to learn the posterior.

    Sharp data magnify a gradient's error until it swamps the prior's pull. So a rough one is kept
    only where neither the predictions nor differences can show the posterior's shape.
    """
    evaluator = context.evaluator
    has_other_means = context.link or evaluator.unknowns.dimension <= WHOLE_SPACE
    return evaluator.counts.derivative_error > ROUGH and bool(has_other_means)

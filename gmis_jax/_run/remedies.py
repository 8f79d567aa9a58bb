"""Say what ended a run, so that its warnings can name a remedy which works for it."""

import dataclasses
import math

from .._diagnostics import causes
from .._diagnostics.catalogue import coded
from .._methods.auto import Auto
from .._methods.method import Method
from .._results.result import Result
from .._solves.evaluator import Evaluator
from .._warmup.outcome import Frozen
from .._warmup.plan import Plan
from .review import labels_and_mixing
from .state import Run

# The warnings that more solves would mend.
_OF_SOLVES = ("budget_ended", "inaccurate_emulator")


def with_remedies(
    result: Result,
    run: Run,
    method: Method,
    evaluator: Evaluator,
    plan: Plan,
    max_evaluations: float,
) -> Result:
    """Return the `result` with remedies in its warnings that suit what ended the run.

    The `plan`'s budget is `max_evaluations`, or what the time has paid for if that is less.
    """
    warnings, spent, mixing = list(result.warnings), result.num_evaluations, None
    is_short = any(
        warning.code in _OF_SOLVES or warning.code.endswith("_unfinished") for warning in warnings
    )
    # Drawing on would have doubled the cost of the draws.
    is_limited = is_short or plan.left(spent) < spent - run.warm_up_counts.evaluations
    limit = "max_evaluations" if is_limited and math.isfinite(plan.budget) else ""
    if limit and plan.left(0) < max_evaluations and spent + plan.batch <= max_evaluations:
        limit, warnings = (
            "max_seconds",
            [warning for warning in warnings if warning.code != "budget_ended"],
        )
        if is_short:
            warnings.insert(0, coded("time_ended", seconds=plan.clock.seconds, solves=spent))
    if isinstance(run.stage, Frozen) and run.drawn and run.drawn.length and not result._check:
        mixing = labels_and_mixing(run.stage, run.drawn, evaluator, plan)[1]
    limits = causes.Limits(
        goal="target_ess" if plan.target_ess else "draws",
        asked=plan.target_ess or plan.draws,
        limit=limit,
        seconds=plan.clock.seconds,
        spent=spent,
        warm_up=run.warm_up_counts.evaluations,
        is_auto=isinstance(method, Auto),
        emulator=_how_to_emulate(method, result, run),
    )
    return dataclasses.replace(result, warnings=causes.with_remedies(warnings, limits, mixing))


def _how_to_emulate(method: Method, result: Result, run: Run) -> str:
    """Say how to get approximate draws, or nothing if an emulator has had its turn."""
    if run.emulation:
        return ""
    if not result._observed:
        return (
            "If the solves are too costly, give the data to a class such as GaussianLikelihood, "
            "and Auto() will make checked approximate draws from a few hundred."
        )
    if isinstance(method, Auto) and method.exact is None and result._why_no_emulator:
        return ""
    return "If the solves are too costly, Auto(exact=False) makes checked approximate draws."

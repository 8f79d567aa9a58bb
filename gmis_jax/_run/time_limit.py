"""Plan for `max_seconds` as a budget of solves, from the pace of the first few."""

import dataclasses
import time

import numpy as np

from .._base import hardware
from .._diagnostics.catalogue import coded
from .._evaluation.evaluator import Evaluator
from .._results.result import Result
from .._warmup.plan import DEFAULT_CHAINS, Plan
from .sizes import MIN_BATCHES

# The pace is measured on up to so many batches, within this share of the time.
_TIMED_BATCHES, _OF_TIME = 3, 0.05
# The values that the timed batch of a JAX model may hold.
_BATCH_VALUES = 2**22
# The warnings that more solves would mend.
_OF_SOLVES = ("budget_ended", "inaccurate_emulator", "low_ess", "high_rhat")


def within_time(plan: Plan, evaluator: Evaluator, earlier: int | None) -> Plan:
    """With the budget that the time pays for. A checkpoint holds the `earlier` solves."""
    clock, outside, unknowns = plan.clock, evaluator.outside, evaluator.unknowns
    if not clock.has_limit:
        return plan
    rows = min(hardware.usual_batch(), max(_BATCH_VALUES // unknowns.dimension, 1))
    rows = int(min(outside.workers if evaluator.is_external else rows, plan.budget / MIN_BATCHES))
    generator, paces = np.random.default_rng(plan.timing_key(earlier or 0)), list[float]()
    most = min(_TIMED_BATCHES, plan.budget / MIN_BATCHES / rows)
    # The first batch also compiles, or starts the workers. For a black box it may be all that pays.
    while len(paces) < most and (
        len(paces) < 1 + (not evaluator.is_external)
        or paces[-1] * rows * (len(paces) + 1) < _OF_TIME * clock.seconds
    ):
        points = generator.standard_normal((rows, unknowns.dimension), unknowns.dtype)
        started, outside.timing = time.monotonic(), (0.0, 0.0)
        evaluator.states_at(points, rows)
        paces.append(outside.pace if evaluator.is_external else (time.monotonic() - started) / rows)
    if earlier is not None:
        evaluator.counts = evaluator.counts._replace(evaluations=earlier)
    clock.follow(
        lambda: evaluator.spent, lambda: outside.pace if evaluator.is_external else min(paces)
    )
    if clock.limit() >= plan.budget:
        return plan
    budget = max(clock.limit(), MIN_BATCHES * (plan.chains or DEFAULT_CHAINS))
    return plan._replace(budget=budget, resumed_at=earlier or 0)


def explained(result: Result, plan: Plan, max_evaluations: float) -> Result:
    """If it was the time that ran out, the first warning says so."""
    codes = [own.code for own in result.warnings]
    is_short = any(code in _OF_SOLVES or code.endswith("_unfinished") for code in codes)
    is_timed = plan.clock.has_limit and plan.left(0) < max_evaluations
    is_spent = result.num_evaluations + plan.batch > max_evaluations
    if not (is_short and is_timed) or is_spent:
        return result
    first = coded("time_ended", seconds=plan.clock.seconds, solves=result.num_evaluations)
    others = (own for own in result.warnings if own.code != "budget_ended")
    return dataclasses.replace(result, warnings=[first, *others])

"""Plan for `max_seconds` as a budget of solves, from the pace of the first few."""

import time

import numpy as np

from .._base import hardware
from .._solves.evaluator import Evaluator
from .._warmup.plan import DEFAULT_CHAINS, Plan
from .sizes import MIN_BATCHES

# The pace is measured on up to so many batches.
_TIMED_BATCHES = 3
# They may take this share of the time.
_OF_TIME = 0.05
# The values that the timed batch of a JAX model may hold.
_BATCH_VALUES = 2**22


def plan_for_time(plan: Plan, evaluator: Evaluator, earlier: int | None) -> Plan:
    """Return the `plan` with the budget that the time pays for.

    A checkpoint holds the `earlier` solves.
    """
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
        # A resumed run has no use for these solves.
        evaluator.checks.solves += evaluator.spent
        evaluator.counts = evaluator.counts._replace(evaluations=earlier)
    clock.follow(
        lambda: evaluator.spent, lambda: outside.pace if evaluator.is_external else min(paces)
    )
    if clock.limit() >= plan.budget:
        return plan
    budget = max(clock.limit(), MIN_BATCHES * (plan.chains or DEFAULT_CHAINS))
    return plan._replace(budget=budget, resumed_at=earlier or 0)

"""Check the draws once they have reached their goal, and go on if that can mend them."""

import math

import numpy as np

from .._base.weights import normalised
from .._diagnostics import convergence, health
from .._diagnostics.mixing_check import Mixing, measure_mixing
from .._diagnostics.valleys import mode_labels
from .._methods.method import Method
from .._moves import blocks
from .._moves.particles import Record
from .._solves.evaluator import Evaluator
from .._warmup.audit.heavy_weights import MENDED_POINTS, mended
from .._warmup.budget import MOST_SOLVES
from .._warmup.outcome import Frozen
from .._warmup.plan import DEFAULT_DRAWS, Plan
from .drawing import Drawer, Drawn
from .store import Store

# Over the mean. The largest of a sound kernel's weights is seldom half of this.
_HEAVY_WEIGHT = 60
# Chains with this effective share of their draws would gain little by thinning.
_QUICK = 0.25
# The revisions of a run without a budget. Each but a mend doubles the steps.
_REVISIONS = 5

# The kernel to go on with, and the draws that are kept.
Revision = tuple[Frozen, Drawn | None]


def revision(
    method: Method, frozen: Frozen, drawn: Drawn, drawer: Drawer, evaluator: Evaluator, plan: Plan
) -> Revision | None:
    """Return the kernel and the draws to go on with, or None if the run is over."""
    record = drawn.record
    assert record is not None
    if plan.fills_memory(record.accepted.size):
        return None
    cost, left = drawn.length * drawer.cost_per_draw, plan.left(evaluator.charged)
    # A checkpoint that holds more draws than are now asked for is left as it is.
    is_revisable = frozen.is_revisable and drawn.length == drawer.goal(drawn)
    may_repeat = is_revisable and cost + plan.batch <= left
    may_mend = may_repeat and frozen.steps is None and frozen.thinning == 1 and not frozen.revisions
    if may_mend and _has_heavy_weight(record) and method._options.mending:
        return _mend_kernel(frozen, drawn, record, drawer), None
    _, mixing = labels_and_mixing(frozen, drawn, evaluator, plan)
    # At the very limits a weight can be 0.05 off, so slow chains go on beyond them.
    is_quick = plan.target_ess or mixing.efficiency > _QUICK
    if mixing.is_ample or (mixing.passes and is_quick):
        return None
    if math.isinf(left) and cost > max(MOST_SOLVES / 2, 10 * (plan.target_ess or 0)):
        return None
    if plan.target_ess:
        if mixing.draws > max(DEFAULT_DRAWS, 10 * plan.target_ess):
            return _thin_draws(frozen, drawn, record, plan)
        growth = np.clip(1.03 / max(mixing.adequacy, 1e-3), 1.1, 2)
        return frozen, drawn._replace(due=math.ceil(growth * drawn.length))
    if may_repeat and _is_worth_thinning(frozen, mixing, plan):
        return _thin_draws(frozen, drawn, record, plan)
    return None


def labels_and_mixing(
    frozen: Frozen, drawn: Drawn, evaluator: Evaluator, plan: Plan
) -> tuple[np.ndarray, Mixing]:
    """Return each draw's mode, and how well the chains mix.

    The store remembers them, since the last review and the result need the same.
    """
    if drawn.length not in drawn.store.checks:
        record = drawn.record
        assert record is not None
        labels = mode_labels(record, frozen.components, not frozen.steps)
        scores = evaluator.assessment.unpack(record.outputs).scores
        values = evaluator.total_log_likelihood(record.branches)
        mixing = measure_mixing(
            record._replace(mode=labels, outputs=scores),
            values,
            plan.target_ess,
            frozen.tails,
            has_time=lambda: plan.clock.seconds_left() > 0,
        )
        drawn.store.checks = {drawn.length: (labels, mixing)}
    return drawn.store.checks[drawn.length]


def _has_heavy_weight(record: Record) -> bool:
    """Whether a proposal has found the mixture so thin that a chain stood still there."""
    weights = record.jump_log_weights.ravel()
    if normalised(weights).max() > max(health.HEAVY_SHARE, _HEAVY_WEIGHT / len(weights)):
        return True
    return any(health.of_weights(weights, convergence.pareto_k(weights), 1))


def _mend_kernel(frozen: Frozen, drawn: Drawn, record: Record, drawer: Drawer) -> Frozen:
    shares = normalised(record.jump_log_weights.ravel())
    heaviest = np.argsort(-shares)[:MENDED_POINTS]
    chains, steps = np.divmod(heaviest, drawn.length)
    components = mended(frozen.components, drawer.proposals(steps, chains), shares[heaviest])
    start = blocks.states_of(drawn.chains)
    return frozen._replace(components=components, start=start, revisions=frozen.revisions + 1)


def _is_worth_thinning(frozen: Frozen, mixing: Mixing, plan: Plan) -> bool:
    """Whether more steps for each draw could mend the run.

    They cannot if even independent draws would be too few. A budget is the user's leave to go on.
    """
    is_slow = mixing.efficiency < 1 / 2
    has_leave = frozen.revisions < _REVISIONS or (is_slow and math.isfinite(plan.budget))
    return has_leave and mixing.draws > mixing.needed_bulk * (1 if is_slow else 2)


def _thin_draws(frozen: Frozen, drawn: Drawn, record: Record, plan: Plan) -> Revision:
    """Keep every other draw, so that twice the steps make the number that was asked for."""
    halved = Record(*(part[:, (drawn.length - 1) % 2 :: 2] for part in record))
    store, length = Store.from_record(halved, plan.draws), halved.accepted.shape[1]
    # One of these weights may be why the chains were slow, so the evidence must not lose them.
    dropped = record.jump_log_weights[:, drawn.length % 2 :: 2].ravel()
    return (
        frozen._replace(thinning=2 * frozen.thinning, revisions=frozen.revisions + 1),
        drawn._replace(
            store=store, length=length, pending=0, dropped=np.append(drawn.dropped, dropped)
        ),
    )

"""The sizes that follow from a problem and a machine: the batch, and what is kept of the data."""

import math

from .._base import hardware
from .._base.memory import available_memory, require_room
from .._likelihoods.branches import Structure
from .._methods.method import Method
from .._solves.evaluator import Evaluator
from .._warmup.plan import DEFAULT_CHAINS, DEFAULT_DRAWS, Plan

# The largest default batch of a CPU or a black box.
_LARGEST_BATCH = 4096
# The default batch of a black box with few workers.
_EXTERNAL_BATCH = 128
# A pool waits for the slowest solve at the end of each batch, so each worker gets this many.
_SOLVES_EACH = 16
# Larger batches cost less per draw but coarsen warm-up, so a run must hold this many to get them.
_BATCHES_BEFORE_GROWTH = 128
# The values that one batch may hold, which bounds the memory on a large field.
_BATCH_VALUES = 2**24
# The copies of a batch that are in memory at once.
_COPIES = 6
# What each row of a batch takes besides: its densities, statistics and watched directions.
_ROW_BYTES = 2048
# The largest batch on an accelerator.
_WIDEST_BATCH = 16_384
# The batches that a run must hold there before its batch grows.
_WIDE_BATCHES = 16
# The most chains there.
_WIDE_CHAINS = 1024
# The part of its memory that a batch's copies may take.
_MEMORY_SHARE = 0.25
# A budget is spent in at least this many batches, so that warm-up can adapt at all.
MIN_BATCHES = 12
# The features that are kept with all the draws together.
_RECORDED_VALUES = 2**26
# The features that are kept with one draw.
_RECORDED_EACH = 2**14


def recorded_data(structure: Structure, plan: Plan) -> int:
    """Return the most data of each set whose features are kept with the draws."""
    draws = min(max(plan.draws, DEFAULT_DRAWS * bool(plan.target_ess)), plan.budget)
    room = int(min(_RECORDED_VALUES / draws, _RECORDED_EACH))
    terms = sorted((term for term in structure.terms if term.noise), key=lambda term: term.size)
    for number, term in enumerate(terms):
        share = room // sum(len(later.sources) for later in terms[number:])
        if term.size > share * len(term.sources):
            return max(share, 1)
        room -= term.size
    return _RECORDED_EACH


def plan_batch(
    plan: Plan,
    method: Method,
    evaluator: Evaluator,
    wanted: int | None,
    saved: int | None,
    saved_chains: int | None = None,
) -> Plan:
    """Return the `plan` with its batch.

    A checkpoint's `saved` batch stays in force, as far as there is room for it.
    """
    unknowns, chains = evaluator.unknowns, saved_chains or plan.chains or DEFAULT_CHAINS
    width = max(unknowns.dimension, unknowns.layout.size, *evaluator.assessment.example.shape)
    values = width * unknowns.dtype.itemsize // 4
    most = wanted or _usual_batch(plan, evaluator, values)
    rows = method._batch(max(1, int(min(most, plan.budget / MIN_BATCHES))))
    shared = math.lcm(chains, len(hardware.sharing_devices()))
    unit = shared if rows >= 4 * shared and not evaluator.is_external else chains
    batch = saved or max(rows // unit, 1) * unit
    # A device that runs out says so, and the batch is halved. A host may be killed without a word.
    on_host = _ROW_BYTES + 4 * _COPIES * values * (not hardware.is_accelerator())
    if saved:
        while batch * on_host > available_memory() and batch >= 2 * chains:
            batch = batch // 2 // chains * chains
    require_room("chains", chains, on_host)
    require_room("batch_size", batch, on_host)
    return _plan_chains(plan._replace(batch=batch), evaluator)


def halve_batch(plan: Plan, method: Method, evaluator: Evaluator, chains: int) -> Plan | None:
    """Return the `plan` with half its batch, or None if that has one field for each chain."""
    if plan.batch < 2 * chains:
        return None
    batch = max(method._batch(plan.batch // 2) // chains, 1) * chains
    return _plan_chains(plan._replace(batch=batch), evaluator)


def _usual_batch(plan: Plan, evaluator: Evaluator, values: int) -> int:
    def power_of_two(size: float) -> int:
        return 2 ** math.floor(math.log2(max(size, 1)))

    draws, least = min(plan.draws, plan.budget), hardware.usual_batch()
    if evaluator.is_external:
        usual = max(_EXTERNAL_BATCH, _SOLVES_EACH * evaluator.outside.workers)
    elif hardware.is_accelerator():
        room = _MEMORY_SHARE * hardware.device_memory() / (4 * _COPIES * values)
        return power_of_two(min(max(draws / _WIDE_BATCHES, least), _WIDEST_BATCH, room))
    else:
        usual = max(power_of_two(draws / _BATCHES_BEFORE_GROWTH), power_of_two(least * plan.effort))
    return min(usual, _LARGEST_BATCH, _BATCH_VALUES // values)


def _plan_chains(plan: Plan, evaluator: Evaluator) -> Plan:
    filling = 0
    if evaluator.is_external and plan.batch > _EXTERNAL_BATCH:
        filling = plan.batch // 2
    elif hardware.is_accelerator() and not evaluator.is_external:
        filling = min(plan.batch // 2, _WIDE_CHAINS)
    # Chains that the user asks for need as many starts of their own.
    return plan._replace(filling_chains=max(filling, min(plan.chains or 0, _WIDE_CHAINS)))

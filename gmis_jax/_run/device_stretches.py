"""Stretches of kept draws from the frozen program: how many to ask for, and reading them back."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import hardware
from .._base.batching import padded
from .._moves.cycle import STEP_EVERY, hamiltonian_turns
from .._moves.particles import Particles, Record
from .._solves import inline
from . import draw_table, frozen_program
from .draw_table import Sums, Totals
from .frozen_program import ProgramConstants, Shape, Span
from .running_moments import Moments
from .stretches import DrawContext, Stretch

# The values that one call may hold for the host on a CPU, so that they fit its cache.
_CPU_VALUES = 2**20
# The values that it may hold on an accelerator.
_ACCELERATOR_VALUES = 2**26
# A call's batches or draws at most.
_LONGEST = 64
# Static loops are compiled for one of them, and for so many.
_STATIC = 16


class _Call(NamedTuple):
    """One call of the program. It takes these `steps`, and pays for those that are `solved`."""

    shape: Shape
    steps: range
    solved: range


def draw_on_device(
    setting: DrawContext, chains: Particles, moments: Moments, steps: range, evaluations: int
) -> Iterator[Stretch]:
    """Take the first of these `steps`, for about so many `evaluations`, within the budget."""
    frozen, kernel, evaluator, _, keeper = setting
    origin = sums = None
    if keeper.reduces:
        if not moments.counts.any():
            first = np.asarray(keeper.fields(chains.fields[None]))[0, 0]
            moments = moments._replace(origin=first.astype(float))
        dtype = evaluator.unknowns.dtype
        origin, sums = jax.device_put((moments.origin.astype(dtype), _sums_of(moments, dtype)))
    given = ProgramConstants(inline.constants_of(evaluator), keeper.whole_constants, origin, kernel)
    build = frozen_program.of_local_steps if frozen.steps else frozen_program.of_independence_steps
    waiting, left = deque[tuple[_Call, Particles, Totals, jax.Array, Any]](), setting.left
    while True:
        call = _next_call(setting, steps, evaluations, left) if steps and evaluations > 0 else None
        if call:
            span = Span(*map(np.int32, (call.steps.start, call.steps.stop, frozen.thinning)))
            program = evaluator.program.compiled(build, call.shape)
            keys = _keys(setting, call)
            chains, totals, entries, latents = program(given, chains, sums, keys, span)
            waiting.append((call, chains, totals, entries, _apply_keep(setting, call, latents)))
            cost, sums = setting.cost(call.solved), totals.sums
            steps, evaluations, left = steps[len(call.steps) :], evaluations - cost, left - cost
        if not waiting:
            return
        # The device works one call ahead, so that it is busy while the host stores another.
        if len(waiting) > 1 or not call:
            yield (stretch := _read(setting, moments, *waiting.popleft()))
            moments = stretch.moments


def _next_call(setting: DrawContext, steps: range, evaluations: int, left: float) -> _Call | None:
    """Plan the next call, or return None if no step fits.

    A call is made of batches of independence steps, or of local draws (cycles, if static).
    """
    frozen, kernel, evaluator, plan, keeper = setting
    is_static, thinning = hardware.is_accelerator(), frozen.thinning
    unit = rows = edge = plan.batch // setting.chains
    others = (len(evaluator.branches), len(kernel.watched), evaluator.assessment.output_size)
    width = draw_table.columns(keeper.layout.size, *others)
    if keeper.reduces:
        # The latent fields wait for `keep`, whose values are twice as wide as the others.
        width += evaluator.unknowns.latent_size + keeper.layout.size
    if frozen.steps:
        edge = STEP_EVERY if is_static else 1
        unit = math.lcm(thinning, edge)
        rows = unit // thinning
        width += is_static * (evaluator.unknowns.dimension + evaluator.unknowns.latent_size)
    room = (_ACCELERATOR_VALUES if is_static else _CPU_VALUES) // (rows * setting.chains * width)
    room, first = int(np.clip(room, 1, _LONGEST)), steps.start - steps.start % edge

    def solved(units: int) -> range:
        return range(first, first + units * unit)

    # The clock chose `evaluations`, so it must have no say in which program is compiled.
    worthwhile = _STATIC if is_static else math.ceil(evaluations / setting.cost(solved(1)))
    units = min(room, worthwhile, math.ceil((steps.stop - first) / unit))
    while units and setting.cost(solved(units)) > left:
        units -= 1
    if is_static and units:
        room = units = _STATIC if units == _STATIC else 1
    steps = steps[: max(solved(units).stop - steps.start, 0)]
    if frozen.steps:
        steps = steps[: len(steps) - len(steps) % thinning]
    batch = 0 if frozen.steps else plan.batch
    shape = Shape(keeper.whole_program, keeper.reduces, batch, room * rows, is_static)
    if is_static and frozen.steps:
        shape = shape._replace(cycles=units * unit // STEP_EVERY, leaps=frozen.steps.leaps)
    return _Call(shape, steps, solved(units)) if steps else None


def _apply_keep(setting: DrawContext, call: _Call, latents: jax.Array) -> jax.Array | None:
    """Start `keep` on the rows that the call fills. None if the fields are stored whole."""
    program = setting.keeper.kept_program
    if program is None or call.shape.is_static:
        return setting.keeper.kept(latents)
    if setting.frozen.steps:
        return program.map_first(latents, len(call.steps) // setting.frozen.thinning, 1)
    each = call.shape.batch // setting.chains
    return program.map_first(latents, len(call.solved) // each, each)


def _keys(setting: DrawContext, call: _Call) -> np.ndarray:
    if setting.frozen.steps:
        return setting.key()
    each = call.shape.batch // setting.chains
    keys = [setting.key(step // each) for step in call.solved[::each]]
    return padded(np.stack(keys), call.shape.rows // each)


def _sums_of(moments: Moments, dtype: np.dtype) -> Sums:
    # A power of two of modes, so that another fit seldom compiles anew.
    modes = 1 << (len(moments.counts) - 1).bit_length()
    exact = np.vstack([padded(moments.sums, modes), moments.squares])
    high = exact.astype(dtype)
    return Sums(high, (exact - high).astype(dtype))


def _read(
    setting: DrawContext,
    moments: Moments,
    call: _Call,
    chains: Particles,
    totals: Totals,
    entries: jax.Array,
    kept: jax.Array | None,
) -> Stretch:
    frozen, _, evaluator, _, keeper = setting
    (table, values), (shape, steps, solved) = jax.device_get((entries, kept)), call
    failures, moves, sums = draw_table.totals_in(table, shape.rows, totals)
    failures.report(evaluator, setting.chains * len(solved))
    if frozen.steps and frozen.steps.uses_gradient:
        trajectories = setting.chains * hamiltonian_turns(solved.start, solved.stop)
        evaluator.add_gradients(trajectories * frozen.steps.leaps)
    rows = slice(len(steps) // frozen.thinning) if frozen.steps else setting.kept_rows(steps)
    points = 0 if keeper.reduces else keeper.layout.size
    sizes = (points, len(evaluator.branches), evaluator.assessment.output_size)
    record: Record = draw_table.as_record(table[rows], *sizes)
    if keeper.reduces:
        record = record._replace(fields=values[rows])
    if sums is not None:
        exact, modes = sums.high.astype(float) + sums.low, len(moments.counts)
        counts = moments.counts + np.bincount(record.mode.ravel(), minlength=modes)
        moments = Moments(moments.origin, counts, exact[:modes], exact[-1])
    return Stretch(chains, moments, record, steps.stop, *moves.tolist())

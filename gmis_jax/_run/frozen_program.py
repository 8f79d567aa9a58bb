"""Many batches of the frozen kernel as one program, with the solves and the moments.

On a CPU its loops run only as far as is asked. On an accelerator all their lengths are static.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.arrays import Array
from .._mixture.density import log_terms
from .._moves import cycle
from .._moves.cycle import STEP_EVERY, Stepping
from .._moves.independence import accept_batch, propose_batch
from .._moves.particles import Particles, Record
from .._moves.transition import Kernel
from .._solves import inline
from .._tracing.tracing import Program
from . import draw_table
from .draw_table import Sums, Totals


class Shape(NamedTuple):
    """What a program is compiled for.

    It has room for `rows` states of each chain: one for each independence step, or for each kept
    draw of local moves.

    With static loops, local moves take `cycles` turns, with `leaps` steps to a trajectory.

    If it `reduces`, the latent fields stay on the device for `keep`, and the table holds none.
    """

    whole: Program
    reduces: bool
    batch: int
    rows: int
    is_static: bool
    cycles: int = 0
    leaps: int = 0


class ProgramConstants(NamedTuple):
    """The constants of the model and of whole fields, and the moments' `origin`."""

    model: Any
    whole: list[jax.Array]
    origin: Any
    kernel: Kernel


class Span(NamedTuple):
    """The steps from `start` up to `stop`, of which one in `thinning` ends in a kept draw."""

    start: Array
    stop: Array
    thinning: Array


class _Carried(NamedTuple):
    chains: Particles
    totals: Totals
    entries: jax.Array
    latents: jax.Array | None


def of_independence_steps(on_rows: Callable[..., Any], shape: Shape) -> Callable[..., Any]:
    def draw(
        given: ProgramConstants, chains: Particles, sums: Sums | None, keys: Array, span: Span
    ) -> Any:
        (count, dimension), mixture = chains.coefficients.shape, given.kernel.mixture
        each = shape.batch // count
        first = span.start // each

        def batch(number: jax.Array, carried: _Carried) -> _Carried:
            chains, totals = carried.chains, carried.totals
            steps = (first + number) * each + jnp.arange(each)
            is_active = (span.start <= steps) & (steps < span.stop)
            coefficients, uniform = propose_batch(mixture, keys[number], shape.batch, dimension)
            solved, failures = inline.solve(on_rows, given.model, coefficients, totals.failures)
            terms = log_terms(mixture, coefficients[:, : mixture.means.shape[1]])
            proposals = Particles(coefficients, *solved, terms)
            chains, record = accept_batch(given.kernel, chains, proposals, uniform, is_active)
            moves = jnp.stack([count * is_active.sum(), record.accepted.sum()]).astype(jnp.int32)
            totals = Totals(failures, totals.moves + moves, totals.sums)
            is_kept = is_active & ((steps + 1) % span.thinning == 0)
            carried = carried._replace(chains=chains, totals=totals)
            return _enter_record(shape, given, carried, record, number * each, is_kept)

        batches = shape.rows // each if shape.is_static else (span.stop - 1) // each + 1 - first
        start = _open_table(shape, given, chains, sums)
        return _close_table(shape, jax.lax.fori_loop(0, batches, batch, start))

    return draw


def of_local_steps(on_rows: Callable[..., Any], shape: Shape) -> Callable[..., Any]:
    def draw(
        given: ProgramConstants, chains: Particles, sums: Sums | None, key: Array, span: Span
    ) -> Any:
        evaluate = functools.partial(inline.solve, on_rows, given.model)
        start, draws = (
            _open_table(shape, given, chains, sums),
            (span.stop - span.start) // span.thinning,
        )

        def enter(number: jax.Array, carried: _Carried, record: Record, moves: Array) -> _Carried:
            totals = carried.totals._replace(moves=carried.totals.moves + moves.sum(0, jnp.int32))
            carried = carried._replace(totals=totals)
            return _enter_record(shape, given, carried, record, number, (number < draws)[None])

        def one_draw(number: jax.Array, carried: _Carried) -> _Carried:
            chains, totals = carried.chains, carried.totals
            first = span.start + number * span.thinning
            steps = (first, first + span.thinning)
            chains, failures, record, moves = cycle.local_steps(
                jax.lax.fori_loop, evaluate, given.kernel, chains, totals.failures, key, steps
            )
            totals = totals._replace(failures=failures)
            return enter(number, carried._replace(chains=chains, totals=totals), record, moves)

        if not shape.is_static:
            return _close_table(shape, jax.lax.fori_loop(0, draws, one_draw, start))
        chains, failures, ends = _step_in_cycles(shape, given.kernel, evaluate, start, key, span)

        def one_end(number: jax.Array, carried: _Carried) -> _Carried:
            stepping = jax.tree.map(lambda part: part[number], ends)
            return enter(number, carried, cycle.last_state(given.kernel, stepping), stepping.moves)

        start = start._replace(chains=chains, totals=start.totals._replace(failures=failures))
        return _close_table(shape, jax.lax.fori_loop(0, shape.rows, one_end, start))

    return draw


def _step_in_cycles(
    shape: Shape,
    kernel: Kernel,
    evaluate: Callable[..., Any],
    start: _Carried,
    key: Array,
    span: Span,
) -> tuple[Particles, inline.Failures, Stepping]:
    """Take local steps in whole cycles, and also return the chains at the end of each draw.

    Whole cycles need no branch on whose turn it is. Their steps outside the span are solved and
    ignored.
    """
    kernel = kernel._replace(leaps=shape.leaps)

    def step(is_trajectory: bool, number: jax.Array, carried: Any) -> Any:
        before, failures, ends = carried
        is_active = (span.start <= number) & (number < span.stop)
        is_first = number % span.thinning == 0
        stepping = _select(is_first, Stepping.starting(before.chains), before)
        attempt = cycle.attempt_at(kernel, stepping.chains, key, number, is_trajectory)
        solved, failures = evaluate(attempt.offer.coefficients, failures)
        stepping = _select(is_active, cycle.accept(kernel, stepping, attempt, solved), before)
        row = jnp.where(is_active, (number - span.start) // span.thinning, shape.rows)
        return (
            stepping,
            failures,
            jax.tree.map(lambda all, latest: all.at[row].set(latest), ends, stepping),
        )

    def steps(is_trajectory: bool, first: jax.Array, count: int, carried: Any) -> Any:
        return jax.lax.fori_loop(
            0, count, lambda i, state: step(is_trajectory, first + i, state), carried
        )

    def one_cycle(number: jax.Array, carried: Any) -> Any:
        first = (span.start // STEP_EVERY + number) * STEP_EVERY
        if kernel.gradient is None:
            return steps(False, first, STEP_EVERY, carried)
        carried = steps(True, first, STEP_EVERY - 1, carried)
        return step(False, first + STEP_EVERY - 1, carried)

    stepping = Stepping.starting(start.chains)
    ends = jax.tree.map(lambda part: jnp.zeros((shape.rows + 1, *part.shape), part.dtype), stepping)
    carried = (stepping, start.totals.failures, ends)
    stepping, failures, ends = jax.lax.fori_loop(0, shape.cycles, one_cycle, carried)
    return stepping.chains, failures, ends


def _select(is_first: jax.Array, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, is_first), first, second)


def _whole_fields(shape: Shape, given: ProgramConstants, latents: Array) -> jax.Array:
    return shape.whole.on_rows(given.whole, latents.reshape(-1, latents.shape[-1]))[0]


def _open_table(
    shape: Shape, given: ProgramConstants, chains: Particles, sums: Sums | None
) -> _Carried:
    failures = inline.Failures.none(chains.coefficients, chains.branches)
    totals = Totals(failures, jnp.zeros(2, jnp.int32), sums)
    if shape.reduces:
        points, latents = 0, jnp.empty((shape.rows, *chains.fields.shape), chains.fields.dtype)
    else:
        points = jax.eval_shape(lambda: _whole_fields(shape, given, chains.fields)).shape[1]
        latents = None
    others = (chains.branches.shape[1], len(given.kernel.watched), chains.outputs.shape[1])
    row = jax.ShapeDtypeStruct(
        (len(chains.fields), draw_table.columns(points, *others)), chains.fields.dtype
    )
    return _Carried(chains, totals, draw_table.allocate(shape.rows, row, totals), latents)


def _enter_record(
    shape: Shape,
    given: ProgramConstants,
    carried: _Carried,
    record: Record,
    row: Array,
    is_kept: jax.Array,
) -> _Carried:
    chains, totals, entries, latents = carried
    whole = _whole_fields(shape, given, record.fields)
    stored = whole.reshape(*record.mode.shape, -1)
    if latents is not None:
        new = record.fields.reshape(*record.mode.shape, -1)
        latents, stored = jax.lax.dynamic_update_slice_in_dim(latents, new, row, 0), stored[..., :0]
    if totals.sums is not None:
        is_kept = jnp.repeat(is_kept, len(chains.fields))
        totals = totals._replace(
            sums=totals.sums.plus(whole - given.origin, record.mode.ravel(), is_kept)
        )
    table = draw_table.as_table(record._replace(fields=stored))
    entries = jax.lax.dynamic_update_slice_in_dim(entries, table, row, 0)
    return _Carried(chains, totals, entries, latents)


def _close_table(shape: Shape, carried: _Carried) -> _Carried:
    return carried._replace(
        entries=draw_table.append_totals(carried.entries, shape.rows, carried.totals)
    )

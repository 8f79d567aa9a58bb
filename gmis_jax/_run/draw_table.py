"""All that one compiled call reports, in one array, so that it takes one copy to the host."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array, matmul
from .._moves.particles import Record
from .._solves.inline import Failures

# A count travels as two floats, each exact in float32.
_BASE = 2**12
_SCALARS = Record._fields[2:8]


class Sums(NamedTuple):
    """Sums of the fields' offsets from an origin: a row for each mode, and one of all squares.

    A device may have no float64, so `low` holds what rounding drops from `high`.
    """

    high: Array
    low: Array

    def plus(self, offsets: jax.Array, modes: jax.Array, is_kept: jax.Array) -> "Sums":
        offsets = jnp.where(is_kept[:, None], offsets, 0)
        members = jax.nn.one_hot(modes, len(self.high) - 1, dtype=offsets.dtype, axis=0)
        added = jnp.vstack([matmul(members, offsets), jnp.sum(offsets**2, axis=0)]) + self.low
        high = self.high + added
        gained = high - self.high
        return Sums(high, (self.high - (high - gained)) + (added - gained))


class Totals(NamedTuple):
    """One call's totals.

    `moves` is [tried, accepted]. There are `sums` only if `keep` drops the fields.
    """

    failures: Failures
    moves: Array
    sums: Sums | None


def columns(points: int, branches: int, watched: int, outputs: int) -> int:
    return points + branches + len(_SCALARS) + watched + outputs


def as_table(record: Record) -> jax.Array:
    """Pack a record into one array (draw, chain, column)."""
    scalars = jnp.stack([getattr(record, n).astype(record.fields.dtype) for n in _SCALARS], axis=-1)
    return jnp.concatenate([*record[:2], scalars, *record[8:]], axis=-1)


def as_record(table: np.ndarray, points: int, branches: int, outputs: int) -> Record:
    edges = [*np.cumsum([points, branches, len(_SCALARS)]), table.shape[-1] - outputs]
    fields, values, scalars, *rest = np.split(table, edges, axis=-1)
    record = Record._make([fields, values, *np.moveaxis(scalars, -1, 0), *rest])
    return record._replace(mode=record.mode.astype(np.int32), accepted=record.accepted > 0)


def allocate(draws: int, row: Any, totals: Totals) -> jax.Array:
    """Return an empty table for so many `draws` like `row`, (chain, column), and the totals."""
    extra = math.ceil(len(_flat(totals, row.dtype)) / row.size)
    return jnp.empty((draws + extra, *row.shape), row.dtype)


def append_totals(entries: jax.Array, draws: int, totals: Totals) -> jax.Array:
    flat, room = _flat(totals, entries.dtype), entries[draws:]
    return entries.at[draws:].set(jnp.pad(flat, (0, room.size - len(flat))).reshape(room.shape))


def totals_in(entries: np.ndarray, draws: int, like: Totals) -> Totals:
    flat, parts = entries[draws:].ravel(), []
    for leaf in jax.tree.leaves(like):
        is_count = leaf.dtype == np.int32
        part, flat = np.split(flat, [leaf.size * (1 + is_count)])
        if is_count:
            part = [_BASE, 1] @ part.astype(int).reshape(2, -1)
        parts.append(part.reshape(leaf.shape))
    return jax.tree.unflatten(jax.tree.structure(like), parts)


def _flat(totals: Totals, dtype: Any) -> jax.Array:
    parts = (
        jnp.stack(jnp.divmod(leaf, _BASE)) if leaf.dtype == np.int32 else leaf
        for leaf in jax.tree.leaves(totals)
    )
    return jnp.concatenate([part.astype(dtype).ravel() for part in parts])

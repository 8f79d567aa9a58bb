"""Host memory for the kept draws."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil

from .._base.arrays import Array
from .._evaluation.tracing import call_traced, trace
from .._moves.particles import Record
from .._priors.unknowns import Layout, Unknowns

_BYTES_OF_STATISTICS = 384


def _over_draws(on_rows: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(on_rows, (None, 0))


class Keeper:
    """What is stored of each field: all of it, or what `keep` returns."""

    def __init__(self, keep: Callable[[Any], Any] | None, unknowns: Unknowns) -> None:
        self.layout, self.reduces = unknowns.layout, keep is not None
        if keep is None:
            return
        if not callable(keep):
            raise TypeError(
                f"`keep` must be a function of a field, but got {keep!r}. Try lambda u: u[::10]."
            )

        def as_arrays(field: Any) -> Any:
            kept = keep(field)
            if isinstance(kept, Mapping):
                return {str(name): jnp.asarray(part, float) for name, part in kept.items()}
            return jnp.asarray(kept, float)

        def flat_keep(flat: jax.Array) -> jax.Array:
            remedy = "Write it with jax.numpy, and return an array or a dict of arrays."
            kept = call_traced("`keep`", as_arrays, unknowns.layout.unflatten(flat), remedy)
            self.layout = Layout.of(kept)
            return self.layout.flatten(kept)

        self._program, self._constants = trace(
            flat_keep, jax.ShapeDtypeStruct((unknowns.layout.size,), unknowns.dtype)
        )

    def __call__(self, fields: Array) -> jax.Array | None:
        """Reduce fields (draw, chain, point), or return None if they are stored whole."""
        if not self.reduces:
            return None
        return self._program.compiled(_over_draws)(self._constants, fields)[0]

    def require_room_for(self, draws: int, dtype: np.dtype) -> None:
        needed = draws * (self.layout.size * dtype.itemsize + _BYTES_OF_STATISTICS)
        available = psutil.virtual_memory().available
        if needed > available:
            raise ValueError(
                f"`draws`={draws:,} of {self.layout.size:,} values each need "
                f"{needed / 2**30:,.1f} GiB of memory, but {available / 2**30:,.1f} GiB are free. "
                "Ask for fewer draws, or store less of each with `keep`, such as "
                "keep=lambda u: u[::10]. The mean and sd of the whole field remain available."
            )


class Store:
    """A `Record` of arrays (chain, draw, ...), filled from the start. It has room for `draws`, and
    grows if more come."""

    def __init__(self, draws: int) -> None:
        self._draws = draws
        self._record: Record | None = None

    def write(self, start: int, block: Record) -> None:
        """Put `block`, whose arrays are (draw, chain, ...), at draw number `start`."""
        length, chains = block.accepted.shape
        if self._record is None or start + length > self._record.accepted.shape[1]:
            room = max(start + length, 2 * start, math.ceil(self._draws / chains))
            larger = Record(*(np.empty((chains, room, *p.shape[2:]), p.dtype) for p in block))
            for new, old in zip(larger, self.first(start) or (), strict=False):
                new[:, :start] = old
            self._record = larger
        for stored, part in zip(self._record, block, strict=True):
            stored[:, start : start + length] = part.swapaxes(0, 1)

    def first(self, length: int) -> Record | None:
        if self._record is None or length == 0:
            return None
        return Record(*(part[:, :length] for part in self._record))

    @classmethod
    def holding(cls, record: Record, draws: int) -> "Store":
        store = cls(draws)
        store.write(0, Record(*(part.swapaxes(0, 1) for part in record)))
        return store

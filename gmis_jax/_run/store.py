"""Host memory for the kept draws."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.memory import available_memory, require_memory
from .._moves.particles import Record
from .._priors.unknowns import Unknowns
from .._tracing.tracing import trace
from .kept_program import KeptProgram

_BYTES_OF_STATISTICS = 384
# The rest is left for a checkpoint's copy of the draws, and for other programs.
_SHARE_OF_MEMORY = 0.4


def _over_draws(on_rows: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(on_rows, (None, 0))


class Keeper:
    """What is stored of each field: all of it, or what `keep` returns.

    With a black box, whole fields are made in float64 on the host, as the model saw them. What
    `keep` returns is in float64 with any model.
    """

    def __init__(
        self, keep: Callable[[Any], Any] | None, unknowns: Unknowns, is_external: bool
    ) -> None:
        self._unknowns, self._is_external = unknowns, is_external
        self.reduces = keep is not None
        self.dtype = np.dtype(float if is_external or self.reduces else unknowns.dtype)
        if not is_external:
            example = jax.ShapeDtypeStruct((unknowns.latent_size,), unknowns.dtype)
            self.whole_program, self.whole_constants = trace(
                lambda latent: unknowns.in_units(latent, jnp), example
            )
        self.kept_program = None if keep is None else KeptProgram(keep, unknowns)
        self.layout = (self.kept_program or unknowns).layout

    @property
    def is_rounded(self) -> bool:
        """Whether there is a `keep` that works only in float32."""
        return self.kept_program is not None and self.kept_program.is_rounded

    def fields(self, latents: Array) -> Array:
        """Return the whole fields of some latents (draw, chain, latent)."""
        if self._is_external:
            return self._unknowns.in_units(np.asarray(latents), np)
        return self.whole_program.compiled(_over_draws)(self.whole_constants, latents)[0]

    def kept(self, latents: Array) -> jax.Array | None:
        """Return what `keep` makes of the `latents`, or None if the fields are stored whole.

        Convert it to NumPy before any use.
        """
        return None if self.kept_program is None else self.kept_program(latents)

    def count_room(self, outputs: int) -> int:
        """Return the draws that a run may keep when it is not told how many."""
        return max(int(_SHARE_OF_MEMORY * available_memory() / self._bytes_each(outputs)), 1)

    def _bytes_each(self, outputs: int) -> int:
        each = self.layout.size * self.dtype.itemsize + outputs * self._unknowns.dtype.itemsize
        return each + _BYTES_OF_STATISTICS

    def require_room_for(self, draws: int, outputs: int) -> None:
        require_memory(
            draws * self._bytes_each(outputs),
            f"`draws`={draws:,} of {self.layout.size:,} values each",
            "Ask for fewer draws, or store less of each with `keep`, such as "
            "keep=lambda u: u[::10]. The mean and sd of the whole field remain available. "
            "A model's extras count too.",
        )


class Store:
    """A `Record` of arrays (chain, draw, ...), filled from the start.

    It has room for `draws`, and grows if more come.
    """

    def __init__(self, draws: int) -> None:
        self._draws = draws
        self._record: Record | None = None
        # What was found of the draws, by their number.
        self.checks: dict[int, Any] = {}

    def write(self, start: int, block: Record) -> None:
        """Put `block`, whose arrays are (draw, chain, ...), at draw number `start`."""
        length, chains = block.accepted.shape
        if self._record is None or start + length > self._record.accepted.shape[1]:
            # A limit on time or solves may end a run that asks for more than could be reserved.
            each = sum(part.itemsize * math.prod(part.shape[2:]) for part in block)
            draws = min(self._draws, available_memory() // each)
            room = max(start + length, 2 * start, math.ceil(draws / chains))
            larger = Record(*(np.empty((chains, room, *p.shape[2:]), p.dtype) for p in block))
            for new, old in zip(larger, self.first(start) or (), strict=False):
                new[:, :start] = old
            self._record = larger
        if block.fields.itemsize > self._record.fields.itemsize:
            # An older checkpoint holds what was kept in float32.
            wider = np.empty(self._record.fields.shape, block.fields.dtype)
            wider[:, :start] = self._record.fields[:, :start]
            self._record = self._record._replace(fields=wider)
        for stored, part in zip(self._record, block, strict=True):
            stored[:, start : start + length] = part.swapaxes(0, 1)

    def first(self, length: int) -> Record | None:
        if self._record is None or length == 0:
            return None
        return Record(*(part[:, :length] for part in self._record))

    @classmethod
    def from_record(cls, record: Record, draws: int) -> "Store":
        store = cls(draws)
        store.write(0, Record(*(part.swapaxes(0, 1) for part in record)))
        return store

"""Host memory for the kept draws."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.memory import require_memory
from .._evaluation.index_check import require_indices_in_range
from .._evaluation.tracing import Program, call_traced, jaxpr_of, trace
from .._moves.particles import Record
from .._priors.unknowns import Layout, Unknowns

_BYTES_OF_STATISTICS = 384


def _over_draws(on_rows: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(on_rows, (None, 0))


class Keeper:
    """What is stored of each field: all of it, or what `keep` returns.

    With a black box, whole fields are made in float64 on the host, as the model saw them.
    """

    def __init__(
        self, keep: Callable[[Any], Any] | None, unknowns: Unknowns, is_external: bool
    ) -> None:
        self._unknowns, self._is_external = unknowns, is_external
        self.layout, self.reduces = unknowns.layout, keep is not None
        self.dtype = np.dtype(float if is_external and keep is None else unknowns.dtype)
        example = jax.ShapeDtypeStruct((unknowns.latent_size,), unknowns.dtype)
        if not is_external:
            self._whole = trace(lambda latent: unknowns.in_units(latent, jnp), example)
        if keep is None:
            return
        unknowns.require_precision()
        if not callable(keep):
            raise TypeError(
                f"`keep` must be a function of a field, but got {keep!r}. Try lambda u: u[::10]."
            )

        def as_arrays(field: Any) -> Any:
            kept = keep(field)
            if isinstance(kept, Mapping):
                if len(set(map(str, kept))) < len(kept):
                    raise TypeError(f"its keys must differ as strings, but are {list(kept)}")
                return {str(name): jnp.asarray(part, float) for name, part in kept.items()}
            return jnp.asarray(kept, float)

        def flat_keep(latent: jax.Array) -> jax.Array:
            remedy = "Write it with jax.numpy, and return an array or a dict of arrays."
            field = unknowns.layout.unflatten(unknowns.in_units(latent, jnp))
            kept = call_traced("`keep`", as_arrays, field, remedy)
            self.layout = Layout.of(kept)
            return self.layout.flatten(kept)

        self._kept = trace(flat_keep, example)
        require_indices_in_range("`keep`", jaxpr_of(flat_keep, example))

    @property
    def programs(self) -> tuple[Program, Program | None]:
        """Of whole fields and of `keep`, for a model in JAX."""
        return self._whole[0], self._kept[0] if self.reduces else None

    @property
    def constants(self) -> tuple[list[jax.Array], list[jax.Array] | None]:
        return self._whole[1], self._kept[1] if self.reduces else None

    def fields(self, latents: Array) -> Array:
        """Whole, from latents (draw, chain, latent)."""
        if self._is_external:
            return self._unknowns.in_units(np.asarray(latents), np)
        return self._whole[0].compiled(_over_draws)(self._whole[1], latents)[0]

    def kept(self, latents: Array) -> jax.Array | None:
        """None if the fields are stored whole."""
        if not self.reduces:
            return None
        return self._kept[0].compiled(_over_draws)(self._kept[1], latents)[0]

    def require_room_for(self, draws: int, outputs: int) -> None:
        each = self.layout.size * self.dtype.itemsize + outputs * self._unknowns.dtype.itemsize
        require_memory(
            draws * (each + _BYTES_OF_STATISTICS),
            f"`draws`={draws:,} of {self.layout.size:,} values each",
            "Ask for fewer draws, or store less of each with `keep`, such as "
            "keep=lambda u: u[::10]. The mean and sd of the whole field remain available. "
            "A model's extras count too.",
        )


class Store:
    """A `Record` of arrays (chain, draw, ...), filled from the start. It has room for `draws`, and
    grows if more come."""

    def __init__(self, draws: int) -> None:
        self._draws = draws
        self._record: Record | None = None
        # What was found of the draws, by their number.
        self.checks: dict[int, Any] = {}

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

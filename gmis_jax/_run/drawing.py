"""Blocks of kept draws from the frozen kernel.

Random numbers are numbered by step, so the draws do not depend on where blocks begin and end.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from .._blocks import Context
from .._methods.base import Frozen
from .._moves import Particles, Record
from .._results.moments import Moments
from .store import Keeper, Store

# The field values that one block may hold on the device.
_BLOCK_VALUES = 2**22
_MAX_LOCAL_DRAWS = 256


class Drawn(NamedTuple):
    """The chains after `length` draws each. `moments` is kept up only if `keep` drops fields."""

    chains: Particles
    length: int
    tried: int
    accepted: int
    moments: Moments


class Drawer:
    def __init__(self, frozen: Frozen, context: Context, keeper: Keeper, store: Store) -> None:
        self._frozen, self._context, self._keeper, self._store = frozen, context, keeper, store
        self._kernel = context.kernel(frozen.components, steps=frozen.steps)
        self._count = len(frozen.start.branches)
        self._points = context.evaluator.unknowns.layout.size
        self.length = math.ceil(context.draws / self._count)
        self.cost_per_draw = self._count * frozen.thinning

    def start(self) -> Drawn:
        moments = Moments.empty(self._frozen.components.modes.max() + 1, self._points)
        return Drawn(self._context.particles(self._kernel, self._frozen.start), 0, 0, 0, moments)

    def advance(self, drawn: Drawn, evaluations: int) -> Drawn | None:
        """Spend about this many `evaluations`. None if the budget allows no further draw."""
        move = self._walk if self._frozen.steps else self._jump
        chains, records, rows, moves = move(drawn, evaluations)
        if not records:
            return None
        kept = [self._keeper(record.fields) for record in records]
        length, moments, accepted = drawn.length, drawn.moments, 0
        for whole, reduced, own in zip(*jax.device_get((records, kept)), rows, strict=False):
            record = Record(*(part[own] for part in whole))
            if reduced is not None:
                moments = moments.add(record.fields.reshape(-1, self._points), record.mode.ravel())
                record = record._replace(fields=reduced[own])
            self._store.write(length, record)
            length += len(record.fields)
            accepted += int(record.accepted.sum())
        tried, accepted = (
            ((length - drawn.length) * self._count, accepted)
            if moves is None
            else moves.sum(axis=0).tolist()
        )
        return Drawn(chains, length, drawn.tried + tried, drawn.accepted + accepted, moments)

    def _jump(
        self, drawn: Drawn, evaluations: int
    ) -> tuple[Particles, list[Record], list[slice], None]:
        context, chains, position = self._context, drawn.chains, drawn.length
        per_batch, left = context.batch // self._count, context.budget - context.spent
        records, rows = [], []
        for _ in range(max(1, min(evaluations, _BLOCK_VALUES // self._points) // context.batch)):
            number, first = divmod(position, per_batch)
            steps = min(per_batch - first, self.length - position)
            if context.evaluator.is_external:
                steps = int(min(steps, left / self._count))
            left -= steps * self._count if context.evaluator.is_external else context.batch
            if steps <= 0 or left < 0:
                break
            chains, record, _ = context.jump(
                self._kernel, chains, context.sampling_key(number), range(first, first + steps)
            )
            records.append(record)
            rows.append(slice(first, first + steps))
            position += steps
        return chains, records, rows, None

    def _walk(
        self, drawn: Drawn, evaluations: int
    ) -> tuple[Particles, list[Record], list[slice], np.ndarray | None]:
        context = self._context
        room = int(np.clip(_BLOCK_VALUES // (self._count * self._points), 1, _MAX_LOCAL_DRAWS))
        affordable = (context.budget - context.spent) / self.cost_per_draw
        wanted = int(
            min(
                max(1, evaluations // self.cost_per_draw),
                room,
                self.length - drawn.length,
                affordable,
            )
        )
        if wanted <= 0:
            return drawn.chains, [], [], None
        # Repeating the last edge pads the block to its compiled length, at no cost in solves.
        edges = (drawn.length + np.minimum(np.arange(room + 1), wanted)) * self._frozen.thinning
        chains, records, moves = context.walk(
            self._kernel, drawn.chains, context.sampling_key(0), edges
        )
        return chains, records, [slice(wanted)] * len(records), moves

"""Blocks of kept draws from the frozen kernel.

Random numbers are numbered by step, so the draws do not depend on where blocks begin and end.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Array
from .._evaluation.evaluator import Evaluator
from .._evaluation.states import States
from .._mixture.density import Capacity
from .._moves import blocks
from .._moves.blocks import kernel_for
from .._moves.cycle import STEP_EVERY, hamiltonian_turns
from .._moves.jump import propose_batch
from .._moves.particles import Particles, Record
from .._warmup.outcome import Frozen
from .._warmup.plan import SHORTEST_CHAIN, Plan
from .running_moments import Moments
from .store import Keeper, Store

# The field values that one block may hold on the device.
_BLOCK_VALUES = 2**22
_MAX_LOCAL_DRAWS = 256
# The device works this many batches ahead, so that it is busy while the host stores one.
_LEAD = 3


class Drawn(NamedTuple):
    """The chains after `length` draws each, and `pending` jumps towards the next.

    `moments` is kept up only if `keep` drops fields. With a `target_ess`, the draws are next
    checked at the length `due`.
    """

    chains: Particles
    moments: Moments
    store: Store
    length: int = 0
    tried: int = 0
    accepted: int = 0
    pending: int = 0
    due: int = 0

    @property
    def record(self) -> Record | None:
        return self.store.first(self.length)


class _Stretch(NamedTuple):
    """Draws on the device. `moves` is (tried, accepted), or the rows that hold every move."""

    chains: Particles
    record: Record
    rows: slice
    moves: tuple[int, ...] | slice
    pending: int = 0


class Drawer:
    def __init__(
        self, frozen: Frozen, capacity: Capacity, evaluator: Evaluator, plan: Plan, keeper: Keeper
    ) -> None:
        self._frozen, self._evaluator, self._plan, self._keeper = frozen, evaluator, plan, keeper
        self._kernel = kernel_for(
            evaluator, frozen.components, capacity, steps=frozen.steps, is_watched=True
        )
        self._count = len(frozen.start.branches)
        self._points = evaluator.unknowns.layout.size
        self._width = self._points + evaluator.assessment.output_size
        self._cost_of_path = 0
        if frozen.steps and frozen.steps.uses_gradient:
            self._cost_of_path = frozen.steps.leaps * evaluator.gradient_cost
        self.cost_per_draw = math.ceil(self._cost(0, STEP_EVERY) / STEP_EVERY)

    def _cost(self, first: int, draws: int) -> int:
        start, stop = (self._frozen.thinning * draw for draw in (first, first + draws))
        return self._count * (stop - start + self._cost_of_path * hamiltonian_turns(start, stop))

    def start(self, saved: Drawn | None) -> Drawn:
        """From the kernel's own start, or from `saved`, whose chains may lack their fields."""
        if saved is None:
            moments = Moments.empty(self._frozen.components.modes.max() + 1, self._points)
            return Drawn(self._particles(self._frozen.start), moments, Store(self._plan.draws))
        if saved.chains.log_terms.shape[1] == len(self._kernel.modes):
            return saved
        return saved._replace(chains=self._particles(blocks.states_of(saved.chains)))

    def goal(self, drawn: Drawn) -> int:
        """The length at which to stop and check the draws."""
        plan = self._plan
        if plan.target_ess is None:
            return math.ceil(plan.draws / self._count)
        goal = max(drawn.due, math.ceil(plan.target_ess / self._count), SHORTEST_CHAIN)
        # JAX solves a whole batch of jumps, however few of them are used.
        is_batched = not (self._frozen.steps or self._evaluator.is_external)
        unit = plan.batch // self._count if is_batched else 1
        return math.ceil(goal / unit) * unit

    def proposals(self, steps: np.ndarray, chains: np.ndarray) -> np.ndarray:
        """The coefficients that these jumps proposed, drawn again from their random numbers."""
        plan, dimension = self._plan, self._evaluator.unknowns.dimension
        numbers, rows = np.divmod(steps * self._count + chains, plan.batch)
        keys = (plan.sampling_key(self._frozen.revisions, int(number)) for number in numbers)
        batches = (propose_batch(self._kernel.mixture, key, plan.batch, dimension) for key in keys)
        return np.stack([np.asarray(own[0])[row] for own, row in zip(batches, rows, strict=True)])

    def _particles(self, states: States) -> Particles:
        unknowns = self._evaluator.unknowns
        return blocks.particles_at(states, self._kernel.mixture, unknowns, self._plan.batch)

    def advance(self, drawn: Drawn, evaluations: int) -> Drawn | None:
        """Spend about this many `evaluations`. None if the budget allows no further draw."""
        move = self._walk if self._frozen.steps else self._jump
        start, waiting = drawn.tried, deque[tuple[_Stretch, Array, jax.Array | None]]()
        for stretch in move(drawn, evaluations):
            latents = stretch.record.fields
            waiting.append((stretch, self._keeper.fields(latents), self._keeper.kept(latents)))
            if len(waiting) > _LEAD:
                drawn = self._stored(drawn, *waiting.popleft())
        for pair in waiting:
            drawn = self._stored(drawn, *pair)
        return drawn if drawn.tried > start else None

    def _stored(
        self, drawn: Drawn, stretch: _Stretch, fields: Array, reduced: jax.Array | None
    ) -> Drawn:
        record = Record(*(np.asarray(part)[stretch.rows] for part in (fields, *stretch.record[1:])))
        moments, moves = drawn.moments, stretch.moves
        if reduced is not None:
            moments = moments.add(record.fields.reshape(-1, self._points), record.mode.ravel())
            record = record._replace(fields=np.asarray(reduced)[stretch.rows])
        drawn.store.write(drawn.length, record)
        if isinstance(moves, slice):
            accepted = np.asarray(stretch.record.accepted)[moves]
            moves = (accepted.size, int(accepted.sum()))
        return drawn._replace(
            chains=stretch.chains,
            moments=moments,
            length=drawn.length + len(record.fields),
            tried=drawn.tried + moves[0],
            accepted=drawn.accepted + moves[1],
            pending=stretch.pending,
        )

    def _jump(self, drawn: Drawn, evaluations: int) -> Iterator[_Stretch]:
        evaluator, plan, thinning = self._evaluator, self._plan, self._frozen.thinning
        chains, position = drawn.chains, drawn.length * thinning + drawn.pending
        per_batch, left = plan.batch // self._count, plan.budget - evaluator.spent
        for _ in range(max(1, min(evaluations, _BLOCK_VALUES // self._width) // plan.batch)):
            number, first = divmod(position, per_batch)
            steps = min(per_batch - first, self.goal(drawn) * thinning - position)
            if evaluator.is_external:
                steps = int(min(steps, left / self._count))
            left -= steps * self._count if evaluator.is_external else plan.batch
            if steps <= 0 or left < 0:
                break
            key, stop = plan.sampling_key(self._frozen.revisions, number), first + steps
            chains, record, _ = blocks.jump(
                evaluator, self._kernel, chains, key, plan.batch, range(first, stop)
            )
            kept = slice(first + (-1 - position) % thinning, stop, thinning)
            position += steps
            yield _Stretch(chains, record, kept, slice(first, stop), position % thinning)

    def _walk(self, drawn: Drawn, evaluations: int) -> Iterator[_Stretch]:
        evaluator, plan = self._evaluator, self._plan
        room = int(np.clip(_BLOCK_VALUES // (self._count * self._width), 1, _MAX_LOCAL_DRAWS))
        worthwhile = max(1, evaluations // self.cost_per_draw)
        wanted = int(min(worthwhile, room, self.goal(drawn) - drawn.length))
        while wanted and self._cost(drawn.length, wanted) > plan.budget - evaluator.spent:
            wanted -= 1
        if wanted <= 0:
            return
        # Repeating the last edge pads the block to its compiled length, at no cost in solves.
        edges = (drawn.length + np.minimum(np.arange(room + 1), wanted)) * self._frozen.thinning
        key = plan.sampling_key(self._frozen.revisions, 0)
        chains, records, moves = blocks.walk(evaluator, self._kernel, drawn.chains, key, edges)
        totals = tuple(moves.sum(axis=0).tolist())
        for number, record in enumerate(records):
            yield _Stretch(chains, record, slice(wanted), (0, 0) if number else totals)

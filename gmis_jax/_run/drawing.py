"""Blocks of kept draws from the frozen kernel.

Random numbers are numbered by step, so the draws do not depend on where blocks begin and end.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base import hardware
from .._mixture.density import Capacity
from .._mixture.watched import watched_directions
from .._moves import blocks
from .._moves.blocks import kernel_for
from .._moves.cycle import STEP_EVERY
from .._moves.independence import propose_batch
from .._moves.particles import Particles, Record
from .._solves.evaluator import Evaluator
from .._solves.states import States
from .._warmup.outcome import Frozen
from .._warmup.plan import SHORTEST_CHAIN, Plan
from .device_stretches import draw_on_device
from .running_moments import Moments
from .store import Keeper, Store
from .stretches import DrawContext, draw_on_host


class Drawn(NamedTuple):
    """The chains after `length` draws each, and `pending` steps towards the next.

    `moments` is kept up only if `keep` drops fields. With a `target_ess`, the draws are next
    checked at the length `due`. `dropped` holds the log weights of the proposals whose draws a
    revision has thinned out. They still count towards the evidence.
    """

    chains: Particles
    moments: Moments
    store: Store
    length: int = 0
    tried: int = 0
    accepted: int = 0
    pending: int = 0
    due: int = 0
    dropped: np.ndarray = np.zeros(0)

    @property
    def record(self) -> Record | None:
        return self.store.first(self.length)


class Drawer:
    def __init__(
        self, frozen: Frozen, capacity: Capacity, evaluator: Evaluator, plan: Plan, keeper: Keeper
    ) -> None:
        self._frozen, self._evaluator, self._plan = frozen, evaluator, plan
        watched = watched_directions(frozen.components, frozen.tails)
        self._kernel = kernel_for(
            evaluator, frozen.components, capacity, steps=frozen.steps, watched=watched
        )
        self._setting = DrawContext(frozen, self._kernel, evaluator, plan, keeper)
        self._count, self._points = self._setting.chains, evaluator.unknowns.layout.size
        cost = self._setting.cost(range(STEP_EVERY * frozen.thinning))
        self.cost_per_draw = math.ceil(cost / STEP_EVERY)

    def start(self, saved: Drawn | None) -> Drawn:
        """Start the chains at the kernel's start, or from `saved`, which may lack their fields."""
        if saved is None:
            moments = Moments.empty(self._frozen.components.modes.max() + 1, self._points)
            return Drawn(self._particles(self._frozen.start), moments, Store(self._plan.draws))
        if saved.chains.log_terms.shape[1] == len(self._kernel.modes):
            return saved
        return saved._replace(chains=self._particles(blocks.states_of(saved.chains)))

    def goal(self, drawn: Drawn) -> int:
        """Return the length at which to stop and check the draws."""
        wanted, most = self._wanted_length(drawn), self._plan.most_draws
        return wanted if most is None else min(wanted, math.ceil(most / self._count))

    def _wanted_length(self, drawn: Drawn) -> int:
        plan = self._plan
        if plan.target_ess is None:
            return math.ceil(plan.draws / self._count)
        goal = max(drawn.due, math.ceil(plan.target_ess / self._count), SHORTEST_CHAIN)
        # JAX solves a whole batch of proposals, however few of them are used.
        is_batched = not (self._frozen.steps or self._evaluator.is_external)
        unit = plan.batch // self._count if is_batched else 1
        return math.ceil(goal / unit) * unit

    def proposals(self, steps: np.ndarray, chains: np.ndarray) -> np.ndarray:
        """Draw the coefficients that these steps proposed again, from their random numbers."""
        plan, dimension = self._plan, self._evaluator.unknowns.dimension
        numbers, rows = np.divmod(steps * self._count + chains, plan.batch)
        keys = (plan.sampling_key(self._frozen.revisions, int(number)) for number in numbers)
        batches = (propose_batch(self._kernel.mixture, key, plan.batch, dimension) for key in keys)
        return np.stack(
            [np.asarray(batch[0])[row] for batch, row in zip(batches, rows, strict=True)]
        )

    def _particles(self, states: States) -> Particles:
        unknowns = self._evaluator.unknowns
        return blocks.particles_at(states, self._kernel.mixture, unknowns, self._plan.batch)

    def advance(self, drawn: Drawn, evaluations: int) -> Drawn | None:
        """Spend about this many `evaluations`. None if the budget allows no further draw."""
        thinning, tried = self._frozen.thinning, drawn.tried
        steps = range(drawn.length * thinning + drawn.pending, self.goal(drawn) * thinning)
        rows = self._count if self._frozen.steps else self._plan.batch
        # Whole batches keep a CPU busy as they are, and reuse the programs that warm-up compiled.
        pays = self._frozen.steps or self._setting.keeper.reduces or hardware.is_accelerator()
        is_fused = pays and self._evaluator.runs_inside_jit(rows)
        stretches = draw_on_device if is_fused else draw_on_host
        for stretch in stretches(self._setting, drawn.chains, drawn.moments, steps, evaluations):
            fields = stretch.record.fields.astype(self._setting.keeper.dtype, copy=False)
            drawn.store.write(drawn.length, stretch.record._replace(fields=fields))
            drawn = drawn._replace(
                chains=stretch.chains,
                moments=stretch.moments,
                length=stretch.steps // thinning,
                pending=stretch.steps % thinning,
                tried=drawn.tried + stretch.tried,
                accepted=drawn.accepted + stretch.accepted,
            )
        return drawn if drawn.tried > tried else None

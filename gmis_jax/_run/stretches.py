"""A stretch of kept draws, and its making by the host, for a model that no one program can hold."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._moves import blocks
from .._moves.cycle import hamiltonian_turns
from .._moves.particles import Particles, Record
from .._moves.transition import Kernel
from .._solves.evaluator import Evaluator
from .._warmup.outcome import Frozen
from .._warmup.plan import Plan
from .running_moments import Moments
from .store import Keeper


class Stretch(NamedTuple):
    """Some kept draws, and the chains after them.

    `record` is (draw, chain, ...) as stored. The chains have now taken `steps` steps in all.
    """

    chains: Particles
    moments: Moments
    record: Record
    steps: int
    tried: int
    accepted: int


class DrawContext(NamedTuple):
    frozen: Frozen
    kernel: Kernel
    evaluator: Evaluator
    plan: Plan
    keeper: Keeper

    @property
    def chains(self) -> int:
        return len(self.frozen.start.branches)

    @property
    def left(self) -> float:
        return self.plan.left(self.evaluator.charged)

    def key(self, batch: int = 0) -> np.ndarray:
        return self.plan.sampling_key(self.frozen.revisions, batch)

    def cost(self, steps: range) -> int:
        """Return the solves that all chains take for these `steps`."""
        moves, trajectory = self.frozen.steps, 0
        if moves and moves.uses_gradient:
            trajectory = moves.leaps * self.evaluator.gradient_cost
        return self.chains * (len(steps) + trajectory * hamiltonian_turns(steps.start, steps.stop))

    def kept_rows(self, steps: range) -> slice:
        """Return the rows kept of a record that begins with the batch of the first of `steps`."""
        first, thinning = steps.start % (self.plan.batch // self.chains), self.frozen.thinning
        return slice(first + (-1 - steps.start) % thinning, first + len(steps), thinning)


def draw_on_host(
    setting: DrawContext, chains: Particles, moments: Moments, steps: range, evaluations: int
) -> Iterator[Stretch]:
    """Take the first of these `steps`, for about so many `evaluations`, within the budget."""
    move, keeper = (
        _step_locally if setting.frozen.steps else _step_independently,
        setting.keeper,
    )
    enough = setting.evaluator.spent + evaluations
    while steps and setting.evaluator.spent < enough and (found := move(setting, chains, steps)):
        chains, record, rows, stop, moves = found
        fields, kept = keeper.fields(record.fields), keeper.kept(record.fields)
        record = Record(*(part[rows] for part in jax.device_get((fields, *record[1:]))))
        if kept is not None:
            moments = moments.add(record.fields.reshape(-1, fields.shape[-1]), record.mode.ravel())
            record = record._replace(fields=np.asarray(kept)[rows])
        yield Stretch(chains, moments, record, stop, *moves)
        steps = range(stop, steps.stop)


_Moved = tuple[Particles, Record, slice, int, list[int]]


def _step_independently(setting: DrawContext, chains: Particles, steps: range) -> _Moved | None:
    """Take one batch's independence steps, or return None if the budget allows none.

    A black box solves only the rows that are used, and JAX the whole batch.
    """
    _, kernel, evaluator, plan, _ = setting
    number, first = divmod(steps.start, each := plan.batch // setting.chains)
    steps = steps[: int(min(each - first, max(setting.left, 0) / setting.chains))]
    if not steps or (not evaluator.is_external and setting.left < plan.batch):
        return None
    in_batch = range(first, first + len(steps))
    chains, record, _ = blocks.take_independence_steps(
        evaluator, kernel, chains, setting.key(number), plan.batch, in_batch
    )
    moves = [setting.chains * len(steps), int(np.asarray(record.accepted).sum())]
    return chains, record, setting.kept_rows(steps), steps.stop, moves


def _step_locally(setting: DrawContext, chains: Particles, steps: range) -> _Moved | None:
    steps = steps[: setting.frozen.thinning]
    if setting.cost(steps) > setting.left:
        return None
    chains, record, moves = blocks.take_local_steps(
        setting.evaluator, setting.kernel, chains, setting.key(), steps
    )
    return chains, record, slice(None), steps.stop, moves.sum(axis=0).tolist()

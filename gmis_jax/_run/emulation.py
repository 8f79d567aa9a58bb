"""Spend a small budget in rounds on an emulator of the predictions.

All that is learned follows from the solves and the seed. So a checkpoint holds only the solves, and
a resumed run fits its rounds again.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._emulator import rounds
from .._emulator.adjoints import Adjoints
from .._emulator.chains import Evidence
from .._emulator.fitting import Fit
from .._emulator.model import Model
from .._emulator.rounds import Belief
from .._emulator.solves import Problem, Slopes, Solves, cost_of
from .._warmup.outcome import HistoryLine
from .._warmup.plan import Plan

# Until a branch has so many that worked, the rounds go on drawing from the prior.
_FEWEST_SOLVED = 4
# The share of the budget after which the emulator is kept, to see how far it has moved since.
_EARLIER = 0.7


class Outcome(NamedTuple):
    """The final emulator, from all rounds but the last. That one was drawn from its posterior.

    `earlier` is the emulator as it was with a quarter fewer solves.
    """

    model: Model
    problem: Problem
    belief: Belief
    evidence: Evidence
    earlier: Fit


class Emulation(NamedTuple):
    """What a run has paid for on its emulator's behalf. Once exact draws have taken over, it gets
    no more, and `closed_at` is the run's count of solves at that time."""

    solves: Solves
    slopes: tuple[Slopes, ...] = ()
    closed_at: int = 0
    outcome: Outcome | None = None

    @property
    def spent(self) -> int:
        return len(self.solves.points) + cost_of(self.slopes)


def emulated_rounds(
    state: Emulation | None, model: Model, budget: int, uses_adjoint: bool, plan: Plan
) -> Iterator[tuple[Emulation, HistoryLine | None]]:
    """The state after each new round, with its report. If the emulator has learned anything, a last
    state follows, which has the outcome and no report."""
    solves, slopes = (state.solves, state.slopes) if state else (None, ())
    done = int(solves.rounds[-1]) + 1 if solves else 0
    budget = max(budget, state.spent if state else 0)
    adjoints = Adjoints(model, budget) if uses_adjoint else None
    belief, evidence, earlier = None, None, None

    def sizes_to_come() -> list[int]:
        spent, workers = len(solves.points) if solves else 0, model.evaluator.outside.workers
        return rounds.round_sizes(budget - cost_of(slopes), workers, spent)

    for number in itertools.count():
        if number >= done and not sizes_to_come():
            break
        key, problem, optimised = plan.emulator_key(number), model.problem(budget), None
        known = solves.before(number) if solves and number else None
        if known and problem.is_solved(known).sum(axis=0).max() >= _FEWEST_SOLVED:
            # Derivatives are worth their solves only in a new round, with others to follow.
            helper = adjoints if number >= done and len(sizes_to_come()) > 2 else None
            if helper and belief and helper.is_jacobian_due(belief, known, slopes):
                slopes += helper.slopes(belief.population.mixture.main.mean, known)
            # Optimising starts from the belief of round 1, so its Jacobian is too late for that.
            taken = [own for own in slopes if own.round <= number and number > 1]
            belief = rounds.learned(problem, known, taken, belief, key)
            if not earlier or len(known.points) <= _EARLIER * (budget - cost_of(taken)):
                earlier = belief.fit
            if (
                helper
                and number == 1
                and (length := helper.optimisation_length(sizes_to_come()[0]))
            ):
                optimised, own = helper.optimised(belief, known, length)
                slopes += (own,)
        sizes = sizes_to_come()
        if belief and max(done - number, 0) + len(sizes) == 1:
            belief, evidence = rounds.settled(belief, plan.emulator_key(number, 0))
        if number < done:
            continue
        scouts, draws = rounds.round_of(
            sizes[0], model.reduction.size, belief, known, optimised, evidence is not None, key
        )
        points = np.vstack([scouts, draws]).astype(model.evaluator.unknowns.dtype)
        new = model.solved(points, len(scouts), number, key, is_prior=belief is None)
        solves = Solves.of([solves, new]) if solves else new
        state = Emulation(solves, slopes)
        yield state, HistoryLine("checking" if evidence else "emulating", 1.0, 1.0)
    if state and belief and evidence and earlier:
        yield state._replace(outcome=Outcome(model, problem, belief, evidence, earlier)), None

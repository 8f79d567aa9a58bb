"""Spend a small budget in rounds on an emulator of the predictions.

All that is learned follows from the solves and the seed. So a checkpoint holds only the solves, and
a resumed run fits its rounds again.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._emulator import rounds
from .._emulator.adjoints import Adjoints
from .._emulator.chains import Evidence
from .._emulator.fitting import Fit, fitted
from .._emulator.model import Model
from .._emulator.rounds import Belief
from .._emulator.solves import Problem, Slopes, Solves, cost_of
from .._warmup.outcome import HistoryLine
from .._warmup.plan import Plan
from .timetable import Timetable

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
    no more, and `closed_at` is the run's count of solves at that time. Other runs paid for the
    solves that were `inherited`."""

    solves: Solves
    slopes: tuple[Slopes, ...] = ()
    closed_at: int = 0
    inherited: int = 0
    # Of the latest fit: the rms over the data, in units of their noise.
    error: float = 0.0
    outcome: Outcome | None = None

    @property
    def inherited_rows(self) -> np.ndarray:
        """They follow those of round 0."""
        return np.sum(self.solves.rounds == 0) + np.arange(self.inherited)

    @property
    def own_solves(self) -> Solves:
        return self.solves.take(np.delete(np.arange(len(self.solves.points)), self.inherited_rows))

    @property
    def spent(self) -> int:
        return len(self.solves.points) - self.inherited + cost_of(self.slopes)


class Given(NamedTuple):
    """What a new emulator has to begin with: the solves of other runs, and the user's `starts`."""

    inherited: Solves | None = None
    starts: np.ndarray | None = None


def first_round(model: Model, budget: int, given: Given, plan: Plan) -> Emulation:
    """The user's fields, and draws of the prior. Inherited solves follow as further rounds."""
    inherited = len(given.inherited.points) if given.inherited else 0
    key, size = _key(plan, 0, inherited), model.reduction.size
    # With inherited solves, the prior's draws only show where it fails or leads elsewhere.
    count = rounds.round_sizes(budget, model.evaluator.outside.workers, 0)[-bool(inherited)]
    named = np.zeros((0, size))
    if given.starts is not None:
        named = np.asarray(model.reduction.projected(given.starts[: budget // 4]))
    _, draws = rounds.round_of(
        max(count - len(named), count // 2), size, None, None, None, False, key
    )
    points = np.vstack([named, draws]).astype(model.evaluator.unknowns.dtype)
    solves = model.solved(points, len(named), 0, key, is_prior=True)
    if given.inherited:
        solves = Solves.of([solves, given.inherited])
    return Emulation(solves, inherited=inherited)


def emulated_rounds(
    state: Emulation, model: Model, budget: int, uses_adjoint: bool, plan: Plan
) -> Iterator[tuple[Emulation, HistoryLine | None]]:
    """The state after each new round, with its report. If the emulator has learned anything, a last
    state follows, which has the outcome and no report."""
    state, done = state._replace(closed_at=0, outcome=None), int(state.solves.rounds[-1]) + 1
    budget, inherited = max(budget, state.spent), state.inherited
    adjoints = Adjoints(model, budget) if uses_adjoint else None
    problem, timetable = model.problem(budget + inherited), Timetable(plan.clock)
    belief, evidence, earlier = None, None, None
    # The first round that this run solves after the prior's, and the solves that spare it rounds.
    first, head_start = 1 + int(state.solves.rounds[state.inherited_rows].max(initial=0)), 0

    def sizes_to_come() -> list[int]:
        workers, solved = model.evaluator.outside.workers, len(state.solves.points) - inherited
        sizes = rounds.round_sizes(budget - cost_of(state.slopes), workers, solved, head_start)
        return [] if evidence else timetable.that_fit(sizes, workers)

    for number in itertools.count(1 + bool(inherited)):
        if number >= done and not sizes_to_come():
            break
        key, known, optimised = _key(plan, number, inherited), state.solves.before(number), None
        # A black box shows its extras only once a solve has worked.
        problem = model.problem(problem.capacity)
        if problem.is_solved(known).sum(axis=0).max() >= _FEWEST_SOLVED:
            # Derivatives are worth their solves only in a new round, with others to follow.
            helper = adjoints if number >= done and len(sizes_to_come()) > 2 else None
            solved = len(known.points) - inherited
            if (
                helper
                and belief
                and number > first
                and helper.is_jacobian_due(belief, solved, state.slopes, first)
            ):
                new_slopes = helper.slopes(belief.population.mixture.main.mean, known)
                state = state._replace(slopes=state.slopes + new_slopes)
            # Optimising starts from the belief of that round, so its Jacobian is too late for that.
            taken = [own for own in state.slopes if own.round <= number and number > first]
            with timetable.fitting():
                belief = rounds.learned(problem, known, taken, belief, key)
            if not earlier or number <= first or solved <= _EARLIER * (budget - cost_of(taken)):
                earlier = (belief, known, taken)
            # Inherited solves may lie far from this posterior, and then it has yet to be found.
            if number == first and belief.fit.squared_error < sum(model.sizes):
                head_start = inherited
            is_lost = number == first and not head_start
            if helper and is_lost and (length := helper.optimisation_length(sizes_to_come()[0])):
                optimised, own = helper.optimised(belief, known, length)
                state = state._replace(slopes=(*state.slopes, own))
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
        error = math.sqrt(belief.fit.squared_error / sum(model.sizes)) if belief else 0.0
        state = state._replace(solves=Solves.of([state.solves, new]), error=error)
        yield state, HistoryLine("checking" if evidence else "emulating", 1.0, 1.0)
    if belief and evidence and earlier:
        fit = _with_fewer_inherited(problem, *earlier, first) if inherited else earlier[0].fit
        yield state._replace(outcome=Outcome(model, problem, belief, evidence, fit)), None


def _with_fewer_inherited(
    problem: Problem, belief: Belief, known: Solves, slopes: list[Slopes], first: int
) -> Fit:
    """Without the last round of them. They may be what the emulator mostly rests on."""
    fewer = known.take(known.rounds != first - 1)
    if problem.is_solved(fewer).sum(axis=0).max() < _FEWEST_SOLVED:
        return belief.fit
    return fitted(problem, fewer, slopes, belief.metric, belief.fit.settings, may_tune=False)


def _key(plan: Plan, number: int, inherited: int) -> np.ndarray:
    """With the same seed, a run must not draw the very fields that it has inherited."""
    return plan.emulator_key(number, *[1, inherited] * bool(inherited))

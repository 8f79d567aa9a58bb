"""Spend a small budget in rounds on an emulator of the predictions.

All that is learned follows from the solves and the seed. So a checkpoint holds only the solves, and
a resumed run fits its rounds again.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._warmup.outcome import HistoryLine
from .._warmup.plan import Plan
from . import rounds
from .adjoints import Adjoints
from .chains import Evidence
from .fitting import EmulatorFit, fit_emulator
from .model import Model
from .rounds import EmulatedPosterior
from .solves import Problem, Slopes, Solves, cost_of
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
    belief: EmulatedPosterior
    evidence: Evidence
    earlier: EmulatorFit


class Emulation(NamedTuple):
    """What a run has paid for on its emulator's behalf.

    Once exact draws have taken over, it gets no more, and `closed_at` is the run's count of solves
    at that time. Other runs paid for the solves that were `inherited`.
    """

    solves: Solves
    slopes: tuple[Slopes, ...] = ()
    closed_at: int = 0
    inherited: int = 0
    # Of the latest fit: the rms over the data, in units of their noise.
    error: float = 0.0
    outcome: Outcome | None = None

    @property
    def inherited_rows(self) -> np.ndarray:
        """The rows of the inherited solves, which follow those of round 0."""
        return np.sum(self.solves.rounds == 0) + np.arange(self.inherited)

    @property
    def own_solves(self) -> Solves:
        return self.solves.take(np.delete(np.arange(len(self.solves.fields)), self.inherited_rows))

    @property
    def spent(self) -> int:
        return len(self.solves.fields) - self.inherited + cost_of(self.slopes)


class InitialKnowledge(NamedTuple):
    """What a new emulator has to begin with: the solves of other runs, and the user's `starts`."""

    inherited: Solves | None = None
    starts: np.ndarray | None = None


def first_round(model: Model, budget: int, given: InitialKnowledge, plan: Plan) -> Emulation:
    """Solve the user's fields and draws of the prior. Inherited solves follow as further rounds."""
    inherited = len(given.inherited.fields) if given.inherited else 0
    # With inherited solves, the prior's draws only show where it fails or leads elsewhere.
    count = rounds.round_sizes(budget, model.evaluator.outside.workers, 0)[-bool(inherited)]
    named = given.starts[: budget // 4] if given.starts is not None else np.zeros((0, 0))
    generator = np.random.default_rng(round_key(plan, 0, inherited))
    draws = model.prior.draw(max(count - len(named), count // 2), generator)
    coefficients = np.vstack([named, draws], dtype=draws.dtype) if len(named) else draws
    solves = model.solve(coefficients, len(named), 0, is_prior=True)
    if given.inherited:
        solves = Solves.of([solves, given.inherited])
    return Emulation(solves, inherited=inherited)


def emulated_rounds(
    state: Emulation, model: Model, budget: int, uses_adjoint: bool, plan: Plan
) -> Iterator[tuple[Emulation, HistoryLine | None]]:
    """Yield the state after each new round, with its report.

    If the emulator has learned anything, a last state follows, which has the outcome and no report.
    """
    state, done = state._replace(closed_at=0, outcome=None), int(state.solves.rounds[-1]) + 1
    budget, inherited = max(budget, state.spent), state.inherited
    adjoints = Adjoints(model, budget) if uses_adjoint else None
    # What the run may spend beyond the emulator's budget pays for checks of the model first.
    spare = plan.budget - model.evaluator.spent - (budget - state.spent)
    problem, timetable = model.problem(budget + inherited), Timetable(plan.clock)
    belief, evidence, earlier = None, None, None
    # The first round that this run solves after the prior's, and the solves that spare it rounds.
    first, head_start = 1 + int(state.solves.rounds[state.inherited_rows].max(initial=0)), 0

    def sizes_to_come() -> list[int]:
        workers, solved = model.evaluator.outside.workers, len(state.solves.fields) - inherited
        sizes = rounds.round_sizes(budget - cost_of(state.slopes), workers, solved, head_start)
        sizes = rounds.pay_for_checks(sizes, model.evaluator.checks.solves - spare)
        return [] if evidence else timetable.trim_rounds(sizes, workers)

    for number in itertools.count(1 + bool(inherited)):
        if number >= done and not sizes_to_come():
            break
        key, known, optimised = (
            round_key(plan, number, inherited),
            state.solves.take_before(number),
            None,
        )
        if problem.is_solved(known).sum(axis=0).max() >= _FEWEST_SOLVED:
            # Derivatives are worth their solves only in a new round, with others to follow.
            helper = adjoints if number >= done and len(sizes_to_come()) > 2 else None
            solved = len(known.fields) - inherited
            if (
                helper
                and belief
                and number > first
                and helper.is_jacobian_due(belief, solved, state.slopes, first)
            ):
                peak = belief.fit.subspace.lift(belief.population.mixture.main.mean[None])
                new_slopes = helper.slopes(peak, known)
                state = state._replace(slopes=state.slopes + new_slopes)
            # Optimising starts from the belief of that round, so its Jacobian is too late for that.
            taken = [slopes for slopes in state.slopes if slopes.round <= number and number > first]
            with timetable.fitting():
                belief = rounds.learn_posterior(problem, known, taken, belief, key)
            if not earlier or number <= first or solved <= _EARLIER * (budget - cost_of(taken)):
                earlier = (belief, known, taken)
            # Inherited solves may lie far from this posterior, and then it has yet to be found.
            if number == first and belief.fit.squared_error < sum(model.sizes):
                head_start = inherited
            is_lost = number == first and not head_start
            if helper and is_lost and (length := helper.optimisation_length(sizes_to_come()[0])):
                optimised, peak_slopes = helper.optimise(belief, known, length)
                state = state._replace(slopes=(*state.slopes, peak_slopes))
        sizes = sizes_to_come()
        if belief and max(done - number, 0) + len(sizes) == 1:
            belief, evidence = rounds.settle_mode_weights(belief, plan.emulator_key(number, 0))
        if number < done:
            continue
        if belief and not optimised:
            coefficients, scouts = rounds.choose_round(sizes[0], belief, known, bool(evidence), key)
        else:
            coefficients, scouts = model.prior.draw(sizes[0], np.random.default_rng(key)), 0
        if optimised:
            coefficients[:] = optimised.mean + np.array(list(map(optimised.scaled, coefficients)))
        new = model.solve(coefficients, scouts, number, is_prior=belief is None)
        error = math.sqrt(belief.fit.squared_error / sum(model.sizes)) if belief else 0.0
        state = state._replace(solves=Solves.of([state.solves, new]), error=error)
        yield state, HistoryLine("checking" if evidence else "emulating", 1.0, 1.0)
    if belief and evidence and earlier:
        fit = _fit_fewer_inherited(problem, *earlier, first) if inherited else earlier[0].fit
        yield state._replace(outcome=Outcome(model, problem, belief, evidence, fit)), None


def _fit_fewer_inherited(
    problem: Problem, belief: EmulatedPosterior, known: Solves, slopes: list[Slopes], first: int
) -> EmulatorFit:
    """Fit without the last round of inherited solves, on which the emulator may mostly rest."""
    fewer = known.take(known.rounds != first - 1)
    if problem.is_solved(fewer).sum(axis=0).max() < _FEWEST_SOLVED:
        return belief.fit
    return fit_emulator(problem, fewer, slopes, belief.fit.tuning, belief.fit.subspace, False)


def round_key(plan: Plan, number: int, inherited: int) -> np.ndarray:
    """Return a round's random key.

    With the same seed, a run must not draw the very fields that it has inherited.
    """
    return plan.emulator_key(number, 1, inherited) if inherited else plan.emulator_key(number)

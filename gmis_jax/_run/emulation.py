"""Spend a small budget in rounds on an emulator of the predictions.

All that is learned follows from the solves and the seed. So a checkpoint holds only the solves, and
a resumed run fits its rounds again.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._base.batching import joined
from .._emulator import rounds
from .._emulator.chains import Evidence
from .._emulator.fitting import Fit, Problem, Solves
from .._emulator.reduction import Reduction
from .._emulator.rounds import Belief
from .._evaluation.evaluator import Evaluator
from .._likelihoods.branches import Structure
from .._likelihoods.link import link_of
from .._methods.auto import Auto
from .._methods.method import Method
from .._warmup.outcome import Report
from .._warmup.plan import Plan
from .state import Run

# The solves and the draws, if the user chose none. More draws would be no nearer to the truth.
_DEFAULT_BUDGET, _DEFAULT_DRAWS = 1000, 4000
# Until a branch has so many that worked, the rounds go on drawing from the prior.
_FEWEST_SOLVED = 4
# The share of the solves after which the emulator is kept, to see how far it has moved since.
_EARLIER = 3 / 4
_CONVERSION_BATCH = 256
NO_PREDICTIONS = (
    "the likelihood shows no predictions, or over 4,096. A class such as GaussianLikelihood would"
)


class Outcome(NamedTuple):
    """The final emulator, from all rounds but the last. That one was drawn from its posterior.

    `earlier` is the emulator as it was after three quarters of the solves.
    """

    reduction: Reduction
    problem: Problem
    belief: Belief
    evidence: Evidence
    earlier: Fit


class Emulation(NamedTuple):
    """A run's stage."""

    solves: Solves
    outcome: Outcome | None = None


def wants_emulator(method: Method) -> bool:
    return isinstance(method, Auto) and method.exact is False


def may_emulate(method: Method, structure: Structure) -> bool:
    """An emulator needs the predictions of every branch."""
    return wants_emulator(method) and all(
        link_of(structure, branch) for branch in structure.branches
    )


def planned_for_emulator(plan: Plan) -> Plan:
    is_default = plan.may_stop_short and not plan.target_ess
    return plan._replace(
        budget=plan.budget if math.isfinite(plan.budget) else _DEFAULT_BUDGET,
        draws=_DEFAULT_DRAWS if is_default else plan.draws,
    )


def emulated_blocks(
    run: Run, evaluator: Evaluator, plan: Plan
) -> Iterator[tuple[Run, Report, float | None]]:
    reduction = Reduction(evaluator.unknowns, min(plan.batch, _CONVERSION_BATCH))
    solves: Solves | None = run.stage and run.stage.solves
    done = np.bincount(solves.rounds).tolist() if solves else []
    budget = int(min(plan.budget, rounds.MOST_SOLVES))
    sizes = [*done, *rounds.round_sizes(budget, evaluator.outside.workers, sum(done))]
    belief, evidence, earlier = None, None, None
    for number, size in enumerate(sizes):
        key = plan.warm_up_key(number)
        if solves and number:
            known = solves.take(solves.rounds < number)
            problem = _problem(evaluator, reduction, capacity=sum(sizes))
            if _is_learnable(problem, known):
                belief = rounds.learned(problem, known, belief, key)
                if earlier is None or len(known.points) <= _EARLIER * sum(sizes[:-1]):
                    earlier = belief.fit
        if belief and number == len(sizes) - 1:
            belief, evidence = rounds.settled(belief, plan.sampling_key(0, 0))
        if number < len(done):
            continue
        generator = plan.generator(number)
        if belief is None:
            parts = [generator.standard_normal((size, reduction.size))]
        elif evidence is None:
            scouts = rounds.scouts(belief, size, generator)
            parts = [
                scouts,
                rounds.next_points(belief, known.latest.points, size - len(scouts), key),
            ]
        else:
            candidates = belief.candidates[: size // 4]
            parts = [
                candidates,
                rounds.fresh_points(belief, size - len(candidates), key, generator),
            ]
        points = np.vstack(parts).astype(evaluator.unknowns.dtype)
        outputs = _solved(points, reduction, evaluator, plan, key, is_prior=belief is None)
        is_scout = np.arange(size) < size - len(parts[-1])
        solves = _with_round(solves, Solves(points, outputs, np.full(size, number), is_scout))
        report = Report("checking" if evidence else "emulating", 1.0, 1.0)
        run = run.reporting(report, evaluator.counts)
        run = run._replace(stage=Emulation(solves), block=run.block + 1)
        run = run if evidence else run._replace(warm_up_counts=run.counts)
        yield run, report, sum(sizes[number + 1 :])
    if solves and belief and evidence and earlier:
        outcome = Outcome(reduction, problem, belief, evidence, earlier)
        yield run._replace(stage=Emulation(solves, outcome)), Report("checking", 1.0, math.nan), 0


def _problem(evaluator: Evaluator, reduction: Reduction, capacity: int) -> Problem:
    assessment, structure = evaluator.assessment, evaluator.assessment.structure
    sizes = [sum(structure.terms[n].size for n in branch.terms) for branch in structure.branches]
    shapes = [*assessment.traced_extras, *(assessment.outside_extras or ())]
    extra_sizes = [math.prod(shape) for own in shapes for shape in own.values()]
    links = tuple(link for link in evaluator.links if link)
    return Problem(
        links, structure.log_weights, tuple(sizes), tuple(extra_sizes), capacity, reduction.metric
    )


def _is_learnable(problem: Problem, solves: Solves) -> bool:
    solved = [np.isfinite(solves.outputs[:, own]).all(axis=1).sum() for own in problem.groups()]
    return max(solved) >= _FEWEST_SOLVED


def _solved(
    points: np.ndarray,
    reduction: Reduction,
    evaluator: Evaluator,
    plan: Plan,
    key: np.ndarray,
    is_prior: bool,
) -> np.ndarray:
    parts = []
    for number, rows in enumerate(np.array_split(points, math.ceil(len(points) / plan.batch))):
        _, values, outputs, features = jax.device_get(
            evaluator(reduction.coefficients(rows, key, number))
        )
        if is_prior:
            evaluator.add_prior_draws(values, np.ones(len(rows)))
        # To the emulator, an impossible field is like one that failed.
        usable = [
            np.where(np.isfinite(own)[:, None], part, np.nan)
            for own, part in zip(values.T, features, strict=True)
        ]
        parts.append(np.hstack([*usable, evaluator.assessment.flat_extras(outputs)], dtype=float))
    return _stacked(parts)


def _with_round(old: Solves | None, new: Solves) -> Solves:
    if old is None:
        return new
    solves: Solves = joined([own._replace(outputs=own.outputs[:, :0]) for own in (old, new)])
    return solves._replace(outputs=_stacked([old.outputs, new.outputs]))


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    """A black box shows its extras only once a solve has worked."""
    width = max(own.shape[1] for own in parts)
    return np.vstack(
        [np.pad(own, ((0, 0), (0, width - own.shape[1])), constant_values=np.nan) for own in parts]
    )

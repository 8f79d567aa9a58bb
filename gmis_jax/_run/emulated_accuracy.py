"""Judge an emulator's draws, by its check and by the other posteriors that its solves allow."""

from typing import NamedTuple

import numpy as np

from .._base.weights import logsumexp, usable
from .._diagnostics import approximation
from .._diagnostics.approximation import Check, Spread
from .._diagnostics.catalogue import CodedWarning
from .._emulator import doubts
from .._emulator.fitting import Fit, Solves
from .._emulator.rounds import MOST_SOLVES
from .._evaluation.assessment import Assessment
from .._priors.hyperparameter import with_scores
from .._storage.datasets import named_parts
from .._warmup.plan import Plan
from .data_fit import DataFit
from .draw_extras import extras_of
from .emulated_draws import Converter
from .emulation import Outcome


class Accuracy(NamedTuple):
    """`error` is that of the mean, in posterior sd. `misfits` are the check's true ones."""

    error: float
    evidence_error: float
    check: Check
    misfits: dict[str, float]
    warnings: list[CodedWarning]


def accuracy_of(
    solves: Solves, outcome: Outcome, converter: Converter, assessment: Assessment, plan: Plan
) -> Accuracy:
    _, problem, belief, evidence, earlier = outcome
    others = list(doubts.posteriors(problem, solves, belief, earlier, plan.sampling_key(0, 4)))
    spreads = [_spreads(fit, points, converter, assessment, plan) for fit, points, _ in others]
    (unknowns, *other_unknowns), (extras, *other_extras) = zip(*spreads, strict=True)
    means, stds = approximation.shifts(unknowns, other_unknowns)
    check, misfits, biases = _checked(solves.latest, outcome, converter, assessment, plan)
    for name, bias in biases.items():
        means[name] = max(means[name], unknowns[name].distance(bias, 0 * bias))
    errors = {name: max(means[name], stds[name]) for name in means}
    errors |= approximation.shifts(extras, other_extras)[0]
    warnings = approximation.of_accuracy(errors, check, len(solves.points), MOST_SOLVES)
    shift = max(abs(own - evidence.log_evidence) for *_, own in others)
    shares = converter.shares(belief.fit, belief.population.points).mean(axis=0)
    # Each direction that the emulator's error rules adds half a χ², whose scale is only estimated.
    blurred = shares @ [own.blurred for own in belief.fit.likelihood.branches]
    return Accuracy(
        error=float(np.hypot(max(means.values()), plan.draws**-0.5)),
        evidence_error=float(np.sqrt(evidence.error**2 + shift**2 + blurred / 4)),
        check=check,
        misfits=misfits,
        warnings=list(warnings),
    )


def _spreads(
    fit: Fit, points: np.ndarray, converter: Converter, assessment: Assessment, plan: Plan
) -> tuple[dict[str, Spread], dict[str, Spread]]:
    """Of each unknown and hyperparameter, and of each extra, by the words that a warning uses."""
    predictions = converter.with_errors(converter.predictions(fit, points), fit.errors)
    draws, moments = converter.draws(points, predictions, np.zeros(len(points), int))
    means, stds = (
        named_parts(assessment.unknowns.layout.unflatten(own), "") for own in moments.mean_and_std()
    )
    unknowns = {
        f"the unknown {name!r}" if name else "the field": Spread(means[name], stds[name])
        for name in means
    }
    data_fit = DataFit(
        assessment, draws.outputs[None], converter.shares(fit, points)[None], plan.seed
    )
    unknowns |= {
        name: _spread(own) for name, own in _by_name(assessment, data_fit.scores[0]).items()
    }
    extras = extras_of(assessment, draws.outputs, data_fit.branches[0])
    return unknowns, {f"the extra {name!r}": _spread(own) for name, own in extras.items()}


def _spread(draws: np.ndarray) -> Spread:
    known = np.ma.masked_invalid(draws.reshape(len(draws), -1).astype(float))
    return Spread(*(np.ma.filled(own, np.nan) for own in (known.mean(axis=0), known.std(axis=0))))


def _by_name(assessment: Assessment, scores: np.ndarray) -> dict[str, np.ndarray]:
    pairs = with_scores(assessment.hyperparameters, scores)
    return {f"the hyperparameter {own.name!r}": columns for own, columns in pairs}


def _checked(
    fresh: Solves, outcome: Outcome, converter: Converter, assessment: Assessment, plan: Plan
) -> tuple[Check, dict[str, float], dict[str, np.ndarray]]:
    """Also the true misfits, and how far the true predictions move each hyperparameter's score.

    An unknown noise level would otherwise absorb the emulator's error unseen.
    """
    fit, count = outcome.belief.fit, len(fresh.points)
    predictions = converter.predictions(fit, fresh.points)
    true, predicted = (
        converter.draws(fresh.points, own, np.zeros(count, int))[0]
        for own in (fresh.outputs, predictions)
    )
    by_branch = usable(true.branches) + assessment.structure.log_weights
    works = np.isfinite(totals := logsumexp(by_branch))
    if not works.any():
        return Check(count, count, 0.0), {}, {}
    shares, errors = (
        np.exp(by_branch[works] - totals[works, None]),
        (fresh.outputs - predictions)[works],
    )
    squares = [
        np.mean((errors[:, group] * np.asarray(branch.scales)) ** 2, axis=1)
        for group, branch in zip(outcome.problem.groups(), fit.likelihood.branches, strict=True)
    ]
    error = np.sqrt(np.nansum(shares * np.transpose(squares)) / works.sum())
    first, second = (
        DataFit(assessment, own.outputs[None, works], shares[None], plan.seed)
        for own in (true, predicted)
    )
    biases = _by_name(assessment, (first.scores - second.scores)[0].mean(axis=0))
    return Check(count, int(count - works.sum()), float(error)), first.misfits, biases

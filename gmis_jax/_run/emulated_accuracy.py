"""Judge an emulator's draws, by its check and by the other posteriors that its solves allow."""

from typing import NamedTuple

import numpy as np

from .._base.weights import logsumexp, usable
from .._diagnostics import approximation
from .._diagnostics.approximation import Check, Spread
from .._diagnostics.catalogue import CodedWarning, coded
from .._emulator import doubts
from .._emulator.fitting import Fit
from .._emulator.forecasts import mean_and_std
from .._emulator.solves import Solves
from .._evaluation.assessment import Assessment
from .._priors.hyperparameter import with_scores
from .._storage.datasets import named_parts
from .._warmup.plan import Plan
from .choice import most_solves
from .data_fit import DataFit
from .draw_extras import extras_of
from .emulated_draws import Converter, Predictions
from .emulation import Emulation, Outcome


class Accuracy(NamedTuple):
    """`error` is that of the mean, in posterior sd. The `misfits` and `extra_errors` are the true
    ones of the check. `data_error` is its mean square over all data, in units of their noise."""

    error: float
    evidence_error: float
    check: Check
    misfits: dict[str, float]
    extra_errors: np.ndarray
    data_error: float
    warnings: list[CodedWarning]


def accuracy_of(state: Emulation, converter: Converter, plan: Plan) -> Accuracy:
    assert state.outcome is not None
    model, problem, belief, evidence, earlier = state.outcome
    fresh, key = state.solves.last_round(), plan.sampling_key(0, 4)
    others = list(doubts.posteriors(problem, state.solves, state.slopes, belief, earlier, key))
    spreads = [
        _spreads(fit, points, fresh.extras[:0], converter, plan) for fit, points, _ in others
    ]
    (unknowns, *other_unknowns), (extras, *other_extras) = zip(*spreads, strict=True)
    means, stds = approximation.shifts(unknowns, other_unknowns)
    predicted = converter.predictions(belief.fit, fresh.points)
    check, data_error, misfits, biases = _checked(fresh, predicted, state.outcome, converter, plan)
    for name, bias in biases.items():
        means[name] = max(means[name], unknowns[name].distance(bias, 0 * bias))
    errors = {name: max(means[name], stds[name]) for name in means}
    errors |= approximation.shifts(extras, other_extras)[0]
    shift = max(abs(own - evidence.log_evidence) for *_, own in others)
    shares = converter.shares(belief.fit, belief.population.points).mean(axis=0)
    # Each direction that the emulator's error rules adds half a χ², whose scale is only estimated.
    blurred = shares @ [own.blurred for own in belief.fit.likelihood.branches]
    solves = (state.spent, most_solves(sum(model.sizes)), model.evaluator.spent - state.spent)
    has_levels = bool(converter.assessment.structure.levels)
    warnings = list(approximation.of_accuracy(errors, check, has_levels, *solves))
    if doubts.lacks_a_named_mode(problem, state.solves, belief):
        warnings.append(coded("unfitted_peak"))
    return Accuracy(
        error=float(np.hypot(max(means.values()), plan.draws**-0.5)),
        evidence_error=float(np.sqrt(evidence.error**2 + shift**2 + blurred / 4)),
        check=check,
        misfits=misfits,
        extra_errors=fresh.extras - predicted.extras,
        data_error=data_error,
        warnings=warnings,
    )


def _spreads(
    fit: Fit, points: np.ndarray, no_errors: np.ndarray, converter: Converter, plan: Plan
) -> tuple[dict[str, Spread], dict[str, Spread]]:
    """Of each unknown and hyperparameter, and of each extra, by the words that a warning uses."""
    assessment, shares = converter.assessment, converter.shares(fit, points)
    draws = converter.draws(points, converter.predictions(fit, points, no_errors))
    layout = assessment.unknowns.layout
    means, stds = (named_parts(layout.unflatten(own), "") for own in draws.moments.mean_and_std())
    unknowns = {
        f"the unknown {name!r}" if name else "the field": Spread(means[name], stds[name])
        for name in means
    }
    data_fit = DataFit(assessment, draws.outputs[None], shares[None], plan.seed)
    for name, own in _by_name(assessment, data_fit.scores[0]).items():
        unknowns[name] = Spread(*mean_and_std(own))
    extras = extras_of(assessment, draws.outputs, data_fit.branches[0])
    return unknowns, {f"the extra {n!r}": Spread(*mean_and_std(own)) for n, own in extras.items()}


def _by_name(assessment: Assessment, scores: np.ndarray) -> dict[str, np.ndarray]:
    pairs = with_scores(assessment.hyperparameters, scores)
    return {f"the hyperparameter {own.name!r}": columns for own, columns in pairs}


def _checked(
    fresh: Solves, predictions: Predictions, outcome: Outcome, converter: Converter, plan: Plan
) -> tuple[Check, float, dict[str, float], dict[str, np.ndarray]]:
    """Also the error over all data, the true misfits, and how far the true predictions move each
    hyperparameter's score. An unknown noise level would otherwise absorb the error unseen."""
    assessment, fit, count = converter.assessment, outcome.belief.fit, len(fresh.points)
    true, predicted = (
        converter.draws(fresh.points, own)
        for own in (Predictions(fresh.features.__getitem__, fresh.extras), predictions)
    )
    by_branch = usable(true.branches) + assessment.structure.log_weights
    works = np.isfinite(totals := logsumexp(by_branch))
    if not works.any():
        return Check(count, count, 0.0), 0.0, {}, {}
    shares = np.exp(by_branch[works] - totals[works, None])
    errors = (fresh.features - predictions.features(slice(None)))[works]
    branches = fit.likelihood.branches
    squares = [
        np.sum((errors[:, columns] * np.asarray((compression or branch).scales)) ** 2, axis=1)
        for columns, compression, branch in zip(
            outcome.problem.groups, fit.compressions, branches, strict=True
        )
    ]
    sums = np.nansum(shares * np.transpose(squares), axis=0) / works.sum()
    # Among very many data an error is slight in each, and adds up in their combinations.
    error = np.sqrt(np.sum(sums / [len(own.scales) for own in branches]))
    first, second = (
        DataFit(assessment, own.outputs[None, works], shares[None], plan.seed)
        for own in (true, predicted)
    )
    biases = _by_name(assessment, (first.scores - second.scores)[0].mean(axis=0))
    check = Check(count, int(count - works.sum()), float(error))
    return check, float(np.sum(sums / outcome.problem.sizes)), first.misfits, biases

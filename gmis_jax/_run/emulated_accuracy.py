"""Judge an emulator's draws, by its check and by the other posteriors that its solves allow."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import root_mean_square
from .._base.weights import logsumexp, usable
from .._diagnostics import approximation
from .._diagnostics.approximation import Check, Errors, Spread
from .._diagnostics.catalogue import CodedWarning, coded
from .._emulator import chains, doubts
from .._emulator.emulation import Emulation, Outcome
from .._emulator.field_draws import FieldDraws
from .._emulator.solves import Solves, columns_of
from .._priors.hyperparameter import with_scores
from .._solves.assessment import Assessment
from .._storage.datasets import named_parts
from .._warmup.plan import Plan
from .choice import most_solves
from .data_fit import DataFit
from .emulated_extras import columns_by_name
from .emulated_fields import Converter

# In the log evidence, which has no other error where the emulator is linear and right.
_ROUNDING = 1e-3


class Accuracy(NamedTuple):
    """An emulator's errors, with an entry of `errors` for each unknown, hyperparameter and extra.

    `mode_shares` (trial, mode) are those that each posterior gives the emulator's modes. The
    `misfits` are the true ones of the check, and `data_error` is its mean square over all data, in
    units of their noise.
    """

    errors: dict[str, Errors]
    evidence_error: float
    mode_shares: np.ndarray
    check: Check
    misfits: dict[str, float]
    data_error: float
    warnings: list[CodedWarning]

    @property
    def error(self) -> float:
        return max(map(max, self.errors.values()))


def accuracy_of(state: Emulation, converter: Converter, plan: Plan) -> Accuracy:
    assert state.outcome is not None
    model, problem, belief, evidence, earlier = state.outcome
    fresh, key, mixture = (
        state.solves.last_round(),
        plan.sampling_key(0, 4),
        belief.population.mixture,
    )
    spreads, log_evidences, mode_shares = [], [], []
    for draws, log_evidence in doubts.posteriors(
        problem, state.solves, state.slopes, belief, earlier, key
    ):
        spreads.append(_spreads(draws, converter, plan))
        log_evidences.append(log_evidence)
        points = draws.points @ (draws.fit.subspace.basis @ belief.fit.subspace.basis.T)
        modes = chains.nearest_modes(belief.fit.likelihood, mixture, points)
        mode_shares.append(np.bincount(modes, minlength=len(mixture.weights)) / len(modes))
    errors = approximation.compare_posteriors(spreads, plan.draws)
    check, data_error, misfits, biases = _check_fresh_solves(fresh, state.outcome, converter, plan)
    for name, bias in biases.items():
        size = root_mean_square(spreads[0][name].in_sd(bias))
        errors[name] = errors[name]._replace(mean=max(errors[name].mean, size))
    shift = np.abs(np.subtract(log_evidences, log_evidences[0])).max()
    shares = converter.shares(belief.fit, belief.population.points).mean(axis=0)
    # Each direction that the emulator's error rules adds half a χ², whose scale is only estimated.
    blurred = shares @ [branch.blurred for branch in belief.fit.likelihood.branches]
    # No trial can show what the data say along slopes that the solves were too few to find.
    weights = belief.fit.tuning.metric.cell_weights
    sensitivities = [weights[cells].sum() for cells in columns_of(problem.prior.group_sizes)]
    name = list(errors)[np.argmax(sensitivities)]
    errors[name] = errors[name].allow_for(blurred * belief.fit.missed_variance)
    outlook = approximation.Outlook(
        spent=state.spent,
        most=most_solves(model),
        others=model.evaluator.spent - state.spent,
        is_learning=belief.fit.squared_error <= earlier.squared_error,
        num_modes=len(mixture.weights),
    )
    has_levels = bool(converter.assessment.structure.levels)
    warnings = list(approximation.of_accuracy(errors, check, has_levels, outlook))
    if doubts.lacks_a_named_mode(problem, state.solves, belief):
        warnings.append(coded("unfitted_peak"))
    return Accuracy(
        errors=errors,
        evidence_error=float(np.sqrt(evidence.error**2 + shift**2 + blurred / 4 + _ROUNDING**2)),
        mode_shares=np.array(mode_shares),
        check=check,
        misfits=misfits,
        data_error=data_error,
        warnings=warnings,
    )


def _spreads(field_draws: FieldDraws, converter: Converter, plan: Plan) -> dict[str, Spread]:
    """Return the spread of each unknown, hyperparameter and extra, by a warning's words for it.

    The last two are on the scales that they are sampled on, where no long tail rules their sd.
    """
    assessment, forecaster = converter.assessment, converter.forecaster
    draws, layout = converter.convert(field_draws), assessment.unknowns.layout
    means, stds = (
        named_parts(layout.unflatten(moment), "") for moment in draws.moments.mean_and_std()
    )
    spreads = {
        f"the unknown {name!r}" if name else "the field": Spread(means[name], stds[name])
        for name in means
    }
    shares = converter.shares(field_draws.fit, field_draws.points)
    data_fit = DataFit(assessment, draws.outputs[None], shares[None], plan.seed)
    for name, scores in _by_name(assessment, data_fit.scores[0]).items():
        spreads[name] = Spread(scores.mean(axis=0), scores.std(axis=0))
    unexplained, owners = forecaster.error_variances, forecaster.columns
    centres, widths = (
        draws.forecasts.mean(axis=0),
        np.sqrt(draws.forecasts.var(axis=0) + unexplained),
    )
    for name, columns in columns_by_name(assessment).items():
        sources = np.isin(owners, columns)
        # What no trend explains is known only from the errors of the recent solves.
        doubt = np.sqrt(unexplained[sources] / forecaster.num_errors)
        spreads[f"the extra {name!r}"] = Spread(centres[sources], widths[sources], doubt)
    return spreads


def _by_name(assessment: Assessment, scores: np.ndarray) -> dict[str, np.ndarray]:
    pairs = with_scores(assessment.hyperparameters, scores)
    return {f"the hyperparameter {parameter.name!r}": columns for parameter, columns in pairs}


def _check_fresh_solves(
    fresh: Solves, outcome: Outcome, converter: Converter, plan: Plan
) -> tuple[Check, float, dict[str, float], dict[str, np.ndarray]]:
    """Compare the emulator with the `fresh` solves.

    Returns the check, the error over all data, the true misfits, and how far the true predictions
    move each hyperparameter's score. An unknown noise level would otherwise absorb the error
    unseen.
    """
    assessment, fit, count = converter.assessment, outcome.belief.fit, len(fresh.fields)
    predicted = fit.features(fit.predict(fresh.fields))
    (true_values, true_outputs), (_, predicted_outputs) = (
        converter.assess(fresh.fields, features) for features in (fresh.features, predicted)
    )
    by_branch = usable(true_values) + assessment.structure.log_weights
    works = np.isfinite(totals := logsumexp(by_branch))
    if not works.any():
        return Check(count, count, 0.0), 0.0, {}, {}
    shares = np.exp(by_branch[works] - totals[works, None])
    errors = (fresh.features - predicted)[works]
    branches = fit.likelihood.branches
    squares = [
        np.sum((errors[:, columns] * np.asarray((compression or branch).scales)) ** 2, axis=1)
        for columns, compression, branch in zip(
            outcome.problem.groups, fit.compressions, branches, strict=True
        )
    ]
    sums = np.nansum(shares * np.transpose(squares), axis=0) / works.sum()
    # Among very many data an error is slight in each, and adds up in their combinations.
    error = np.sqrt(np.sum(sums / [len(branch.scales) for branch in branches]))
    first, second = (
        DataFit(assessment, outputs[None, works], shares[None], plan.seed)
        for outputs in (true_outputs, predicted_outputs)
    )
    biases = _by_name(assessment, (first.scores - second.scores)[0].mean(axis=0))
    check = Check(count, int(count - works.sum()), float(error))
    return check, float(np.sum(sums / outcome.problem.sizes)), first.misfits, biases

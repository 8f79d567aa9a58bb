"""Give a `Result` the draws of an emulator."""

import dataclasses
import math

import numpy as np

from .._base.weights import usable
from .._diagnostics import health, rounding
from .._diagnostics.catalogue import coded
from .._diagnostics.valleys import mode_labels
from .._emulator import chains
from .._emulator.field_draws import mixture_in_coefficients, posterior_draws
from .._mixture.proposal import portable
from .._moves.cycle import STEP_EVERY
from .._moves.particles import Record
from .._priors.hyperparameter import values_of_scores
from .._results.mode_weights import modes_of
from .._results.result import Result
from .._warmup.plan import DEFAULT_CHAINS, Plan
from .._warmup.solve_store import LEADING
from .data_fit import DataFit
from .draw_extras import name_extras
from .emulated_accuracy import Accuracy
from .emulated_draws import Converter
from .emulation import Emulation

# The warnings that hold for any draws.
_OF_THE_MODEL = (
    *("branch_failed", "failed_on_prior", "many_failures", "branch_never_finite", "model_raised"),
    *("wrong_adjoint", "rough_derivative", "extras_dropped", "archive_not_written"),
)


def with_emulated_draws(
    exact: Result,
    state: Emulation,
    accuracy: Accuracy,
    converter: Converter,
    plan: Plan,
    wanted: int,
) -> Result:
    """The `exact` result has the run's counts and history, whatever draws it may have."""
    assert state.outcome is not None
    model, _, (fit, population, *_), evidence, _ = state.outcome
    assessment, keeper = converter.assessment, converter.keeper
    unknowns = assessment.unknowns

    count = plan.chains or DEFAULT_CHAINS
    total = count * math.ceil(wanted / count)
    record = chains.drawn(fit.likelihood, population, total, plan.sampling_key(0, 3))
    record = Record(*(own.swapaxes(0, 1) for own in record))
    modes = mode_labels(record, population.mixture, False)
    points = np.concatenate(record.fields)[:total]
    field_draws = posterior_draws(fit, population.mixture, points, plan.sampling_key(0, 6))
    modes, components, accepted = (
        np.concatenate(part)[field_draws.rows] for part in (modes, record.mode, record.accepted)
    )
    _, labels, sizes = np.unique(modes, return_inverse=True, return_counts=True)
    labels = np.argsort(np.argsort(-sizes, kind="stable"))[labels]
    draws = converter.convert(field_draws, labels)
    generator = np.random.default_rng(plan.sampling_key(0, 7))
    extras = converter.forecaster.draw_values(draws.forecasts, generator)
    extras = extras if assessment.outside_extras else extras.astype(unknowns.dtype)
    (mean, std), shares = draws.moments.mean_and_std(), converter.shares(fit, field_draws.points)
    weight_errors = _weight_errors(accuracy.mode_shares, components, labels)
    # From the likeliest branch, since the emulator knows little of one where it is unlikely.
    likeliest = np.arange(total), shares.argmax(axis=1)
    log_likelihoods = (usable(draws.branches) + assessment.structure.log_weights)[likeliest]
    log_likelihoods -= np.log(shares[likeliest])

    def in_chains(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(count, total // count, *rows.shape[1:])

    data_fit = DataFit(assessment, in_chains(draws.outputs), in_chains(shares), plan.seed)
    is_traced = keeper.is_rounded or len(assessment.external) < len(assessment.sources)
    warnings = [*accuracy.warnings, *(own for own in exact.warnings if own.code in _OF_THE_MODEL)]
    complete = bool(plan.may_stop_short or plan.target_ess or total >= plan.draws)
    if not complete:
        warnings.append(coded("budget_ended", drawn=total, wanted=plan.draws, budget=plan.budget))
    warnings += rounding.of_fields(unknowns, mean, std, is_traced)
    if keeper.is_rounded:
        warnings += rounding.of_kept(in_chains(draws.fields), unknowns.dtype)
    warnings += health.of_lengths(assessment.hyperparameters, data_fit.scores)
    if not accuracy.warnings:
        # The emulator's error widens the draws, and then adds to their misfit once more.
        warnings += data_fit.warnings(excused=2 * accuracy.data_error)
    mixture = mixture_in_coefficients(fit, population.mixture, min(unknowns.dimension, LEADING))
    return dataclasses.replace(
        exact,
        draws=keeper.layout.unflatten(in_chains(draws.fields)),
        hyperparameters=values_of_scores(assessment.hyperparameters, data_fit.scores),
        extras=name_extras(assessment, in_chains(extras), data_fit.branches),
        sample_stats={
            "log_likelihood": in_chains(log_likelihoods),
            "onsager_machlup": in_chains(0.5 * draws.squared_norm - log_likelihoods),
            "accepted": in_chains(accepted),
            "mode": in_chains(labels),
        },
        modes=modes_of(
            in_chains(labels),
            (unknowns.layout.unflatten(draws.moments.mode_mean(n)) for n in range(len(sizes))),
            weight_errors,
        ),
        branch_probabilities=shares.mean(axis=0) if shares.shape[1] > 1 else None,
        acceptance_rate=float(accepted.mean()),
        approximation_error=accuracy.error,
        log_evidence=evidence.log_evidence + field_draws.log_factor,
        log_evidence_error=math.hypot(accuracy.evidence_error, field_draws.log_factor_error),
        thinning=STEP_EVERY,
        complete=complete,
        pareto_k=None,
        _smallest_basin=1.0,
        _strain=None,
        _rhat=None,
        warnings=warnings,
        proposal=portable(mixture, unknowns, model.prior.rows, None),
        _mean=unknowns.layout.unflatten(mean),
        _std=unknowns.layout.unflatten(std),
        _replicas=data_fit.replicas,
        _misfits=accuracy.misfits,
        _check=accuracy.check._asdict(),
        _errors={name: list(errors) for name, errors in accuracy.errors.items()},
        _weight_errors=weight_errors,
    )


def _weight_errors(
    trial_shares: np.ndarray, components: np.ndarray, labels: np.ndarray
) -> list[float]:
    """Return the most that any trial moves the weight of each mode.

    The trials give shares to the mixture's components. Each draw has one of those, and a label.
    """
    counts = np.zeros((trial_shares.shape[1], labels.max() + 1))
    np.add.at(counts, (components, labels), 1)
    weights = trial_shares @ (counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))
    return np.abs(weights - weights[0]).max(axis=0).tolist()

"""Draw from the final emulator's posterior."""

import math

import numpy as np

from .._base.weights import usable
from .._diagnostics.catalogue import coded
from .._diagnostics.valleys import mode_labels
from .._emulator import chains
from .._emulator.emulation import Emulation
from .._emulator.field_draws import mixture_in_coefficients, posterior_draws
from .._mixture.proposal import portable
from .._moves.cycle import STEP_EVERY
from .._moves.particles import Record
from .._warmup.plan import DEFAULT_CHAINS, Plan
from .._warmup.solve_store import LEADING
from .data_fit import DataFit
from .draw_set import Approximation, DrawSet
from .emulated_accuracy import Accuracy
from .emulated_fields import Converter


def draw_from_emulator(
    state: Emulation, accuracy: Accuracy, converter: Converter, plan: Plan, wanted: int
) -> DrawSet:
    assert state.outcome is not None
    model, _, (fit, population, *_), evidence, _ = state.outcome
    assessment = converter.assessment
    unknowns = assessment.unknowns

    count = plan.chains or DEFAULT_CHAINS
    total = count * math.ceil(wanted / count)
    record = chains.draw_points(fit.likelihood, population, total, plan.sampling_key(0, 3))
    record = Record(*(part.swapaxes(0, 1) for part in record))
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
    # From the likeliest branch, since the emulator knows little of one where it is unlikely.
    likeliest = np.arange(total), shares.argmax(axis=1)
    log_likelihoods = (usable(draws.branches) + assessment.structure.log_weights)[likeliest]
    log_likelihoods -= np.log(shares[likeliest])

    def in_chains(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(count, total // count, *rows.shape[1:])

    warnings = list(accuracy.warnings)
    is_complete = bool(plan.may_stop_short or plan.target_ess or total >= plan.draws)
    if not is_complete:
        warnings.append(coded("budget_ended", drawn=total, wanted=plan.draws, budget=plan.budget))
    mixture = mixture_in_coefficients(fit, population.mixture, min(unknowns.dimension, LEADING))
    return DrawSet(
        fields=in_chains(draws.fields),
        extras=in_chains(extras),
        log_likelihoods=in_chains(log_likelihoods),
        squared_norms=in_chains(draws.squared_norm),
        accepted=in_chains(accepted),
        labels=in_chains(labels),
        shares=in_chains(shares),
        mean=mean,
        std=std,
        mode_means=map(draws.moments.mode_mean, range(len(sizes))),
        data_fit=DataFit(assessment, in_chains(draws.outputs), in_chains(shares), plan.seed),
        misfits=accuracy.misfits,
        # The emulator's error widens the draws, and then adds to their misfit once more.
        excused=math.inf if accuracy.warnings else 2 * accuracy.data_error,
        log_evidence=evidence.log_evidence + field_draws.log_factor,
        log_evidence_error=math.hypot(accuracy.evidence_error, field_draws.log_factor_error),
        proposal=portable(mixture, unknowns, model.prior.rows, None),
        acceptance_rate=float(accepted.mean()),
        thinning=STEP_EVERY,
        is_complete=is_complete,
        warnings=warnings,
        approximation=Approximation(
            error=accuracy.error,
            errors={name: list(errors) for name, errors in accuracy.errors.items()},
            weight_errors=_weight_errors(accuracy.mode_shares, components, labels),
            check=accuracy.check._asdict(),
        ),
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

"""Make the `Result` of a run, finished or not, from the draws of either route."""

import math
from collections.abc import Iterator

import numpy as np

from .._diagnostics import health, rounding
from .._diagnostics.catalogue import CodedWarning, coded
from .._priors.hyperparameter import values_of_scores
from .._results.mode_weights import modes_of
from .._results.result import Result
from .._solves.evaluator import Evaluator
from .draw_extras import name_extras
from .draw_set import DrawSet
from .state import Run
from .store import Keeper

# The history gives the acceptance of this many stretches of the kept draws.
_STRETCHES = 40
_SPECTRUM_KEPT = 2048


def assemble(
    draws: DrawSet,
    run: Run,
    evaluator: Evaluator,
    keeper: Keeper,
    method: str,
    why_no_emulator: str = "",
) -> Result:
    unknowns, assessment, data_fit = evaluator.unknowns, evaluator.assessment, draws.data_fit
    exact, approximation, has_draws = draws.exact, draws.approximation, draws.accepted.size > 0
    is_mixture = has_draws and len(evaluator.branches) > 1
    warnings = [*draws.warnings, *(_check_draws(draws, evaluator, keeper) if has_draws else ())]
    return Result(
        draws=keeper.layout.unflatten(draws.fields),
        hyperparameters=values_of_scores(assessment.hyperparameters, data_fit.scores),
        extras=name_extras(assessment, draws.extras, data_fit.branches),
        sample_stats={
            "log_likelihood": draws.log_likelihoods,
            "onsager_machlup": 0.5 * draws.squared_norms - draws.log_likelihoods,
            "accepted": draws.accepted,
            "mode": draws.labels,
        },
        history=_list_history(run),
        modes=modes_of(
            draws.labels,
            map(unknowns.layout.unflatten, draws.mode_means),
            approximation.weight_errors,
        ),
        branch_probabilities=draws.shares.mean(axis=(0, 1)) if is_mixture else None,
        acceptance_rate=draws.acceptance_rate,
        approximation_error=approximation.error,
        log_evidence=draws.log_evidence,
        log_evidence_error=draws.log_evidence_error,
        pareto_k=exact.pareto_k,
        num_evaluations=run.counts.total,
        num_derivatives=run.counts.derivatives,
        num_failed=run.counts.failed,
        thinning=draws.thinning,
        complete=draws.is_complete,
        warnings=[*warnings, *_check_solves(run, evaluator)],
        method=method,
        proposal=draws.proposal,
        _mean=unknowns.layout.unflatten(draws.mean),
        _std=unknowns.layout.unflatten(draws.std),
        _meshes=unknowns.meshes,
        _spectrum=unknowns.relative_eigenvalues[:_SPECTRUM_KEPT].copy(),
        _observed=data_fit.observed,
        _replicas=data_fit.replicas,
        _misfits=draws.misfits,
        _strain=exact.strain,
        _rhat=exact.rhat,
        _smallest_basin=exact.smallest_basin,
        _check=approximation.check,
        _errors=approximation.errors or {},
        _weight_errors=approximation.weight_errors,
        _covariance_error=max(prior._error for prior in unknowns.priors),
        _is_reduced=keeper.reduces,
        _why_no_derivatives=run.counts.why_no_derivatives,
        _why_no_emulator=why_no_emulator,
    )


def _check_draws(draws: DrawSet, evaluator: Evaluator, keeper: Keeper) -> Iterator[CodedWarning]:
    """Yield the warnings that any draws can have."""
    unknowns, assessment = evaluator.unknowns, evaluator.assessment
    is_traced = keeper.is_rounded or len(assessment.external) < len(assessment.sources)
    yield from rounding.of_fields(unknowns, draws.mean, draws.std, is_traced)
    if keeper.is_rounded:
        yield from rounding.of_kept(draws.fields, unknowns.dtype)
    if draws.excused < math.inf:
        yield from draws.data_fit.warnings(draws.excused)
    yield from health.of_lengths(assessment.hyperparameters, draws.data_fit.scores)


def _check_solves(run: Run, evaluator: Evaluator) -> Iterator[CodedWarning]:
    """Yield the warnings about the model itself."""
    record = run.drawn and run.drawn.record
    values = record.branches if record else np.zeros((0, 0, len(evaluator.branches)))
    yield from health.of_failures(run.counts, run.warm_up_counts, values)
    if evaluator.is_external:
        yield from health.of_adjoint(run.counts)
    for archive in evaluator.outside.archives:
        if error := archive.error:
            yield coded("archive_not_written", name=archive.name, error=error)
    if any(source.has_dropped_extras for source in evaluator.outside.sources):
        yield coded("extras_dropped")


def _list_history(run: Run) -> dict[str, np.ndarray]:
    """Return warm-up's blocks, and then some stretches of any exact draws."""
    record, lines = run.drawn and run.drawn.record, []
    if record and record.accepted.size:
        count = min(_STRETCHES, record.accepted.shape[1])
        spent = np.linspace(run.warm_up_counts.evaluations, run.counts.evaluations, count + 1)
        stretches = zip(np.array_split(record.accepted, count, 1), spent[1:].round(), strict=True)
        lines = [("sampling", 1.0, accepted.mean(), solves) for accepted, solves in stretches]
    blocks = run.history[~np.isnan(run.history["acceptance"])]
    history = np.concatenate([blocks, np.array(lines, run.history.dtype)])
    return {name: history[name].copy() for name in history.dtype.names or ()}

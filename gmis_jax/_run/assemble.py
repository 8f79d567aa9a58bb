"""Turn a run, finished or not, into a `Result`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.weights import logsumexp, usable
from .._diagnostics import convergence, evidence, fit, health, rounding
from .._diagnostics.catalogue import CodedWarning, coded
from .._diagnostics.mixing_check import Mixing, choose_thinning
from .._evaluation.evaluator import Evaluator
from .._mixture.proposal import portable
from .._moves.particles import Record
from .._priors.hyperparameter import values_of_scores
from .._results.mode_weights import modes_of
from .._results.result import Result
from .._results.summary import worst_rhat
from .._warmup.outcome import Frozen
from .._warmup.plan import DEFAULT_CHAINS, Plan
from .data_fit import DataFit
from .draw_extras import name_extras
from .review import labels_and_mixing
from .running_moments import Moments
from .state import Run
from .store import Keeper

# The history gives the acceptance of this many stretches of the kept draws.
_STRETCHES = 40
_SPECTRUM_KEPT = 2048


def assemble(
    run: Run,
    evaluator: Evaluator,
    plan: Plan,
    keeper: Keeper,
    method: str,
    interrupted: bool,
) -> Result:
    unknowns = evaluator.unknowns
    frozen = run.stage if isinstance(run.stage, Frozen) else None
    chains = len(frozen.start.branches) if frozen else plan.chains or DEFAULT_CHAINS
    length = run.drawn.length if run.drawn else 0
    record = (run.drawn and run.drawn.record) or _no_draws(chains, keeper.layout.size, evaluator)
    by_branch = usable(record.branches) + evaluator.branch_log_weights
    log_likelihoods = logsumexp(by_branch)

    moments = run.drawn.moments if run.drawn else Moments.empty(1, unknowns.layout.size)
    if not keeper.reduces:
        for fields, modes in zip(record.fields, record.mode, strict=True):
            moments = moments.add(fields, modes)
    mean, std = moments.mean_and_std()
    labels, mixing = record.mode, None
    if frozen and run.drawn and length:
        labels, mixing = labels_and_mixing(frozen, run.drawn, evaluator, plan)
    mode_means = _mode_means(record, labels, moments if keeper.reduces else None)

    shares, assessment = np.exp(by_branch - log_likelihoods[..., None]), evaluator.assessment
    data_fit = DataFit(assessment, record.outputs, shares, plan.seed)

    warnings, strain, rhat = [], None, None
    if frozen:
        warnings += [coded(code, reached=reached) for code, reached in frozen.shortfalls]
    log_evidence = error = pareto_k = probabilities = None
    if mixing and frozen:
        assert run.drawn is not None
        proposed = np.append(record.jump_log_weights, run.drawn.dropped)
        visited = log_likelihoods - record.log_ratio
        log_evidence, error, pareto_k = _evidence(
            proposed, visited, frozen, unknowns.dtype, warnings
        )
        is_traced = keeper.is_rounded or len(assessment.external) < len(assessment.sources)
        warnings += rounding.of_log_likelihoods(log_likelihoods, unknowns.dtype)
        warnings += rounding.of_fields(unknowns, mean, std, is_traced)
        if keeper.is_rounded:
            warnings += rounding.of_kept(record.fields, unknowns.dtype)
        has_converged = mixing.passes and not frozen.shortfalls
        warnings += rounding.of_coefficients(frozen.components, unknowns.dtype, has_converged)
        if mixing.rhat > mixing.allowed_rhat:
            checked = record.fields[:, :: choose_thinning(chains, length)]
            rhat = float(np.fmax(mixing.rhat, worst_rhat(keeper.layout.unflatten(checked))))
        warnings += mixing._replace(rhat=rhat or mixing.rhat).warnings()
        warnings += data_fit.warnings()
        warnings += health.of_lengths(assessment.hyperparameters, data_fit.scores)
        if data_fit.misfits:
            data = sum(own.values.size for own in data_fit.observed)
            strain = fit.strain(frozen.components.main.mean, min(data, unknowns.dimension))
        if len(evaluator.branches) > 1:
            probabilities = shares.mean(axis=(0, 1))
    warnings += health.of_failures(run.counts, run.warm_up_counts, record.branches)
    warnings += health.of_adjoint(run.counts) if evaluator.is_external else ()
    for archive in evaluator.outside.archives:
        if archive.error:
            warnings.append(coded("archive_not_written", name=archive.name, error=archive.error))
    if any(source.has_dropped_extras for source in evaluator.outside.sources):
        warnings.append(coded("extras_dropped"))
    complete, reasons = _completeness(mixing, plan, interrupted)

    return Result(
        draws=keeper.layout.unflatten(record.fields),
        hyperparameters=values_of_scores(assessment.hyperparameters, data_fit.scores),
        extras=name_extras(assessment, assessment.flat_extras(record.outputs), data_fit.branches),
        sample_stats={
            "log_likelihood": log_likelihoods,
            "onsager_machlup": 0.5 * record.squared_norm - log_likelihoods,
            "accepted": record.accepted,
            "mode": labels,
        },
        history=_history(run, record.accepted),
        modes=modes_of(labels, map(unknowns.layout.unflatten, mode_means)),
        branch_probabilities=probabilities,
        acceptance_rate=run.drawn.accepted / max(run.drawn.tried, 1) if run.drawn else 0.0,
        approximation_error=None,
        _check=None,
        _errors={},
        _weight_errors=None,
        _why_no_emulator="",
        log_evidence=log_evidence,
        log_evidence_error=error,
        pareto_k=pareto_k,
        num_evaluations=run.counts.total,
        num_derivatives=run.counts.derivatives,
        _why_no_derivatives=run.counts.why_no_derivatives,
        num_failed=run.counts.failed,
        thinning=frozen.thinning if frozen else 1,
        complete=complete,
        warnings=reasons + warnings,
        method=method,
        proposal=frozen and portable(frozen.components, unknowns, run.batch, frozen.searched),
        _smallest_basin=frozen.smallest_basin if frozen else 1.0,
        _mean=unknowns.layout.unflatten(mean),
        _std=unknowns.layout.unflatten(std),
        _meshes=unknowns.meshes,
        _spectrum=unknowns.relative_eigenvalues[:_SPECTRUM_KEPT].copy(),
        _observed=data_fit.observed,
        _replicas=data_fit.replicas,
        _misfits=data_fit.misfits,
        _strain=strain,
        _rhat=rhat,
        _covariance_error=max(prior._error for prior in unknowns.priors),
        _is_reduced=keeper.reduces,
    )


def _mode_means(
    record: Record, labels: np.ndarray, moments: Moments | None
) -> Iterator[np.ndarray]:
    """If the fields were not kept, from the `moments` of the components that a mode is made of."""
    for label in range(labels.max(initial=-1) + 1):
        if moments is None:
            yield record.fields.mean(axis=(0, 1), dtype=float, where=(labels == label)[..., None])
        else:
            owners, counts = np.unique(record.mode[labels == label], return_counts=True)
            yield np.average(list(map(moments.mode_mean, owners)), axis=0, weights=counts)


def _completeness(
    mixing: Mixing | None, plan: Plan, interrupted: bool
) -> tuple[bool, list[CodedWarning]]:
    """Whether the run reached its goal, and any warning that it did not."""
    drawn = mixing.draws if mixing else 0
    figures: dict[str, Any] = {"drawn": drawn, "wanted": plan.draws, "budget": plan.budget}
    if plan.target_ess:
        if mixing and mixing.bulk_ess >= plan.target_ess:
            return True, []
        # The draws that the target would take, at the present rate.
        figures["wanted"] = round(drawn / mixing.adequacy) if mixing else plan.draws
    elif drawn >= plan.draws:
        return True, []
    if interrupted:
        return False, [coded("interrupted", progress=f"{drawn:,} of {figures['wanted']:,} draws")]
    is_enough = plan.may_stop_short and mixing and mixing.passes
    if plan.fills_memory(drawn) and not is_enough:
        return False, [coded("memory_ended", **figures)]
    return False, [] if is_enough or np.isinf(plan.budget) else [coded("budget_ended", **figures)]


def _no_draws(chains: int, points: int, evaluator: Evaluator) -> Record:
    def empty(*shape: int, dtype: Any = evaluator.unknowns.dtype) -> np.ndarray:
        return np.zeros((chains, 0, *shape), dtype)

    return Record(
        empty(points),
        empty(len(evaluator.branches)),
        empty(),
        empty(),
        empty(dtype=int),
        empty(dtype=bool),
        empty(),
        empty(),
        empty(0),
        empty(evaluator.assessment.output_size),
    )


def _evidence(
    proposed: np.ndarray,
    visited: np.ndarray,
    frozen: Frozen,
    dtype: np.dtype,
    warnings: list[CodedWarning],
) -> tuple[float | None, float | None, float | None]:
    """The log evidence, its error and Pareto k, from the log weights of proposals and of draws.

    Adds any warnings about them.
    """
    proposed = proposed[~np.isnan(proposed)]
    if len(proposed) < 2 or not np.isfinite(proposed).any():
        return None, None, None
    if frozen.steps:
        pareto_k = None
        estimate, error = evidence.by_bridge(proposed, visited)
    else:
        pareto_k = convergence.pareto_k(proposed)
        estimate, error = evidence.by_importance(proposed, pareto_k)
        warnings += health.of_weights(proposed, pareto_k, frozen.thinning)
    warnings += health.of_evidence(error)
    rounding = np.finfo(dtype).eps * (1 + abs(estimate))
    return estimate, float(np.hypot(error, rounding)), pareto_k


def _history(run: Run, accepted: np.ndarray) -> dict[str, np.ndarray]:
    stretches = (
        np.array_split(accepted, min(_STRETCHES, accepted.shape[1]), axis=1)
        if accepted.size
        else []
    )
    spent = np.linspace(run.warm_up_counts.evaluations, run.counts.evaluations, len(stretches) + 1)[
        1:
    ]
    lines = [
        ("sampling", 1.0, part.mean(), count)
        for part, count in zip(stretches, spent.round(), strict=True)
    ]
    history = np.concatenate(
        [run.history[~np.isnan(run.history["acceptance"])], np.array(lines, run.history.dtype)]
    )
    return {name: history[name].copy() for name in history.dtype.names or ()}

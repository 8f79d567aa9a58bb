"""Collect the exact draws of a run, finished or not, and judge them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.weights import logsumexp, usable
from .._diagnostics import convergence, evidence, fit, health, rounding
from .._diagnostics.catalogue import CodedWarning, coded
from .._diagnostics.mixing_check import Mixing, choose_thinning
from .._mixture.proposal import portable
from .._moves.particles import Record
from .._results.summary import worst_rhat
from .._solves.evaluator import Evaluator
from .._warmup.outcome import Frozen
from .._warmup.plan import DEFAULT_CHAINS, Plan
from .data_fit import DataFit
from .draw_set import DrawSet, ExactFigures
from .review import labels_and_mixing
from .running_moments import Moments
from .state import Run
from .store import Keeper


def collect_exact_draws(
    run: Run, evaluator: Evaluator, plan: Plan, keeper: Keeper, interrupted: bool
) -> DrawSet:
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

    is_complete, warnings = _completeness(mixing, plan, interrupted)
    log_evidence = error = None
    figures = ExactFigures()
    if frozen:
        warnings += [coded(code, reached=reached) for code, reached in frozen.shortfalls]
        figures = figures._replace(smallest_basin=frozen.smallest_basin)
    if mixing and frozen and run.drawn:
        proposed = np.append(record.jump_log_weights, run.drawn.dropped)
        visited = log_likelihoods - record.log_ratio
        log_evidence, error, pareto_k = _estimate_evidence(
            proposed, visited, frozen, unknowns.dtype, warnings
        )
        warnings += rounding.of_log_likelihoods(log_likelihoods, unknowns.dtype)
        has_converged = mixing.passes and not frozen.shortfalls
        warnings += rounding.of_coefficients(frozen.components, unknowns.dtype, has_converged)
        rhat = strain = None
        if mixing.rhat > mixing.allowed_rhat:
            checked = record.fields[:, :: choose_thinning(chains, length)]
            rhat = float(np.fmax(mixing.rhat, worst_rhat(keeper.layout.unflatten(checked))))
        warnings += mixing._replace(rhat=rhat or mixing.rhat).warnings()
        if data_fit.misfits:
            data = sum(observed.values.size for observed in data_fit.observed)
            strain = fit.strain(frozen.components.main.mean, min(data, unknowns.dimension))
        figures = figures._replace(pareto_k=pareto_k, strain=strain, rhat=rhat)
    return DrawSet(
        fields=record.fields,
        extras=assessment.flat_extras(record.outputs),
        log_likelihoods=log_likelihoods,
        squared_norms=record.squared_norm,
        accepted=record.accepted,
        labels=labels,
        shares=shares,
        mean=mean,
        std=std,
        mode_means=mode_means,
        data_fit=data_fit,
        misfits=data_fit.misfits,
        excused=0.0,
        log_evidence=log_evidence,
        log_evidence_error=error,
        proposal=frozen and portable(frozen.components, unknowns, run.batch, frozen.searched),
        acceptance_rate=run.drawn.accepted / max(run.drawn.tried, 1) if run.drawn else 0.0,
        thinning=frozen.thinning if frozen else 1,
        is_complete=is_complete,
        warnings=warnings,
        exact=figures,
    )


def _mode_means(
    record: Record, labels: np.ndarray, moments: Moments | None
) -> Iterator[np.ndarray]:
    """Yield each mode's mean field.

    If the fields were not kept, it comes from the `moments` of the mode's components.
    """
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


def _estimate_evidence(
    proposed: np.ndarray,
    visited: np.ndarray,
    frozen: Frozen,
    dtype: np.dtype,
    warnings: list[CodedWarning],
) -> tuple[float | None, float | None, float | None]:
    """Return the log evidence, its error and Pareto k, from the weights of proposals and draws.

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

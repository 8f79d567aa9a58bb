"""Turn a run, finished or not, into a `Result`."""

from typing import Any

import numpy as np

from .._base.weights import logsumexp, usable
from .._diagnostics import convergence, evidence, health
from .._diagnostics.catalogue import CodedWarning, coded
from .._evaluation.evaluator import Evaluator
from .._likelihoods.branches import Branch
from .._mixture.proposal import portable
from .._moves.particles import Record
from .._results.result import Mode, Result
from .._warmup.outcome import Frozen
from .._warmup.plan import DEFAULT_CHAINS, Plan
from .running_moments import Moments
from .state import Run
from .store import Keeper, Store

# The history gives the acceptance of this many stretches of the kept draws.
_STRETCHES = 40
_SPECTRUM_KEPT = 2048


def assemble(
    run: Run,
    evaluator: Evaluator,
    plan: Plan,
    keeper: Keeper,
    store: Store,
    method: str,
    interrupted: bool,
) -> Result:
    unknowns = evaluator.unknowns
    frozen = run.stage if isinstance(run.stage, Frozen) else None
    chains = len(frozen.start.branches) if frozen else plan.chains or DEFAULT_CHAINS
    length = run.drawn.length if run.drawn else 0
    record = store.first(length) or _no_draws(
        chains, keeper.layout.size, len(evaluator.branches), unknowns.dtype
    )
    by_branch = usable(record.branches) + evaluator.branch_log_weights
    log_likelihoods = logsumexp(by_branch)

    moments = run.drawn.moments if run.drawn else Moments.empty(1, unknowns.layout.size)
    if not keeper.reduces:
        for fields, modes in zip(record.fields, record.mode, strict=True):
            moments = moments.add(fields, modes)
    mean, std = moments.mean_and_std()
    heaviest_first = np.argsort(-moments.counts, kind="stable")
    visited_modes = heaviest_first[: np.count_nonzero(moments.counts)]

    complete = chains * length >= plan.draws
    warnings = []
    if not complete:
        cause = "interrupted" if interrupted else "budget_ended"
        warnings.append(coded(cause, drawn=chains * length, wanted=plan.draws, budget=plan.budget))
    if frozen:
        warnings += [coded(code, reached=reached) for code, reached in frozen.shortfalls]
    log_evidence = error = pareto_k = probabilities = None
    if length and frozen:
        log_evidence, error, pareto_k = _evidence(record, log_likelihoods, frozen, warnings)
        warnings += health.of_precision(log_likelihoods, unknowns.dtype)
        warnings += health.of_mixing(record.fields, log_likelihoods, record.accepted)
        if len(evaluator.branches) > 1:
            probabilities = np.exp(by_branch - log_likelihoods[..., None]).mean(axis=(0, 1))
    warnings += health.of_failures(run.counts, run.warm_up_counts, length)

    return Result(
        draws=keeper.layout.unflatten(record.fields),
        sample_stats={
            "log_likelihood": log_likelihoods,
            "onsager_machlup": 0.5 * record.squared_norm - log_likelihoods,
            "accepted": record.accepted,
            "mode": np.argsort(heaviest_first)[record.mode],
        },
        history=_history(run, record.accepted),
        modes=tuple(
            Mode(
                float(moments.counts[mode] / moments.counts.sum()),
                unknowns.layout.unflatten(moments.mode_mean(mode)),
            )
            for mode in visited_modes
        ),
        branch_probabilities=probabilities,
        acceptance_rate=run.drawn.accepted / max(run.drawn.tried, 1) if run.drawn else 0.0,
        log_evidence=log_evidence,
        log_evidence_error=error,
        pareto_k=pareto_k,
        num_evaluations=run.counts.evaluations,
        num_derivatives=run.counts.derivatives,
        _why_no_derivatives=run.counts.why_no_derivatives,
        num_failed=run.counts.failed,
        thinning=frozen.thinning if frozen else 1,
        complete=complete,
        warnings=warnings,
        method=method,
        proposal=portable(frozen.components, unknowns, plan.batch) if frozen else None,
        _mean=unknowns.layout.unflatten(mean),
        _std=unknowns.layout.unflatten(std),
        _points=tuple(unknowns.points),
        _spectrum=unknowns.relative_eigenvalues[:_SPECTRUM_KEPT].copy(),
        _observed=_observed(evaluator.branches),
        _is_reduced=keeper.reduces,
        _likelihood=evaluator.likelihood,
    )


def _no_draws(chains: int, points: int, branches: int, precision: np.dtype) -> Record:
    def empty(*shape: int, dtype: Any = precision) -> np.ndarray:
        return np.zeros((chains, 0, *shape), dtype)

    return Record(
        empty(points),
        empty(branches),
        empty(),
        empty(),
        empty(dtype=int),
        empty(dtype=bool),
        empty(),
        empty(),
    )


def _evidence(
    record: Record, log_likelihoods: np.ndarray, frozen: Frozen, warnings: list[CodedWarning]
) -> tuple[float | None, float | None, float | None]:
    """The log evidence, its error and Pareto k. Adds any warnings about them."""
    proposed = record.jump_log_likelihood.astype(float) - record.jump_log_ratio
    proposed = proposed[~np.isnan(proposed)]
    if len(proposed) < 2 or not np.isfinite(proposed).any():
        return None, None, None
    if frozen.steps:
        (estimate, error), pareto_k = (
            evidence.by_bridge(proposed, log_likelihoods - record.log_ratio),
            None,
        )
    else:
        (estimate, error), pareto_k = (
            evidence.by_importance(proposed),
            convergence.pareto_k(proposed),
        )
        warnings += health.of_weights(proposed, pareto_k)
    warnings += health.of_evidence(error)
    rounding = np.finfo(record.log_ratio.dtype).eps * (1 + abs(estimate))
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


def _observed(branches: list[Branch]) -> tuple[np.ndarray, ...]:
    """Each distinct data set among the Gaussian branches."""
    distinct: list[np.ndarray] = []
    for _, misfit, _ in branches:
        if misfit is not None:
            data = np.where(misfit.observed.reshape(misfit.data.shape), misfit.data, np.nan)
            if not any(np.array_equal(data, other, equal_nan=True) for other in distinct):
                distinct.append(data)
    return tuple(distinct)

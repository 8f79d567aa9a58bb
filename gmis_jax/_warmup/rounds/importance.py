"""A round of adaptive importance sampling: independence proposals, and a fit to their weights.

The pool is weighted against all its proposals at once (Cornuet et al., 2012).
"""

import math

import jax
import numpy as np

from ..._base.batching import joined
from ..._base.random import key_words
from ..._base.weights import (
    effective_size,
    expected_acceptance,
    logsumexp,
    normalised,
    resample,
    tempered,
)
from ..._mixture.subspace import lifted, project
from .. import policy
from ..branch_state import ROUND, BranchState
from ..context import Context
from ..mixture_fit import WIDE_SHARE, Fit, terms_at
from ..peaks.batched_optimiser import ROUGH_ITERATIONS, STARTS
from ..reports import Drew, InProgress, OutOfSolves, Refitted
from ..solve_store import Draws, log_likelihoods, pool_size, solves_of
from . import scale_mixture
from .mixing import CHAINS
from .refit import grown_basis, refit
from .target import Rows, Target, Targets

_LARGEST_ROUND = 4096
# The effective draws that a fit needs for each mode.
_SIZE_EACH_MODE = 150
# Those that it needs for each informed direction.
_SIZE_EACH = 20
# The same with a regression, which finds the directions and leaves the moments only to correct
# them.
_SIZE_EACH_REGRESSED = 5
# Those that it needs at most.
_LARGEST_SIZE = 1200
# The share of a small budget that those draws may take.
_SIZE_OF_BUDGET = 0.025
# A round aims at this many times the draws that its fit needs, so that the temperature can rise as
# well.
_SURPLUS = 2.5
# With under this share of them, the last rise went too far.
_SHORTAGE = 0.25
# The share of the pool's effective size that one rise in temperature keeps.
_KEPT_BY_RISE = 0.25
# The effective share of the draws below which a fit has tails to learn.
_HEAVY_TAILED = 0.5
# The choices for the weight of the wide copies in the frozen kernel.
_WIDE_SHARES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3)


def draw(
    state: BranchState, context: Context
) -> tuple[BranchState, Drew | InProgress | OutOfSolves]:
    """Draw a round, or for a black box one batch of it."""
    pending = state.solves.pending
    missing = round(
        (state.round_size - sum(len(draws.points) for draws in pending)) / context.batch
    )
    missing = context.budget.times(max(missing, not pending), context.batch)
    if missing > 0:
        batches = 1 if context.evaluator.is_external else missing
        state = _with_draws(state, context, batches)
        if batches < missing:
            return state, InProgress()
    if not state.solves.pending:
        return state, OutOfSolves(state.fit.temperature)
    state, fit = state._replace(solves=state.solves.with_round_ended()), state.fit
    _, _, current, fresh = _weighed_pool(state)
    acceptance, has_peaks = float(expected_acceptance(fresh)), bool(state.peaks)
    return state, Drew(
        fit.temperature, acceptance, current.size, fit.informed, fit.has_modes, has_peaks
    )


def refit_to_pool(
    state: BranchState, context: Context, polish_only: bool = False
) -> tuple[BranchState, Refitted]:
    """Raise the temperature as far as the weights allow, and fit the mixture there.

    With `polish_only`, the components are corrected but not estimated afresh.
    """
    drew = state.reports[-1]
    assert isinstance(drew, Drew)
    link, budget = context.link, context.budget
    is_poor = policy.is_poor(drew, context.options)
    rows, targets, current, fresh = _weighed_pool(state)
    if rows.residuals is not None and not context.options.regression:
        rows = rows._replace(residuals=None)
    needed = _size_needed(state, rows, budget.total)
    if current.size < _SHORTAGE * needed and drew.temperature > state.fallback.temperature:
        # The last rise went too far, so go back towards the last good round.
        current = targets.at(state.fallback.temperature)
    # More draws can make up a sample that is too small, but not once the pool is full.
    is_full = len(rows.values) > pool_size(len(state.fit.basis)) - _LARGEST_ROUND
    most = current.size * (1 - is_full * _KEPT_BY_RISE)
    target = targets.furthest(
        current.temperature, min(max(needed, _KEPT_BY_RISE * current.size), most)
    )

    if link and rows.residuals is not None:
        rows = rows._replace(residuals=link.residuals(rows.residuals, target.weights))
    is_first = len(fresh) == len(rows.values)
    may_grow = state.fit.is_in_subspace and not state.traits.is_differentiable
    if may_grow and (rows.residuals is None or is_first or drew.temperature == 1 or is_poor):
        leading = joined([draws.solves.leading for draws in state.solves.pool])
        state = state.in_basis(
            grown_basis(state.fit.basis, leading, rows.residuals, target.weights)
        )
        rows = rows._replace(points=np.concatenate([draws.points for draws in state.solves.pool]))

    # Any other noise than known normal noise is quadratic only near the present target.
    may_skip_ahead = link is None or link.is_least_squares
    key = key_words(context.key, 0, 0)
    fit, ahead = refit(
        state.fit, rows, target, key, polish_only=polish_only, may_skip_ahead=may_skip_ahead
    )
    if not may_skip_ahead:
        fit, ahead = scale_mixture.best([fit, ahead] if ahead else [fit], rows, target), None
    wide_share, efficiency = fit.wide_share, 1.0
    if target.temperature == 1:
        wide_share, efficiency = _best_wide_share(fit, rows, target)
    if ahead and not is_poor and budget.affords(context.batch):
        fit = ahead

    wanted = (_SURPLUS * needed - target.size) / max(effective_size(fresh) / len(fresh), 0.1)
    wanted = 2 * len(fresh) if drew.temperature == 1 else wanted
    state = state._replace(
        fit=fit._replace(log_evidence=rows.log_evidence, wide_share=wide_share),
        fallback=state.fallback if is_poor else state.fit,
        round_size=int(min(np.clip(wanted, ROUND, _LARGEST_ROUND), budget.left / 4)),
    )
    return state, Refitted(
        drew,
        float(target.temperature),
        fit.informed,
        state.round_size,
        has_heavy_weights=bool(efficiency < _HEAVY_TAILED and not is_full),
        optimising_cost=_optimising_cost(state, rows),
    )


def keep_fit(state: BranchState, context: Context) -> tuple[BranchState, Refitted]:
    """Take only the evidence and the wide copies' weight from the pool, which compiles no fit."""
    fit, drew = state.fit, state.reports[-1]
    assert isinstance(drew, Drew)
    rows, _, target, _ = _weighed_pool(state)
    wide_share, _ = _best_wide_share(fit, rows, target)
    state = state._replace(
        fit=fit._replace(log_evidence=rows.log_evidence, wide_share=wide_share), fallback=fit
    )
    return state, Refitted(drew, fit.temperature, fit.informed, state.round_size)


def _with_draws(state: BranchState, context: Context, batches: int) -> BranchState:
    """Solve `batches` of the fit's draws, and add them to the pending round."""
    fit = state.fit
    # A scale mixture has wide copies of its own.
    wide_share = WIDE_SHARE / (4 if len(fit.scales) else 1)
    proposal = fit.components.guarded(*context.options.defensive_shares(wide_share), fit.scales)
    basis, parts = jax.device_put(fit.basis), []
    for coefficients, solved in context.draw(lifted(proposal, fit.basis), context.key, batches):
        parts.append((solves_of(coefficients, solved), project(basis, coefficients)))
    parts, last = jax.device_get((parts, solved.at(coefficients)))
    values = log_likelihoods(last.branches[:, state.branch])
    weights = normalised(values - logsumexp(terms_at(proposal, parts[-1][1])))
    if weights.any():
        chosen = resample(weights, min(context.batch, CHAINS), context.generator())
        state = state._replace(typical=last.take(chosen))
    solves, points = joined(parts)
    pending = (*state.solves.pending, Draws(solves, points, proposal))
    return state._replace(solves=state.solves._replace(pending=pending))


def _weighed_pool(state: BranchState) -> tuple[Rows, Targets, Target, np.ndarray]:
    """The pool, weighted against all its proposals at once, and its targets: all, and the fit's.

    Last come the weights that the latest round has against its own proposal alone.
    """
    pool, densities, fit = state.solves.pool, state.solves.densities, state.fit
    solves, points = joined([draws[:2] for draws in pool])
    sizes = [len(draws.points) for draws in pool]
    values = log_likelihoods(solves.branches[:, state.branch])
    log_density, residuals = logsumexp(densities + np.log(sizes)), solves.residuals[state.branch]
    rows = Rows(points, values, log_density, np.ones(len(values)), residuals)
    targets = Targets(rows, fit.components)
    current = targets.at(fit.temperature)
    log_weights = tempered(values, fit.temperature) + np.log(current.bias) - densities[:, -1]
    return rows, targets, current, normalised(log_weights[-sizes[-1] :])


def _size_needed(state: BranchState, rows: Rows, budget: float) -> float:
    """The effective sample that a fit like the last one needs."""
    fitted = state.fit.components
    each = _SIZE_EACH if rows.residuals is None else _SIZE_EACH_REGRESSED
    informed = sum(gaussian.informed for gaussian in fitted.gaussians)
    size = _SIZE_EACH_MODE * (fitted.modes.max() + 1) + each * informed
    return min(size, _LARGEST_SIZE, _SIZE_OF_BUDGET * budget)


def _best_wide_share(fit: Fit, rows: Rows, target: Target) -> tuple[float, float]:
    """Choose the wide copies' weight that the pool expects to give the most effective draws.

    Also returns the effective share of the draws.
    """
    fitted = fit.components.scale_mixture(fit.scales)
    count, shares = len(fitted.weights), np.array(_WIDE_SHARES)[:, None]
    terms = terms_at(fitted.guarded(0.5, 0), rows.points) - rows.log_density[:, None]
    narrow, wide = (normalised(logsumexp(part)) for part in np.split(terms, [count], axis=1))
    expected = 1 / (1 / ((1 - shares) * narrow + shares * wide + 1e-200) @ target.weights**2)
    # Rare heavy weights are under-represented, so the next larger share is taken.
    best = min(int(expected.argmax()) + 1, len(shares) - 1)
    return _WIDE_SHARES[best], float(expected[best])


def _optimising_cost(state: BranchState, rows: Rows) -> float:
    """Return the solves that optimising by finite differences would take.

    It is infinite in a subspace, where they are no option, and beside a regression, where they are
    no help.
    """
    size = len(state.fit.basis)
    if state.fit.is_in_subspace or rows.residuals is not None:
        return math.inf
    return (size + 1) * (2 * size + STARTS * ROUGH_ITERATIONS)

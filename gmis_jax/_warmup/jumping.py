"""Jump: temper and refine the mixture by adaptive importance sampling.

It ends when a further round at temperature 1 would cost more than it saves. If too few jumps
would be accepted, the chains walk instead.
"""

import math

import jax
import numpy as np

from .._base.batching import joined
from .._base.random import key_words
from .._base.weights import (
    effective_size,
    expected_acceptance,
    logsumexp,
    normalised,
    resample,
    tempered,
)
from .._evaluation.evaluator import Evaluator
from .._likelihoods.link import Link
from .._mixture.components import Components
from .._mixture.subspace import lifted, project, projected
from . import ladder, tuning
from .knowledge import Approximation, Draws, Knowledge, Rounds, coordinates
from .plan import Plan
from .refit import grown_basis, refit
from .solving import drawn, latest, pool_size, solves_of, terms_at, values_of
from .target import Rows, Target, Targets


def from_fit(state: Knowledge, components: Components, temperature: float) -> Knowledge:
    modes = components.modes
    shares = np.bincount(modes, components.weights)[modes]
    bias = np.maximum(tuning.LEAST_SHARE / (modes.max() + 1) / shares, 1)
    weights = components.weights * bias
    fit = Approximation(components._replace(weights=weights / weights.sum()), bias, temperature)
    prior = Approximation.of(Components.prior(len(state.basis)), 0.0)
    return state._replace(phase="jump", fit=fit, rounds=Rounds(prior), population=None)


def from_the_prior(state: Knowledge, explored: Draws) -> Knowledge:
    state = from_fit(state, Components.prior(len(state.basis)), 0.0)._replace(is_tempered=True)
    if state.basis.shape[1] > explored.solves.heads.shape[1]:
        return state
    return state._replace(
        rounds=state.rounds._replace(rows=0, pending=(in_subspace(explored, state.basis),))
    )


def in_subspace(draws: Draws, basis: np.ndarray) -> Draws:
    """From draws whose `proposal` is in coefficients."""
    return Draws(
        draws.solves, coordinates(basis, draws.solves.heads), projected(draws.proposal, basis)
    )


def advance(
    state: Knowledge, explored: Draws, evaluator: Evaluator, plan: Plan, block: int, limit: float
) -> tuple[Knowledge, float]:
    """Draw a round, or one batch of a black box's. Also returns the round's acceptance rate."""
    rounds, key = state.rounds, plan.warm_up_key(block)
    missing = round((rounds.rows - sum(len(part.points) for part in rounds.pending)) / plan.batch)
    missing = int(min(max(missing, not rounds.pending), (limit - evaluator.spent) / plan.batch))
    if missing > 0:
        batches = 1 if evaluator.is_external else missing
        state = _with_draws(state, evaluator, key, plan.batch, batches, plan.generator(block))
        if batches < missing:
            return state, math.nan
    if not state.rounds.pending:
        return state._replace(phase="done"), math.nan
    link, allowance = evaluator.links[state.branch], limit - evaluator.spent
    return _concluded(state, explored, link, key_words(key, 0, 0), allowance, plan)


def _with_draws(
    state: Knowledge,
    evaluator: Evaluator,
    key: np.ndarray,
    batch: int,
    batches: int,
    generator: np.random.Generator,
) -> Knowledge:
    # A ladder has wide rungs of its own.
    wide_share = tuning.WIDE_SHARE / (4 if len(state.ladder) else 1)
    proposal = state.fit.components.guarded(wide_share, tuning.PRIOR_SHARE, state.ladder)
    basis, parts = jax.device_put(state.basis), []
    for coefficients, solved in drawn(
        evaluator, lifted(proposal, state.basis), key, batch, batches
    ):
        parts.append((solves_of(coefficients, solved), project(basis, coefficients)))
    parts, last = jax.device_get((parts, solved.at(coefficients)))
    weights = normalised(
        values_of(last.branches[:, state.branch]) - logsumexp(terms_at(proposal, parts[-1][1]))
    )
    if weights.any():
        state = state._replace(
            starts=last.take(resample(weights, min(batch, tuning.CHAINS), generator))
        )
    solves, points = joined(parts)
    pending = (*state.rounds.pending, Draws(solves, points, proposal))
    return state._replace(rounds=state.rounds._replace(pending=pending))


def _concluded(
    state: Knowledge,
    explored: Draws,
    link: Link | None,
    key: np.ndarray,
    allowance: float,
    plan: Plan,
) -> tuple[Knowledge, float]:
    """Judge the round, raise the temperature, refit, and decide what comes next."""
    last, aimed, room = state.rounds, state.fit, pool_size(len(state.basis))
    solves, points = jax.tree.map(
        lambda part: part[:room], joined([part[:2] for part in last.pending])
    )
    pool = (*last.pool, Draws(solves, points, last.pending[0].proposal))
    pool = latest(pool, [len(part.points) for part in pool], room)
    state = state._replace(rounds=last._replace(pool=pool, pending=()))
    rows, own = _pooled(state)
    targets = Targets(rows, aimed.components)
    current, needed = targets.at(aimed.temperature), _size_needed(state, rows, plan.budget)
    fresh = normalised(
        (tempered(rows.values, aimed.temperature) + np.log(current.bias))[-len(own) :] - own
    )
    acceptance, efficiency = expected_acceptance(fresh), effective_size(fresh) / len(own)
    is_poor, at_end = acceptance < tuning.POOR and aimed.temperature > 0, aimed.temperature == 1
    # In many directions, a few thousand weights can add little to what the curvature gave.
    # A kernel's hyperparameter bends every direction, so that counts as many.
    is_large = aimed.components.main.informed > tuning.MANY or state.is_hierarchical
    is_laplace = bool(state.peaks) and is_large and at_end
    # And there no draw reaches a bent tail, so only a fit that is all but perfect will do.
    is_usable = acceptance > (tuning.GAUSSIAN if is_laplace else tuning.USABLE)
    if not (state.is_tempered or last.final):
        if is_laplace and not is_usable:
            # Unless jumps link them, peaks along one ridge would part the chains for no reason.
            single = Approximation.of(Components.of(aimed.unbiased.main), 1.0)
            fit = aimed if acceptance > tuning.LINKED else single
            return state._replace(phase="walk", fit=fit, rounds=Rounds(fit)), acceptance
        if state.peaks and not is_laplace and acceptance < tuning.NEARLY_GAUSSIAN:
            if aimed.components.modes.any() and acceptance > tuning.LINKED:
                return _reheated(state), acceptance
            return from_the_prior(state, explored), acceptance
        if state.is_differentiable and not state.peaks and acceptance < tuning.NEARLY_GAUSSIAN:
            # The curvature is a surer start than an earlier run's proposal that fits so ill.
            return state._replace(phase="optimise"), acceptance
    if not state.is_tempered and not state.peaks and is_poor and last.final:
        # An earlier run's proposal still fails after a refit.
        return from_the_prior(state, explored), acceptance
    if not current.size:
        return state._replace(phase="walk"), acceptance
    if current.size < tuning.SHORTAGE * needed and aimed.temperature > last.reliable.temperature:
        # The rise went too far, so go back towards the last good round.
        current = targets.at(last.reliable.temperature)
    # More draws can make up a sample that is too small, but not once the pool is full.
    is_full = len(rows.values) > room - tuning.LARGEST_ROUND
    most = current.size * (1 - is_full * tuning.KEPT_BY_RISE)
    lowest = min(max(needed, tuning.KEPT_BY_RISE * current.size), most)
    target = targets.furthest(current.temperature, lowest)

    if link and rows.residuals is not None:
        rows = rows._replace(residuals=link.residuals(rows.residuals, target.weights))
    is_partial = len(state.basis) < state.basis.shape[1] and not state.is_differentiable
    if is_partial and (rows.residuals is None or not last.pool or at_end or is_poor):
        heads = joined([part.solves.heads for part in state.rounds.pool])
        state = state.in_basis(grown_basis(state.basis, heads, rows.residuals, target.weights))
        rows = rows._replace(points=np.concatenate([part.points for part in state.rounds.pool]))
    is_close = is_laplace or (acceptance > tuning.EXCELLENT and not state.is_tempered)
    # Any other law is quadratic only near the present target.
    may_leap = link is None or link.is_least_squares
    fit, leap = refit(state.fit, rows, target, key, polish_only=is_close, may_leap=may_leap)
    if not may_leap:
        fit, rungs = ladder.best([fit, leap] if leap else [fit], state.ladder, rows, target)
        state, leap = state._replace(rungs=rungs if len(rungs) else state.rungs), None
    wanted = (
        2 * len(own) if at_end else (tuning.SURPLUS * needed - target.size) / max(efficiency, 0.1)
    )
    rounds = state.rounds._replace(
        reliable=state.rounds.reliable if is_poor else state.fit,
        rows=int(min(np.clip(wanted, tuning.ROUND, tuning.LARGEST_ROUND), allowance / 4)),
        acceptance=acceptance,
        is_usable=is_usable and at_end,
        poor=last.poor + (acceptance < tuning.CLEAR_GAIN * last.acceptance) if is_poor else 0,
        final=last.final + at_end,
    )
    state = state._replace(
        fit=leap if leap and not is_poor and allowance >= plan.batch else fit,
        rounds=rounds,
        log_evidence=float(logsumexp(rows.values - rows.log_density)),
    )
    if rounds.poor >= tuning.PATIENCE:
        return _without_jumps(state, rows, allowance), acceptance
    if target.temperature < 1:
        return state, acceptance
    wide_share, expected = _best_wide_share(fit.components.laddered(state.ladder), rows, target)
    state = state._replace(wide_share=wide_share)
    has_tails = expected < tuning.HEAVY_TAILED and not (is_laplace or is_full)
    if at_end and _has_settled(last, rounds, has_tails):
        if is_usable:
            return state._replace(phase="search"), acceptance
        return _without_jumps(state, rows, allowance), acceptance
    return state, acceptance


def _reheated(state: Knowledge) -> Knowledge:
    fit = state.fit.unbiased
    gaussians = tuple(own.widened(1 / tuning.REHEATED) for own in fit.gaussians)
    state = from_fit(state, fit._replace(gaussians=gaussians), tuning.REHEATED)
    return state._replace(is_tempered=True, rounds=Rounds(state.fit, 2 * tuning.ROUND))


def _without_jumps(state: Knowledge, rows: Rows, allowance: float) -> Knowledge:
    """Without residuals a walk learns from moments alone. In more than a few directions, climbing
    by differences costs less."""
    size, fit = len(state.basis), state.fit
    cost = (size + 1) * (2 * size + tuning.LANES * tuning.ROUGH_CLIMB)
    can_climb = not state.has_climbed and size == state.basis.shape[1] and 2 * cost < allowance
    is_few = fit.temperature == 1 and fit.components.main.informed <= tuning.FEW
    should_climb = can_climb and rows.residuals is None and not is_few
    return state._replace(phase="optimise" if should_climb else "walk")


def _pooled(state: Knowledge) -> tuple[Rows, np.ndarray]:
    """The pool, weighted against all its proposals at once; and the last round's own density."""
    pool = state.rounds.pool
    solves, points = joined([part[:2] for part in pool])
    densities = np.stack([logsumexp(terms_at(part.proposal, points)) for part in pool], axis=1)
    sizes = [len(part.points) for part in pool]
    values, residuals = values_of(solves.branches[:, state.branch]), solves.residuals[state.branch]
    rows = Rows(
        points, values, logsumexp(densities + np.log(sizes)), np.ones(len(values)), residuals
    )
    return rows, densities[-sizes[-1] :, -1]


def _size_needed(state: Knowledge, rows: Rows, budget: float) -> float:
    """The effective sample that a fit like the last one needs."""
    fitted = state.fit.components
    each = tuning.SIZE_EACH if rows.residuals is None else tuning.SIZE_EACH_REGRESSED
    size = tuning.BASE_SIZE * (fitted.modes.max() + 1) + each * sum(
        g.informed for g in fitted.gaussians
    )
    return min(size, tuning.LARGEST_SIZE, tuning.FIT_OF_BUDGET * budget)


def _best_wide_share(fitted: Components, rows: Rows, target: Target) -> tuple[float, float]:
    """The one that the pool expects to give the most effective draws, and their share."""
    count, shares = len(fitted.weights), np.array(tuning.WIDE_SHARES)[:, None]
    terms = terms_at(fitted.guarded(0.5, 0), rows.points) - rows.log_density[:, None]
    own, wide = (normalised(logsumexp(part)) for part in np.split(terms, [count], axis=1))
    expected = 1 / (1 / ((1 - shares) * own + shares * wide + 1e-200) @ target.weights**2)
    # Rare heavy weights are under-represented, so the next larger share is taken.
    best = min(int(expected.argmax()) + 1, len(shares) - 1)
    return tuning.WIDE_SHARES[best], float(expected[best])


def _has_settled(last: Rounds, now: Rounds, has_tails: bool) -> bool:
    if now.acceptance > tuning.EXCELLENT or now.final >= tuning.FINAL_ROUNDS:
        return True
    gain = now.acceptance / max(last.acceptance, 1e-9) - 1
    return last.final > 1 and not has_tails and gain < now.rows / tuning.ORDINARY_RUN

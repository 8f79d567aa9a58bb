"""Freeze: join what was learned of each branch into the kernel that draws are kept from."""

import math

import jax
import numpy as np

from .._base.batching import padded
from .._base.random import key_words
from .._base.weights import logsumexp, normalised, resample
from .._evaluation.evaluator import Evaluator
from .._mixture.components import Components, Gaussian
from .._mixture.modes import group_into_modes
from .._mixture.subspace import lifted
from .._moves.cycle import STEP_EVERY
from .._moves.transition import Steps
from . import chain_fits, move_choice, tuning, walking
from .handover import Fit
from .knowledge import Finished, Knowledge
from .outcome import Frozen, Shortfall
from .plan import DEFAULT_CHAINS, Plan
from .solving import drawn, joined, terms_at, values_of

# For a poor fit whose budget ended before local moves could be tuned: steps of every size.
_UNTUNED, _UNTUNED_MIXING_TIME = Steps(0.2, 6.0, 0.3), 20.0


def finished(state: Knowledge, evaluator: Evaluator, plan: Plan, block: int) -> Finished:
    fit, population, shortfalls = state.fit, state.population, state.shortfalls
    handed = Fit(
        state.branch,
        lifted(fit.unbiased, state.basis),
        fit.temperature,
        state.log_evidence,
        state.starts,
    )
    if fit.temperature < 1:
        shortfalls += (Shortfall("tempering_unfinished", fit.temperature),)
    elif not state.is_tempered and not (
        population.has_mixed if population else state.phase == "done"
    ):
        # Without tempering, only scouting or mixing vouches for the fit.
        shortfalls += (Shortfall("warm_up_unfinished"),)
    if population is None:
        is_good = state.rounds.is_usable
        return Finished(
            handed,
            state.wide_share,
            None if is_good else _UNTUNED,
            _UNTUNED_MIXING_TIME,
            shortfalls,
        )

    points, values, _ = population.snapshots[-1]
    weights = normalised(values - chain_fits.log_density(fit, points, values))
    chains = population.chains.take(resample(weights, len(values), plan.generator(block)))
    handed = handed._replace(chains=chains)
    if len(evaluator.branches) > 1 and evaluator.spent + plan.batch <= plan.warm_up_budget:
        evidence = _bridged(handed, evaluator, key_words(plan.warm_up_key(block), 0, 1), plan.batch)
        handed = handed._replace(log_evidence=evidence)
    moves = {move.name: move for move in population.moves}
    price = walking.gradient_price(state, evaluator)
    leader = move_choice.best(
        [move for move in population.moves if move.name != "jump"], price, True
    )
    step = move_choice.best([moves["pcn"], moves["sweep"]], price, True)
    jumps = float(np.clip(3 * moves["jump"].acceptance, 0.02, 0.6))
    steps = move_choice.steps_of(leader, population.surrogate)._replace(
        size=step.size,
        spread=tuning.STEP_SPREAD,
        sweeps=step.name == "sweep",
        jump_probability=max(jumps, 0.5) if leader.name == "gradient" else jumps,
    )
    slowest = np.quantile(leader.jumps, 0.02) * (1 - (leader is not step) / STEP_EVERY)
    wide_share = chain_fits.wide_share_for(fit)
    return Finished(
        handed,
        wide_share,
        steps,
        max(2 / max(slowest, 1e-3) - 1, population.mixing_time),
        shortfalls,
    )


def _bridged(fit: Fit, evaluator: Evaluator, key: np.ndarray, batch: int) -> float:
    """The log evidence, by a geometric bridge between draws of the fit and the chains."""
    ((coefficients, solved),) = drawn(evaluator, fit.components, key, batch)
    assert fit.chains is not None
    means = []
    for (rows, branches), sign in (
        (jax.device_get((coefficients, solved.branches)), 1),
        (fit.chains, -1),
    ):
        density = logsumexp(terms_at(fit.components, rows[:, : fit.components.head]))
        means.append(
            logsumexp(sign * (values_of(branches[:, fit.branch]) - density) / 2) - np.log(len(rows))
        )
    return float(np.maximum(means[0] - means[1], tuning.LOWEST))


def frozen(parts: tuple[Finished, ...], evaluator: Evaluator, plan: Plan, block: int) -> Frozen:
    fits = [part.fit for part in parts]
    log_odds = [evaluator.branch_log_weights[fit.branch] + fit.log_evidence for fit in fits]
    shares = normalised(np.maximum(log_odds, tuning.LOWEST))
    head = max(fit.components.head for fit in fits)
    mixtures = [
        _lengthened(part.fit.components, head).guarded(part.wide_share, tuning.PRIOR_SHARE)
        for part in parts
    ]
    components = Components.join(mixtures, np.maximum(shares, tuning.MINOR).tolist())
    is_fitted = components.modes >= 0
    components.modes[is_fitted] = group_into_modes(components.select(is_fitted).gaussians)

    local = [
        part
        for part, share in zip(parts, shares, strict=True)
        if part.steps and share > tuning.MINOR
    ]
    count = plan.chains or (_local_chains(plan) if local else DEFAULT_CHAINS)
    states = [fit.chains for fit in fits if fit.chains]
    weights = np.concatenate(
        [
            np.full(len(own.branches), share / len(own.branches))
            for own, share in zip(states, shares, strict=True)
        ]
    )
    start = joined(states).take(resample(weights, count, plan.generator(block)))
    shortfalls = tuple({own.code: own for part in parts for own in part.shortfalls}.values())
    if not local:
        return Frozen(components, start, shortfalls=shortfalls)
    slowest = max(local, key=lambda part: part.mixing_time)
    steps = slowest.steps
    assert steps is not None
    cost = 1 + (steps.leaps * evaluator.gradient_cost if steps.uses_gradient else 0)
    affordable = (plan.budget - evaluator.spent) / (plan.draws + count) / cost
    # Draws are worth making independent as long as they cost less than warm-up did.
    wanted = np.clip(
        evaluator.spent / plan.draws / cost, *slowest.mixing_time * np.array(tuning.THINNING)
    )
    thinning = int(max(1, min(math.ceil(wanted), affordable, tuning.MOST_THINNING)))
    return Frozen(components, start, thinning, steps, shortfalls)


def _lengthened(components: Components, head: int) -> Components:
    gaussians = (
        Gaussian(padded(g.mean, head), padded(g.directions.T, head).T, g.stds)
        for g in components.gaussians
    )
    return components._replace(gaussians=tuple(gaussians))


def _local_chains(plan: Plan) -> int:
    """Enough chains to fill a batch, and if possible a number that divides the draws."""
    most = int(np.clip(plan.draws // 100, DEFAULT_CHAINS, min(tuning.LOCAL_CHAINS, plan.batch)))
    return next((count for count in range(most, most // 2, -1) if plan.draws % count == 0), most)

"""Freeze: join what was learned of each branch into the kernel that draws are kept from."""

from collections.abc import Sequence

import numpy as np

from .._base.batching import joined, lengthened, padded
from .._base.weights import normalised, resample
from .._evaluation.evaluator import Evaluator
from .._evaluation.states import States
from .._mixture.components import Components, Gaussian
from .._mixture.modes import SEPARATION, group_into_modes
from .._mixture.subspace import lifted
from .._mixture.watched import Tails
from .._moves.cycle import STEP_EVERY
from .._moves.transition import Steps
from . import chain_fits, missing_peaks, move_choice, tuning, walking
from .handover import Fit
from .knowledge import Finished, Knowledge, Progress
from .outcome import Frozen, Shortfall
from .plan import DEFAULT_CHAINS, SHORTEST_CHAIN, Plan
from .tails import scouted

# For a poor fit whose budget ended before local moves could be tuned: steps of every size.
_UNTUNED, _UNTUNED_MIXING_TIME = Steps(0.2, 6.0, 0.3), 20.0


def finished(
    state: Knowledge, evaluator: Evaluator, plan: Plan, block: int, limit: float
) -> Finished:
    fit, population, shortfalls = state.fit, state.population, state.shortfalls
    basin = state.smallest_basin or 1.0
    is_searched = state.smallest_basin is not None and (basin < 1 or state.has_climbed)
    handed = Fit(
        state.branch,
        lifted(fit.unbiased, state.basis),
        fit.temperature,
        state.log_evidence,
        state.starts,
    )
    if fit.temperature < 1:
        shortfalls += (Shortfall("tempering_unfinished", fit.temperature),)
    elif not (state.is_tempered or (population.has_mixed if population else is_searched)):
        # Without tempering, only the search or mixing vouches for the fit.
        shortfalls += (Shortfall("warm_up_unfinished"),)
    tails, along = scouted(state, evaluator, plan.batch, limit) or (None, None)
    insurance = tuple(own for own in (missing_peaks.insurance(state), along) if own)
    if population is None:
        is_good, acceptance = state.rounds.is_usable, state.rounds.acceptance
        return Finished(
            handed,
            state.wide_share,
            state.ladder,
            None if is_good else _UNTUNED,
            _UNTUNED_MIXING_TIME,
            basin,
            shortfalls,
            insurance,
            tails,
            # The chains stand still longest where the weight is high, which costs a further factor.
            acceptance**2 * (1 if is_good else _UNTUNED.jump_probability),
        )

    points, values, _ = population.snapshots[-1]
    weights = normalised(values - chain_fits.log_density(fit, points, values))
    chains = population.chains.take(resample(weights, len(values), plan.generator(block)))
    # Chains weigh the modes poorly, and one that is seldom proposed would be seldom visited.
    hedged = (fit.unbiased.weights + fit.components.weights) / 2
    handed = handed._replace(components=handed.components._replace(weights=hedged), chains=chains)
    moves = {move.name: move for move in population.moves}
    price = walking.gradient_price(state, evaluator)
    leader = move_choice.best(
        [move for move in population.moves if move.name != "jump"], price, True
    )
    step = move_choice.best([moves["pcn"], moves["sweep"]], price, True)
    jumps = tuning.JUMP_FACTOR * moves["jump"].acceptance
    if leader.acceptance > tuning.USABLE:
        # A sound leader needs no jumps to free its chains, and may be worth far more.
        worth = move_choice.rate(moves["jump"], price) / max(move_choice.rate(leader, price), 1e-9)
        jumps = min(jumps, max(worth, tuning.FEW_JUMPS))
    jumps = float(np.clip(jumps, *tuning.JUMP_SHARES))
    # Jumps are cheap beside a gradient's paths. Between modes, they may be the only link.
    if (
        leader.name == "gradient"
        or group_into_modes(fit.components.gaussians, 2 * SEPARATION).any()
    ):
        jumps = max(jumps, 0.5)
    steps = move_choice.steps_of(leader, population.surrogate)._replace(
        size=step.size,
        spread=tuning.STEP_SPREAD,
        sweeps=step.name == "sweep",
        jump_probability=jumps,
        branch=state.branch,
    )
    # The mean square jump of a step of the whole cycle, in the slowest directions.
    paths, jump_share = 1 - 1 / STEP_EVERY, steps.jump_probability
    if steps.uses_gradient:
        # No jump takes the place of a path whose gradients are paid for.
        share, jump_share = paths, jump_share * (1 - paths)
    else:
        share = (1 if leader is step else paths) * (1 - jump_share)
    local = share * np.quantile(leader.jumps, tuning.SLOWEST)
    slowest = local + jump_share * move_choice.rate(moves["jump"], price)
    wide_share = chain_fits.wide_share_for(fit)
    return Finished(
        handed,
        wide_share,
        state.rungs[:0],
        steps,
        2 / max(slowest, 1e-3) - 1,
        basin,
        shortfalls,
        insurance,
        tails,
        slowest / 2 / (move_choice.cost(leader, price) if steps.uses_gradient else 1),
    )


def frozen(progress: Progress, evaluator: Evaluator, plan: Plan, block: int) -> Frozen:
    parts, (heads, values, _) = progress.finished, progress.explored[0]
    fits = [part.fit for part in parts]
    log_odds = [evaluator.branch_log_weights[fit.branch] + fit.log_evidence for fit in fits]
    shares = normalised(np.maximum(log_odds, tuning.LOWEST))
    head = max(fit.components.head for fit in fits)
    mixtures = [_guarded(part, head) for part in parts]
    components = Components.join(mixtures, np.maximum(shares, tuning.MINOR).tolist())
    is_fitted = components.modes >= 0
    # Draws record their nearest component, and are sorted into modes once there are enough.
    components.modes[is_fitted] = np.arange(is_fitted.sum())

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
    probes = States.bare(heads, values).take(np.arange(min(len(heads), tuning.ROUND)))
    kernel = Frozen(
        components,
        start,
        shortfalls=shortfalls,
        smallest_basin=max(part.smallest_basin for part in parts),
        probes=probes if heads.shape[1] == evaluator.unknowns.dimension else None,
        is_revisable=True,
        revisions=(tuning.MENDS + 1) * (progress.thawed is not None),
        tails=_largest_tails(parts, shares, head),
        efficiency=min(
            p.efficiency
            for p, s in zip(parts, shares, strict=True)
            if s > tuning.MINOR / len(parts)
        ),
    )
    if not local:
        return kernel
    slowest = max(local, key=lambda part: part.mixing_time)
    steps = slowest.steps
    assert steps is not None
    cost = 1 + (steps.leaps * evaluator.gradient_cost if steps.uses_gradient else 0)
    affordable = (plan.budget - evaluator.spent) / (plan.draws + count) / cost
    # Draws are worth making independent as long as they cost less than warm-up did.
    wanted = np.clip(
        evaluator.spent / plan.draws / cost, *slowest.mixing_time * np.array(tuning.THINNING)
    )
    wanted = min(wanted, tuning.MOST_THINNING)
    if 0 < affordable < np.inf:
        # Should the review double it again and again, the last doubling then ends with the budget.
        wanted = affordable / 2 ** max(round(np.log2(affordable / wanted)), 0)
        wanted = np.floor(wanted) if wanted > 2 else wanted
    thinning = int(max(1, min(round(wanted), affordable)))
    return kernel._replace(thinning=thinning, steps=steps)


def _guarded(part: Finished, head: int) -> Components:
    fit = _lengthened(part.fit.components, head)
    mixture = fit.guarded(part.wide_share, tuning.PRIOR_SHARE, part.rungs)
    if not part.insurance:
        return mixture
    count, insurance = len(part.insurance), [_lengthened(own, head) for own in part.insurance]
    shares = [1 - count * tuning.INSURED_SHARE, *[tuning.INSURED_SHARE] * count]
    return Components.join([mixture, *insurance], shares)


def _largest_tails(parts: Sequence[Finished], shares: np.ndarray, head: int) -> Tails | None:
    """Those of the likeliest branches first."""
    found = [
        own._replace(directions=lengthened(own.directions, head), moments=shares[i] * own.moments)
        for i in np.argsort(-shares)
        if (own := parts[i].tails)
    ]
    return Tails(*(part[: tuning.TAILS] for part in joined(found))) if found else None


def _lengthened(components: Components, head: int) -> Components:
    gaussians = (
        Gaussian(padded(g.mean, head), lengthened(g.directions, head), g.stds)
        for g in components.gaussians
    )
    return components._replace(gaussians=tuple(gaussians))


def _local_chains(plan: Plan) -> int:
    """Enough chains to fill a batch, and if possible a number that divides the draws."""
    most = int(np.clip(plan.draws // 100, DEFAULT_CHAINS, min(tuning.LOCAL_CHAINS, plan.batch)))
    most = max(most, min(plan.filling_chains, plan.draws // SHORTEST_CHAIN))
    return next((count for count in range(most, most // 2, -1) if plan.draws % count == 0), most)

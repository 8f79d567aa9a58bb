"""Join what was learned of each branch into the kernel that draws are kept from."""

from collections.abc import Sequence

import numpy as np

from .._base.batching import joined, lengthened, padded
from .._base.weights import normalised, resample
from .._mixture.components import Components, Gaussian
from .._mixture.subspace import lifted
from .._mixture.watched import Tails
from .._moves.cycle import STEP_EVERY
from .._moves.transition import Steps
from .._solves.states import States
from . import reports as read
from .audit import missing_peaks
from .audit.basins import basin_ruled_out
from .audit.tails import MOST_TAILS
from .branch_state import BranchState, Finished, Progress
from .context import Context
from .handover import Handover
from .mixture_fit import LOWEST, MINOR, Fit
from .outcome import Frozen, Shortfall, was_cut_short
from .plan import DEFAULT_CHAINS, SHORTEST_CHAIN, Plan
from .policy import is_usable
from .reports import Optimised, OutOfSolves, Searched
from .rounds import chain_fits, move_choice, smc
from .start import explore, resumption

# For a poor fit whose budget ended before local moves could be tuned: steps of every size.
_UNTUNED = Steps(0.2, 6.0, 0.3)
# The mixing time that is assumed where none was measured.
_UNTUNED_MIXING_TIME = 20.0
# Independence proposals are made this many times as often as they are accepted.
_INDEPENDENCE_FACTOR = 3
# Their share is at least enough for the evidence, and at most so that pCN steps still reach the
# tails.
_INDEPENDENCE_SHARES = (0.02, 0.6)
# If they are worth less than a step, they get its share times their worth, but at least this.
_LEAST_BY_WORTH = 0.1
# The quantile of the directions' progress that sets the thinning. The very least is mostly noise.
_SLOWEST = 0.02
# The steps between draws, in mixing times: at least and at most.
_THINNING = (1 / 3, 2.0)
# The steps between draws in all, at most.
_MOST_THINNING = 50
# Enough chains to fill a CPU's batch.
_LOCAL_CHAINS = 32
# The explored draws by which a later run can tell that its problem is the same.
_PROBES = 512


def finished(state: BranchState, progress: Progress, context: Context) -> Finished:
    """End one branch's warm-up, and return its part of the kernel."""
    fit, population, shortfalls = state.fit, state.population, _shortfalls(state)
    if (at_peaks := missing_peaks.defensive_components(state)) and context.options.peak_components:
        fit = fit._replace(defensive=()).defended_by(at_peaks)
        fit = fit._replace(defensive=(*fit.defensive, *state.fit.defensive))
    handover = resumption.of_branch(state)
    if not was_cut_short(shortfalls):
        handover = Handover(fits=(handover.fits[0]._replace(visited=None, residuals=None),))
    if population is None:
        mixture, chains = _guarded(fit, fit.unbiased, context), state.typical
        steps, mixing_time, efficiency = _independent_steps(state, context)
    else:
        # Chains weigh the modes poorly, and one that is seldom proposed would be seldom visited.
        hedged = fit.components._replace(
            weights=(fit.unbiased.weights + fit.components.weights) / 2
        )
        fit = fit._replace(wide_share=chain_fits.wide_share_for(fit), scale_weights=np.zeros(0))
        points, values, _ = population.snapshots[-1]
        weights = normalised(values - chain_fits.log_density(fit, points, values))
        chains = population.chains.take(resample(weights, len(values), context.generator()))
        mixture, (steps, mixing_time, efficiency) = (
            _guarded(fit, hedged, context),
            _local_steps(state, context),
        )
    return Finished(
        state.branch,
        mixture,
        fit.log_evidence,
        chains,
        steps,
        mixing_time,
        efficiency,
        _smallest_basin(state, progress),
        state.tails,
        shortfalls,
        handover,
    )


def frozen(progress: Progress, context: Context) -> Frozen:
    """Join the branches into one kernel, in proportion to their evidences."""
    evaluator, plan, parts = context.evaluator, context.plan, progress.finished
    log_odds = [evaluator.branch_log_weights[part.branch] + part.log_evidence for part in parts]
    shares = normalised(np.maximum(log_odds, LOWEST))
    size = max(part.mixture.leading for part in parts)
    mixtures = [_lengthened(part.mixture, size) for part in parts]
    components = Components.join(mixtures, np.maximum(shares, MINOR).tolist())
    is_fitted = components.modes >= 0
    # Draws record their nearest component, and are sorted into modes once there are enough.
    components.modes[is_fitted] = np.arange(is_fitted.sum())

    # A minor branch has no say in the choice of moves.
    pairs = list(zip(parts, shares, strict=True))
    local = [part for part, share in pairs if part.steps and share > MINOR]
    count = plan.chains or (_local_chains(plan) if local else DEFAULT_CHAINS)
    sizes = np.array([len(part.chains.branches) for part in parts])
    chosen = resample(np.repeat(shares / sizes, sizes), count, context.generator())
    shortfalls = tuple(
        {shortfall.code: shortfall for part in parts for shortfall in part.shortfalls}.values()
    )
    leading, values, _ = progress.explored[0]
    probes = States.bare(leading, values).take(np.arange(min(len(leading), _PROBES)))
    kernel = Frozen(
        components,
        joined([part.chains for part in parts]).take(chosen),
        shortfalls=shortfalls,
        smallest_basin=max(part.smallest_basin for part in parts),
        probes=probes if leading.shape[1] == evaluator.unknowns.dimension else None,
        is_revisable=True,
        tails=_largest_tails(parts, shares, size),
        efficiency=min(part.efficiency for part, share in pairs if share > MINOR / len(parts)),
        warm_up_budget=plan.warm_up_budget,
        unfinished=resumption.hand_over(progress) if was_cut_short(shortfalls) else Handover(),
    )
    if not local:
        return kernel
    slowest = max(local, key=lambda part: part.mixing_time)
    return kernel._replace(thinning=_thinning(slowest, count, context), steps=slowest.steps)


def _shortfalls(state: BranchState) -> tuple[Shortfall, ...]:
    reports, temperature = state.reports, state.fit.temperature
    if temperature < 1:
        return (*state.shortfalls, Shortfall("tempering_unfinished", temperature))
    # Without tempering, only mixed chains or a search vouch for the fit.
    if state.population:
        is_proven = read.have_mixed(reports)
    else:
        found = [report.smallest_basin for report in reports if isinstance(report, Searched)]
        is_searched = bool(found) and (found[-1] < 1 or read.has(reports, Optimised))
        is_proven = (is_searched or state.traits.is_searched) and not read.has(reports, OutOfSolves)
    if is_proven or read.is_tempered(reports):
        return state.shortfalls
    return (*state.shortfalls, Shortfall("warm_up_unfinished"))


def _smallest_basin(state: BranchState, progress: Progress) -> float:
    if (earlier := progress.searched) and state.fit.temperature == 1:
        # A small budget can end the exploration before all the probes have been compared.
        compared = min(len(earlier.probes), explore.count(progress))
        return max(float(earlier.smallest_basin), basin_ruled_out(compared))
    return next(
        (report.smallest_basin for report in state.reports if isinstance(report, Searched)), 1.0
    )


def _guarded(fit: Fit, fitted: Components, context: Context) -> Components:
    """Lift the `fitted` components to coefficients, and add all of the fit's defensive ones."""
    mixture = lifted(fitted, fit.basis).guarded(
        *context.options.defensive_shares(fit.wide_share), fit.scales
    )
    if not fit.defensive:
        return mixture
    size = max(components.leading for components in (mixture, *fit.defensive))
    shares = [1 - sum(components.weights.sum() for components in fit.defensive)] + [1] * len(
        fit.defensive
    )
    return Components.join(
        [_lengthened(components, size) for components in (mixture, *fit.defensive)], shares
    )


def _independent_steps(state: BranchState, context: Context) -> tuple[Steps | None, float, float]:
    """Return the steps, mixing time and efficiency of a branch that has no chains.

    There are no local steps if the last round was good enough.
    """
    rounds = read.independence_rounds(state.reports)
    # The chains stand still longest where the weight is high, which costs a further factor.
    efficiency = read.last_acceptance(state.reports) ** 2
    if rounds and is_usable(rounds[-1].drew, state.traits, context.options):
        return None, _UNTUNED_MIXING_TIME, efficiency
    return _UNTUNED, _UNTUNED_MIXING_TIME, efficiency * _UNTUNED.jump_probability


def _local_steps(state: BranchState, context: Context) -> tuple[Steps, float, float]:
    """The cycle of moves that did best in SMC, with its mixing time and its efficiency."""
    population = state.population
    assert population is not None
    price, independent = smc.gradient_price(state, context), population.move("independence")
    local = [move for move in population.moves if move is not independent]
    leader = move_choice.best(local, price, True)
    plain = [move for move in local if move.name not in move_choice.HAMILTONIAN]
    step, worth = move_choice.best(plain, price, True), move_choice.rate(independent, price)
    share = _INDEPENDENCE_FACTOR * independent.acceptance
    if leader.acceptance > context.options.usable_acceptance:
        # A sound leader needs no help to free its chains, and may be worth far more.
        share = min(share, max(worth / max(move_choice.rate(leader, price), 1e-9), _LEAST_BY_WORTH))
    share = float(np.clip(share, *_INDEPENDENCE_SHARES))
    # Independence proposals are cheap beside a gradient's trajectories, and alone link far modes.
    if leader.name == "gradient" or state.fit.has_far_modes:
        share = max(share, 0.5)
    steps = move_choice.steps_of(leader, population.surrogate)._replace(
        size=step.size,
        spread=move_choice.STEP_SPREAD,
        sweeps=step.name == "sweep",
        jump_probability=share,
        branch=state.branch,
    )
    trajectories = 1 - 1 / STEP_EVERY
    if steps.uses_gradient:
        # No proposal takes the place of a trajectory whose gradients are paid for.
        leading, share = trajectories, share * (1 - trajectories)
    else:
        leading = (1 if leader is step else trajectories) * (1 - share)
    # The mean square jump of a step of the whole cycle, in the slowest directions.
    slowest = leading * np.quantile(leader.square_jumps, _SLOWEST) + share * worth
    cost = move_choice.cost(leader, price) if steps.uses_gradient else 1
    return steps, 2 / max(slowest, 1e-3) - 1, slowest / 2 / cost


def _thinning(slowest: Finished, chains: int, context: Context) -> int:
    """Choose the number of steps between kept draws.

    Draws are worth making independent as long as they cost less than warm-up did.
    """
    steps = slowest.steps
    assert steps is not None
    budget, draws = context.budget.of_the_run(), context.plan.draws
    cost = 1 + (steps.leaps * context.evaluator.gradient_cost if steps.uses_gradient else 0)
    affordable = budget.left / (draws + chains) / cost
    wanted = np.clip(budget.spent / draws / cost, *slowest.mixing_time * np.array(_THINNING))
    wanted = min(wanted, _MOST_THINNING)
    if 0 < affordable < np.inf:
        # Should the review double it again and again, the last doubling then ends with the budget.
        wanted = affordable / 2 ** max(round(np.log2(affordable / wanted)), 0)
        wanted = np.floor(wanted) if wanted > 2 else wanted
    return int(max(1, min(round(wanted), affordable)))


def _largest_tails(parts: Sequence[Finished], shares: np.ndarray, size: int) -> Tails | None:
    """Gather up to `MOST_TAILS` tails, those of the likeliest branches first."""
    found = [
        tails._replace(
            directions=lengthened(tails.directions, size), moments=shares[i] * tails.moments
        )
        for i in np.argsort(-shares)
        if (tails := parts[i].tails)
    ]
    return Tails(*(part[:MOST_TAILS] for part in joined(found))) if found else None


def _lengthened(components: Components, size: int) -> Components:
    """Pad the components to `size` leading coefficients."""
    gaussians = (
        Gaussian(padded(g.mean, size), lengthened(g.directions, size), g.stds)
        for g in components.gaussians
    )
    return components._replace(gaussians=tuple(gaussians))


def _local_chains(plan: Plan) -> int:
    """Enough chains to fill a batch, and if possible a number that divides the draws."""
    most = int(np.clip(plan.draws // 100, DEFAULT_CHAINS, min(_LOCAL_CHAINS, plan.batch)))
    most = max(most, min(plan.filling_chains, plan.draws // SHORTEST_CHAIN))
    return next((count for count in range(most, most // 2, -1) if plan.draws % count == 0), most)

"""A round of sequential Monte Carlo (SMC): move many chains, refit to them, and resample.

Each round tries the moves that could win, and then takes the one that gains most for each solve.

The scheme is that of a tempered SMC sampler (Del Moral et al., 2006).
"""

import math

import jax
import numpy as np

from ..._base.batching import joined
from ..._base.random import key_words
from ..._base.weights import logsumexp, normalised, resample
from ..._mixture.components import Components
from ..._mixture.subspace import lifted, project
from ..._moves import blocks
from ..._moves.trial import trial
from ..._solves.states import States
from .. import reports as read
from ..branch_state import BranchState, Move, Population, Snapshot
from ..context import Context
from ..mixture_fit import PRIOR_SHARE, WIDE_SHARE, capacity, terms_at
from ..policy import LINKED, PATIENCE
from ..reports import (
    Drew,
    InProgress,
    Moved,
    Origin,
    OutOfSolves,
    Resampled,
    StartedChains,
    Weighed,
)
from ..solve_store import log_likelihoods
from . import chain_fits, mixing, move_choice
from .chain_fits import log_density
from .mixing import CHAINS, DECORRELATED
from .move_choice import TRIAL

# With neither a gradient nor predictions, fits rest on moments, which need more chains.
_BLIND_CHAINS = 256
# The chains start from a resample of this many times as many draws.
_CANDIDATES = 8
# The rounds to expect for each factor of e in temperature, by which a budget is shared among them.
_ROUNDS_PER_LOG = 5
# The solves of a round without gradients, at most.
_LONGEST_ROUND = 25_000


def start(state: BranchState, context: Context) -> tuple[BranchState, StartedChains | OutOfSolves]:
    """Start the chains from a resample of the last good fit's draws."""
    count, last = _chain_count(state, context), state.fallback
    batches = context.budget.times(math.ceil(_CANDIDATES * count / context.batch), context.batch)
    if batches < 1:
        return state, OutOfSolves(state.fit.temperature)
    fit = state.fit.holding(last.components, last.temperature, last.bias)
    proposal = fit.components.guarded(WIDE_SHARE, PRIOR_SHARE)
    draws = context.draw(lifted(proposal, fit.basis), context.key, batches)
    states = joined(jax.device_get([solved.at(rows) for rows, solved in draws]))
    points, values, _ = _snapshot(state, states)
    weights = normalised(log_density(fit, points, values) - logsumexp(terms_at(proposal, points)))
    chains = state.typical
    if weights.any():
        chains = states.take(resample(weights, count, context.generator()))
    chains = chains.take(np.arange(count) % len(chains.branches))
    return with_chains(state._replace(fit=fit), chains, context), StartedChains(fit.temperature)


def start_at_peaks(
    state: BranchState, context: Context
) -> tuple[BranchState, StartedChains | OutOfSolves]:
    """Start the chains where the optimisations ended."""
    drew, optima = state.reports[-1], state.optima
    assert isinstance(drew, Drew)
    assert optima is not None
    if not drew.acceptance > LINKED:
        # Peaks along one ridge would part the chains for no reason, and nothing would link them.
        state = state._replace(fit=state.fit.holding(Components.of(state.fit.unbiased.main), 1.0))
    count = _chain_count(state, context)
    if not context.budget.affords(max(count, context.batch)):
        return state, OutOfSolves(1.0)
    chains = context.solve(optima[np.arange(count) % len(optima)], count)
    return with_chains(state, chains, context), StartedChains(1.0, at_peaks=True)


def with_chains(state: BranchState, chains: States, context: Context) -> BranchState:
    """Begin the first round of SMC with these `chains`, and with every move untried."""
    names = ["gradient"] * state.traits.is_differentiable + ["independence", "pcn"]
    names += ["sweep"] * context.options.sweeps
    population = Population(chains, tuple(map(move_choice.new_move, names)))
    return _new_round(state, population, context)


def move(
    state: BranchState, context: Context
) -> tuple[BranchState, Moved | InProgress | OutOfSolves]:
    """Take a few steps of one move, and report on the round if that ends it."""
    population = state.population
    assert population is not None
    count, is_final = len(population.chains.branches), state.fit.temperature == 1
    price, examples = gradient_price(state, context), context.options.new_examples / count
    chosen = move_choice.on_trial(population.moves, price, is_final, examples)
    chosen = chosen or move_choice.best(population.moves, price, is_final)
    is_brief = context.evaluator.is_external or chosen.name in ("gradient", "independence")
    # One more gradient is kept in hand, for the snapshot.
    cost = count * move_choice.cost(chosen, price)
    steps = context.budget.times(1 if is_brief else TRIAL, cost, reserve=count * price)
    if steps < 1:
        return state, OutOfSolves(state.fit.temperature, has_chains=True)
    state, acceptance = _stepped(state, chosen, steps, context)
    if not _is_round_over(state, context, examples):
        return state, InProgress(acceptance)

    if read.origin(state.reports) == Origin.EMULATOR and context.budget.affords(count):
        state = _with_independence_tried_again(state, context)
    population = state.population
    assert population is not None
    leader, has_mixed = move_choice.best(population.moves, price, is_final), False
    if is_final and population.anchor:
        has_mixed = mixing.has_mixed(state.fit, population, population.anchor)
    elif is_final:
        state = state._replace(population=population._replace(anchor=population.snapshots[-1]))
    return state, Moved(
        float(state.fit.temperature),
        acceptance,
        leader.name,
        move_choice.rate(leader, price),
        move_choice.progress(leader),
        leader.acceptance,
        has_mixed,
    )


def resample_chains(state: BranchState, context: Context) -> tuple[BranchState, Resampled]:
    """Raise the temperature and refit, and resample the chains for the new target."""
    generator = context.generator()
    fit, population = chain_fits.refitted(state, context, generator)
    points, values, _ = population.snapshots[-1]
    weights = normalised(log_density(fit, points, values) - log_density(state.fit, points, values))
    chosen = resample(weights, len(values), generator)
    anchor = population.anchor and Snapshot(*(part[chosen] for part in population.anchor[:2]))
    population = population._replace(chains=population.chains.take(chosen), anchor=anchor)
    return _new_round(state._replace(fit=fit), population, context), Resampled(fit.temperature)


def weigh(state: BranchState, context: Context) -> tuple[BranchState, Weighed]:
    """Estimate the evidence from the chains."""
    assert state.population is not None
    state, fit = state._replace(typical=state.population.chains), state.fit
    if context.budget.of_the_run().affords(2 * context.batch):
        evidence = chain_fits.bridged_evidence(state, context, key_words(context.key, 0, 1))
        state = state._replace(fit=fit._replace(log_evidence=evidence))
    return state, Weighed(fit.temperature)


def gradient_price(state: BranchState, context: Context) -> int:
    return context.evaluator.gradient_cost if state.traits.is_differentiable else 0


def _chain_count(state: BranchState, context: Context) -> int:
    has_predictions = state.solves.explored.solves.residuals[state.branch] is not None
    count = CHAINS if state.traits.is_differentiable or has_predictions else _BLIND_CHAINS
    return max(min(count, context.batch), context.plan.filling_chains)


def _snapshot(state: BranchState, chains: States) -> Snapshot:
    values = log_likelihoods(chains.branches[:, state.branch])
    return Snapshot(state.fit.coordinates(chains.coefficients), values)


def _new_round(state: BranchState, population: Population, context: Context) -> BranchState:
    first = _snapshot(state, population.chains)
    seen = np.concatenate([snapshot.points for snapshot in (first, *population.earlier)])
    population = population._replace(
        moves=move_choice.for_new_round(population.moves, state.fit.temperature == 1),
        snapshots=(first,),
        spent=context.budget.spent,
        features=mixing.features(state.fit, seen),
    )
    return state._replace(population=population)


def _stepped(
    state: BranchState, chosen: Move, steps: int, context: Context
) -> tuple[BranchState, float]:
    """Take `steps` steps of the `chosen` move, and tune it. Also returns their acceptance rate."""
    population = state.population
    assert population is not None
    evaluator, fit, (mixture, bias) = context.evaluator, state.fit, chain_fits.guarded(state.fit)
    kernel = blocks.kernel_for(
        evaluator,
        lifted(mixture, fit.basis),
        capacity(fit.basis.shape[1]),
        steps=move_choice.steps_of(chosen, population.surrogate),
        branch=state.branch,
        temperature=fit.temperature,
        bias=bias,
    )
    count = len(population.chains.branches)
    chains = blocks.particles_at(population.chains, kernel.mixture, evaluator.unknowns, count)
    name = "hamiltonian" if chosen.name in move_choice.HAMILTONIAN else chosen.name
    numbers, basis = range(population.steps, population.steps + steps), jax.device_put(fit.basis)
    chains, trace = trial(
        name, evaluator, kernel, chains, context.key, numbers, basis, state.branch
    )
    snapshot = Snapshot(trace.held[-1], log_likelihoods(trace.values[-1]))
    if chosen.name == "gradient":
        gradients = evaluator.gradient(chains.coefficients, state.branch)[1]
        snapshot = snapshot._replace(gradients=np.asarray(project(fit.basis, gradients)))
    before = fit.coordinates(population.chains.coefficients)
    tuned = move_choice.tuned(
        chosen, trace, mixing.square_jumps(fit, population.features, before, trace)
    )
    if trace.residuals is not None:
        tried = map(np.concatenate, (trace.tried, trace.residuals))
        state = state._replace(solves=state.solves.with_chain_proposals(*tried))
    population = population._replace(
        chains=blocks.states_of(chains),
        moves=tuple(tuned if other is chosen else other for other in population.moves),
        snapshots=(*population.snapshots, snapshot),
        steps=population.steps + steps,
    )
    return state._replace(population=population), float(trace.chance.mean())


def _is_round_over(state: BranchState, context: Context, example_steps: float) -> bool:
    """Whether the chains have forgotten the round's start, or it has gone on for long enough."""
    population = state.population
    assert population is not None
    temperature, price = state.fit.temperature, gradient_price(state, context)
    is_final, used = temperature == 1, context.budget.spent - population.spent
    rounds_left = 3 * PATIENCE - _ROUNDS_PER_LOG * math.log(max(temperature, 1e-6))
    if used >= (used + context.budget.left) / rounds_left:
        return True
    if move_choice.on_trial(population.moves, price, is_final, example_steps):
        return False
    correlations = mixing.correlations(state.fit, population, population.snapshots[0])
    typical = np.quantile(correlations, 0.9) if is_final else correlations.mean()
    each = move_choice.cost(move_choice.best(population.moves, price, is_final), price)
    longest = max(_LONGEST_ROUND, TRIAL * each * CHAINS) * (1 + is_final)
    return bool(typical < DECORRELATED or used >= longest)


def _with_independence_tried_again(state: BranchState, context: Context) -> BranchState:
    """Measure the independence move afresh, from where the chains are now.

    The first trial left an emulator's draws, which is easier than leaving the posterior's.
    """
    assert state.population is not None
    fresh = move_choice.new_move("independence")
    moves = tuple(fresh if other.name == fresh.name else other for other in state.population.moves)
    state = state._replace(population=state.population._replace(moves=moves))
    return _stepped(state, fresh, 1, context)[0]

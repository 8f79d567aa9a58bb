"""Walk: temper and refine by sequential Monte Carlo, with the local move that makes most progress.

It ends when rounds at temperature 1 no longer raise that progress, or when jumps become good.
"""

import math

import jax
import numpy as np

from .._base.batching import joined
from .._base.random import key_words
from .._base.weights import logsumexp, normalised, resample
from .._evaluation.evaluator import Evaluator
from .._evaluation.states import States
from .._mixture.subspace import lifted, project
from .._moves import blocks
from .._moves.trial import trial
from . import chain_fits, jumping, mixing, move_choice, tuning
from .chain_fits import log_density
from .knowledge import Draws, Knowledge, Move, Population, Rounds, Snapshot, coordinates
from .plan import Plan
from .solving import capacity, drawn, latest, solved_at, terms_at, values_of


def advance(
    state: Knowledge, explored: Draws, evaluator: Evaluator, plan: Plan, block: int, limit: float
) -> tuple[Knowledge, float]:
    """Take a few steps of one move, and end the round if that is due."""
    if state.population is None:
        has_gradients = (
            state.is_differentiable or explored.solves.residuals[state.branch] is not None
        )
        count = min(tuning.CHAINS if has_gradients else tuning.BLIND_CHAINS, plan.batch)
        count = max(count, plan.filling_chains)
        return _started(state, count, evaluator, plan, block, limit), math.nan
    population, price = state.population, gradient_price(state, evaluator)
    count = len(population.chains.branches)
    is_final = state.fit.temperature == 1
    due = move_choice.on_trial(population.moves, price, is_final, count)
    move = due or move_choice.best(population.moves, price, is_final)
    is_brief = evaluator.is_external or move.name in ("gradient", "jump")
    # One more gradient is kept in hand, for the snapshot.
    room = ((limit - evaluator.spent) / count - price) / move_choice.cost(move, price)
    steps = int(min(1 if is_brief else tuning.TRIAL, room))
    if steps < 1:
        return _weighed(state._replace(phase="done"), evaluator, plan, block), math.nan
    state, acceptance = _stepped(state, move, steps, evaluator, plan.warm_up_key(block), plan.batch)
    assert state.population is not None
    due = move_choice.on_trial(state.population.moves, price, is_final, count)
    rounds_left = 3 * tuning.PATIENCE - tuning.ROUNDS_PER_LOG * math.log(
        max(state.fit.temperature, 1e-6)
    )
    used = evaluator.spent - population.spent
    has_had_share = used >= (limit - population.spent) / rounds_left
    if not has_had_share and (due or not _is_over(state, used, price)):
        return state, acceptance
    if state.is_emulated and evaluator.spent + count <= limit:
        state = _with_jumps_tried_again(state, evaluator, plan, block)
    state = _concluded(state, evaluator, plan, block)
    if state.phase != "search" or state.population is None:
        return state, acceptance
    if not state.is_tempered and state.population.has_mixed:
        state = _with_visits(state)
    elif not state.is_tempered and evaluator.spent < limit / 2:
        # Chains from the peaks have stayed apart, and only tempering can weigh where they are.
        return jumping.from_the_prior(state, explored), acceptance
    return _weighed(state, evaluator, plan, block), acceptance


def _with_jumps_tried_again(
    state: Knowledge, evaluator: Evaluator, plan: Plan, block: int
) -> Knowledge:
    """Their first trial left an emulator's draws, which is easier than leaving the posterior's."""
    assert state.population is not None
    jump = move_choice.new_move("jump")
    moves = tuple(jump if own.name == "jump" else own for own in state.population.moves)
    state = state._replace(population=state.population._replace(moves=moves))
    return _stepped(state, jump, 1, evaluator, plan.warm_up_key(block), plan.batch)[0]


def _with_visits(state: Knowledge) -> Knowledge:
    """Mixed chains that share one component link the peaks that they began at, by whatever way."""
    if state.ends is None or len(state.fit.bias) > 1:
        return state
    starts = coordinates(state.basis, state.ends).astype(float)
    peaks = (
        p._replace(is_visited=bool(p.gaussian.distance(starts).min() < 2 * tuning.SAME_PEAK))
        for p in state.peaks
    )
    return state._replace(peaks=tuple(peaks))


def _weighed(state: Knowledge, evaluator: Evaluator, plan: Plan, block: int) -> Knowledge:
    assert state.population is not None
    state = state._replace(starts=state.population.chains)
    if evaluator.spent + 2 * plan.batch > plan.budget:
        return state
    key = key_words(plan.warm_up_key(block), 0, 1)
    return state._replace(
        log_evidence=chain_fits.bridged_evidence(state, evaluator, key, plan.batch)
    )


def gradient_price(state: Knowledge, evaluator: Evaluator) -> int:
    return evaluator.gradient_cost if state.is_differentiable else 0


def with_chains(state: Knowledge, chains: States, spent: int) -> Knowledge:
    names = ["gradient"] * state.is_differentiable + ["jump", "pcn", "sweep"]
    population = Population(chains, tuple(map(move_choice.new_move, names)), (), spent)
    return _new_round(state._replace(phase="walk"), population, chains, spent)


def _started(
    state: Knowledge, count: int, evaluator: Evaluator, plan: Plan, block: int, limit: float
) -> Knowledge:
    """Resample draws of the last good fit, or start where the climbs ended if that is all."""
    fit = state.rounds.reliable
    batches = int(min(math.ceil(8 * count / plan.batch), (limit - evaluator.spent) / plan.batch))
    if batches < 1:
        return state._replace(phase="done")
    if state.ends is not None and not state.is_tempered and not state.rounds.final:
        chains = solved_at(evaluator, state.ends[np.arange(count) % len(state.ends)], count)
        return with_chains(state, chains, evaluator.spent)
    proposal = fit.components.guarded(tuning.WIDE_SHARE, tuning.PRIOR_SHARE)
    draws = drawn(
        evaluator, lifted(proposal, state.basis), plan.warm_up_key(block), plan.batch, batches
    )
    states = joined(jax.device_get([solved.at(rows) for rows, solved in draws]))
    points, values = (
        coordinates(state.basis, states.coefficients),
        values_of(states.branches[:, state.branch]),
    )
    weights = normalised(log_density(fit, points, values) - logsumexp(terms_at(proposal, points)))
    chains = (
        states.take(resample(weights, count, plan.generator(block)))
        if weights.any()
        else state.starts
    )
    chains = chains.take(np.arange(count) % len(chains.branches))
    return with_chains(state._replace(fit=fit, is_tempered=True), chains, evaluator.spent)


def _stepped(
    state: Knowledge, move: Move, steps: int, evaluator: Evaluator, key: np.ndarray, batch: int
) -> tuple[Knowledge, float]:
    population, (mixture, bias) = state.population, chain_fits.guarded(state.fit)
    assert population is not None
    kernel = blocks.kernel_for(
        evaluator,
        lifted(mixture, state.basis),
        capacity(state.basis.shape[1]),
        steps=move_choice.steps_of(move, population.surrogate),
        branch=state.branch,
        temperature=state.fit.temperature,
        bias=bias,
    )
    chains = blocks.particles_at(
        population.chains, kernel.mixture, evaluator.unknowns, len(population.chains.branches)
    )
    name = "hamiltonian" if move.name in move_choice.PATHS else move.name
    numbers = range(population.steps, population.steps + steps)
    chains, trace = trial(
        name, evaluator, kernel, chains, key, numbers, jax.device_put(state.basis), state.branch
    )
    before, slopes = coordinates(state.basis, population.chains.coefficients), None
    if move.name == "gradient":
        slopes = np.asarray(
            project(state.basis, evaluator.gradient(chains.coefficients, state.branch)[1])
        )
    squares = mixing.square_jumps(state.fit, population.features, before, trace)
    examples = population.examples
    if trace.residuals is not None:
        examples += ((np.concatenate(trace.tried), np.concatenate(trace.residuals)),)
        examples = latest(examples, [len(own) for own, _ in examples], tuning.EXAMPLES)
    population = population._replace(
        chains=blocks.states_of(chains),
        moves=tuple(
            move_choice.tuned(own, trace, squares) if own is move else own
            for own in population.moves
        ),
        snapshots=(
            *population.snapshots,
            Snapshot(trace.held[-1], values_of(trace.values[-1]), slopes),
        ),
        steps=population.steps + steps,
        examples=examples,
    )
    return state._replace(population=population), float(trace.chance.mean())


def _is_over(state: Knowledge, used: int, price: int) -> bool:
    """Whether the chains have mixed, or the round has gone on for long enough."""
    population, temperature = state.population, state.fit.temperature
    assert population is not None
    correlations = mixing.correlations(state.fit, population, population.snapshots[0])
    typical = correlations.mean() if temperature < 1 else np.quantile(correlations, 0.9)
    each = move_choice.cost(move_choice.best(population.moves, price, temperature == 1), price)
    longest = max(tuning.LONGEST_ROUND, tuning.TRIAL * each * tuning.CHAINS) * (
        1 + (temperature == 1)
    )
    return bool(typical < tuning.DECORRELATED or used >= longest)


def _concluded(state: Knowledge, evaluator: Evaluator, plan: Plan, block: int) -> Knowledge:
    """Raise the temperature, refit, resample, and train any surrogate."""
    population, old, generator = state.population, state.fit, plan.generator(block)
    assert population is not None
    price = gradient_price(state, evaluator)
    leader = move_choice.best(population.moves, price, old.temperature == 1)
    rate = move_choice.rate(leader, price)
    jump = next(move for move in population.moves if move.name == "jump")
    if old.temperature == 1:
        population = mixing.checked(old, population)
        population = population._replace(records=(*population.records, rate))
        # Chains from an emulator start in the posterior, so they need only tune their moves.
        if _has_settled(population, leader) or state.is_emulated:
            return state._replace(phase="search", population=population)

    fit, population = chain_fits.refitted(
        state,
        population,
        evaluator.links[state.branch],
        leader.name,
        rate,
        plan.warm_up_key(block),
        generator,
    )
    if jump.acceptance > tuning.USABLE and state.is_tempered and not state.rounds.final:
        rounds = Rounds(old, 2 * tuning.ROUND)
        return state._replace(
            phase="jump", fit=fit, rounds=rounds, population=None, is_tempered=True
        )

    points, values, _ = population.snapshots[-1]
    weights = normalised(log_density(fit, points, values) - log_density(old, points, values))
    chosen = resample(weights, len(values), generator)
    chains = population.chains.take(chosen)
    anchor = population.anchor and Snapshot(*(part[chosen] for part in population.anchor[:2]))
    population = population._replace(anchor=anchor)
    return _new_round(state._replace(fit=fit), population, chains, evaluator.spent)


def _has_settled(population: Population, leader: Move) -> bool:
    recent, earlier = population.records[-tuning.PATIENCE :], population.records[: -tuning.PATIENCE]
    has_stalled = bool(earlier) and max(recent) < tuning.WORTHWHILE_GAIN * max(earlier)
    # Exact paths that give independent draws have nothing more to gain.
    has_stalled |= leader.name == "gradient" and move_choice.progress(leader) >= 1
    # Chains stick where a surrogate is wrong, so it goes on learning although its average stalls.
    is_learning = leader.name == "surrogate" and leader.acceptance < tuning.USABLE
    is_ready = has_stalled and population.has_mixed and not is_learning
    return is_ready or len(population.records) >= tuning.FINAL_ROUNDS


def _new_round(state: Knowledge, population: Population, chains: States, spent: int) -> Knowledge:
    first = Snapshot(
        coordinates(state.basis, chains.coefficients), values_of(chains.branches[:, state.branch])
    )
    moves = move_choice.for_new_round(population.moves, state.fit.temperature == 1)
    population = population._replace(chains=chains, moves=moves, snapshots=(first,), spent=spent)
    seen = np.concatenate([own.points for own in (first, *population.earlier)])
    population = population._replace(features=mixing.features(state.fit, seen))
    return state._replace(population=population)

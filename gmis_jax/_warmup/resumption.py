"""Translate between `Auto`'s own state and a `Handover`, from a checkpoint or an earlier run."""

import numpy as np

from .._base.batching import joined, lengthened, padded
from .._base.weights import normalised
from .._evaluation.states import States
from .._mixture.components import Components
from .._mixture.modes import group_into_modes
from .._mixture.proposal import Searched
from .._mixture.stack import slots_for
from .._mixture.subspace import CHUNK, extended, lifted, projected
from . import explore, jumping, move_choice, tuning, walking
from .handover import Fit, Handover, Round
from .knowledge import Approximation, Draws, Knowledge, Progress, Rounds, coordinates


def hand_over(progress: Progress) -> Handover:
    rounds = [Round(joined(progress.explored), progress.source)]
    fits, state = [part.fit for part in progress.finished], progress.current
    fits = [
        fit._replace(chains=fit.chains if part.steps else None)
        for fit, part in zip(fits, progress.finished, strict=True)
    ]
    fits += [fit for fit in progress.handed.fits if state is None or fit.branch > state.branch]
    if state is None or state.phase == "optimise":
        return Handover(tuple(rounds), tuple(fits))
    for solves, _, proposal in (*state.rounds.pool, *state.rounds.pending):
        if not np.array_equal(solves.heads[0], rounds[0].solves.heads[0]):
            rounds.append(Round(solves, lifted(proposal, state.basis)))
    fit = Fit(state.branch, lifted(state.fit.unbiased, state.basis), state.fit.temperature)
    if population := state.population:
        size = next(move.size for move in population.moves if move.name == "pcn")
        fit = fit._replace(
            chains=population.chains,
            steps=population.steps,
            step_size=size,
            surrogate=population.surrogate,
        )
        if population.examples:
            points, residuals = joined(population.examples)
            fit = fit._replace(visited=points @ state.basis[:, : tuning.HEAD], residuals=residuals)
    return Handover(tuple(rounds), (*fits, fit))


def take_over(handover: Handover, dimension: int, outputs: int) -> Progress:
    """If the solves hold whole fields, the best of them are known too."""
    solves, source = handover.rounds[0]
    assert source is not None
    best = None
    if solves.heads.shape[1] == dimension:
        best = explore.best_of(States.bare(solves.heads, solves.branches))
        best = best._replace(
            outputs=np.full((len(best.branches), outputs), np.nan, best.branches.dtype)
        )
    return Progress(source, (solves,), best, handover)


def from_mixture(components: Components, searched: Searched | None, dimension: int) -> Progress:
    handed = Handover(fits=(Fit(-1, components.select(components.modes >= 0), 1.0),))
    return Progress(explore.widened_prior(dimension), handed=handed, searched=searched)


def resumed(state: Knowledge, handover: Handover, spent: int, batch: int) -> Knowledge:
    """A blank `state` with the fits, solves and chains of its branch."""
    fits = [fit for fit in handover.fits if fit.branch in (state.branch, -1)]
    shares = normalised(np.array([fit.log_evidence for fit in fits])) + 1e-300
    components, main = Components.join([fit.components for fit in fits], shares.tolist()), fits[0]
    basis, head = state.basis, min(components.head, state.basis.shape[1])
    vectors = np.vstack(
        [np.vstack([g.mean, np.log(g.stds)[:, None] * g.directions]) for g in components.gaussians]
    )
    vectors = lengthened(vectors[:, :head], basis.shape[1], basis.dtype)
    for start in range(0, len(vectors), CHUNK):
        basis = extended(basis, padded(vectors[start : start + CHUNK], CHUNK), 1e-8)
    components = projected(components.heaviest(slots_for(len(basis))), basis)
    components = components._replace(modes=group_into_modes(components.gaussians, tuning.PARTING))
    state = jumping.from_fit(state._replace(basis=basis), components, main.temperature)
    if main.branch == -1:
        # An earlier run's proposal, which has yet to pass its check.
        return state

    pool = tuple(
        jumping.in_subspace(Draws(solves, solves.heads, proposal), basis)
        for solves, proposal in handover.rounds
        if proposal is not None and solves.heads.shape[1] >= basis.shape[1]
    )
    state = state._replace(rounds=Rounds(state.fit, pool=pool), is_tempered=True)
    if main.chains is None:
        return state
    chains = main.chains.take(np.arange(min(tuning.CHAINS, batch)) % len(main.chains.branches))
    state = walking.with_chains(
        state._replace(fit=Approximation.of(components, main.temperature)), chains, spent
    )
    population = state.population
    assert population is not None
    if main.visited is not None and main.residuals is not None:
        population = population._replace(
            examples=((coordinates(basis, main.visited), main.residuals),)
        )
    if main.surrogate is not None:
        moves = (move_choice.new_move("surrogate"), *population.moves)
        population = population._replace(surrogate=main.surrogate, moves=moves)
    return state._replace(population=population)

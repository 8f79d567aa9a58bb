"""Translate between `Auto`'s own state and a `Handover`, from a checkpoint or an earlier run."""

import numpy as np

from ..._base.batching import joined, lengthened, padded
from ..._base.weights import normalised
from ..._mixture.components import Components
from ..._mixture.modes import group_into_modes
from ..._mixture.proposal import SearchedProblem
from ..._mixture.stack import slots_for
from ..._mixture.subspace import CHUNK, extended, lifted, projected
from ..._solves.states import States
from .. import reports as read
from ..branch_state import BranchState, Progress
from ..context import Context
from ..handover import HandedFit, Handover, Round
from ..mixture_fit import PARTING, Fit
from ..reports import Origin, Started
from ..rounds import move_choice, smc
from ..solve_store import LEADING, Draws
from . import explore

# The defensive components of an earlier run that are kept, at most.
_MOST_DEFENSIVE = 32
# Their weight, at most.
_MOST_DEFENSIVE_SHARE = 0.25
# In sd: a component this close to a copy of a fitted one is taken to be that copy.
_SAME_MEAN = 0.1


def hand_over(progress: Progress) -> Handover:
    parts, state = [finished.handover for finished in progress.finished], progress.current
    if state and read.origin(state.reports):
        parts.append(of_branch(state))
    begun = max(
        [finished.branch for finished in progress.finished] + [state.branch if state else -1]
    )
    waiting = [handed for handed in progress.handed.fits if handed.branch > begun or begun < 0]
    explored = Round(joined(progress.explored), progress.source)
    return Handover(
        (explored, *(drawn for part in parts for drawn in part.rounds)),
        (*(handed for part in parts for handed in part.fits), *waiting),
    )


def of_branch(state: BranchState) -> Handover:
    """Return one branch's handover, without the explored draws, which all branches share."""
    fit, store, population = state.fit, state.solves, state.population
    rounds = tuple(
        Round(solves, lifted(proposal, fit.basis))
        for solves, _, proposal in (*store.pool, *store.pending)
        if not np.array_equal(solves.leading[0], store.explored.solves.leading[0])
    )
    handed = HandedFit(
        state.branch,
        lifted(fit.unbiased, fit.basis),
        fit.temperature,
        is_tempered=read.is_tempered(state.reports),
    )
    if population:
        handed = handed._replace(
            chains=population.chains,
            steps=population.steps,
            step_size=population.move("pcn").size,
            surrogate=population.surrogate,
        )
    if population and store.chain_proposals:
        points, residuals = joined(store.chain_proposals)
        handed = handed._replace(visited=points @ fit.basis[:, :LEADING], residuals=residuals)
    return Handover(rounds, (handed,))


def take_over(handover: Handover, dimension: int, outputs: int) -> Progress:
    """Build warm-up's state from a handover. If its solves hold whole fields, find the best too."""
    solves, source = handover.rounds[0]
    assert source is not None
    best = None
    if solves.leading.shape[1] == dimension:
        best = explore.best_of(States.bare(solves.leading, solves.branches))
        best = best._replace(
            outputs=np.full((len(best.branches), outputs), np.nan, best.branches.dtype)
        )
    return Progress(source, (solves,), best, handover)


def from_proposal(
    components: Components, searched: SearchedProblem | None, dimension: int
) -> Progress:
    handed = Handover(fits=(HandedFit(-1, components, 1.0),))
    return Progress(explore.widened_prior(dimension), handed=handed, searched=searched)


def from_handover(
    state: BranchState, progress: Progress, context: Context
) -> tuple[BranchState, Started]:
    """Give a blank `state` the fits, solves and chains that were handed over for its branch."""
    fits = [handed for handed in progress.handed.fits if handed.branch in (state.branch, -1)]
    shares = normalised(np.array([handed.log_evidence for handed in fits])) + 1e-300
    whole, main = Components.join([handed.components for handed in fits], shares.tolist()), fits[0]
    fit = _fit_of(whole, main.temperature, state.fit)
    origin = Origin.PROPOSAL if main.branch == -1 or not main.is_tempered else progress.origin
    state = state.restarted(fit, None if origin == Origin.PROPOSAL else fit)
    pool = (Draws.of(drawn, fit.basis) for drawn in progress.handed.rounds)
    state = state._replace(solves=state.solves._replace(pool=tuple(filter(None, pool))))
    if main.chains is None:
        return state, Started(origin)

    chains = main.chains.take(np.arange(min(smc.CHAINS, context.batch)) % len(main.chains.branches))
    fit = fit.holding(fit.unbiased, fit.temperature)
    state = smc.with_chains(state._replace(fit=fit), chains, context)
    population = state.population
    assert population is not None
    if main.visited is not None and main.residuals is not None:
        solves = state.solves.with_chain_proposals(fit.coordinates(main.visited), main.residuals)
        state = state._replace(solves=solves)
    if main.surrogate is not None:
        moves = (move_choice.new_move("surrogate"), *population.moves)
        population = population._replace(surrogate=main.surrogate, moves=moves)
    return state._replace(population=population), Started(origin, has_chains=True)


def _fit_of(whole: Components, temperature: float, blank: Fit) -> Fit:
    """Turn a handed mixture into a fit, in a subspace that holds its fitted components."""
    fitted, basis = whole.select(whole.modes >= 0), blank.basis
    vectors = np.vstack(
        [np.vstack([g.mean, np.log(g.stds)[:, None] * g.directions]) for g in fitted.gaussians]
    )
    vectors = lengthened(vectors[:, : basis.shape[1]], basis.shape[1], basis.dtype)
    for start in range(0, len(vectors), CHUNK):
        basis = extended(basis, padded(vectors[start : start + CHUNK], CHUNK), 1e-8)
    components = projected(fitted.heaviest(slots_for(len(basis))), basis)
    components = components._replace(modes=group_into_modes(components.gaussians, PARTING))
    fit = blank._replace(basis=basis).protecting(components, temperature)
    # The freeze makes the copies of the fitted components anew. What the audits added must be kept.
    copies = fitted.guarded(0.5, 0.25, np.ones(len(blank.scale_weights))).gaussians
    means = np.stack([gaussian.mean for gaussian in copies]).astype(float)
    is_added = np.array(
        [gaussian.distance(means).min() > _SAME_MEAN for gaussian in whole.gaussians]
    )
    if not (is_added := is_added & (whole.modes < 0)).any():
        return fit
    share = min(whole.weights[is_added].sum(), _MOST_DEFENSIVE_SHARE)
    return fit.defended_by(whole.select(is_added).heaviest(_MOST_DEFENSIVE), share)

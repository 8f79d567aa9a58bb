"""`Auto`'s warm-up: explore, learn each branch of the likelihood in turn, scout, and freeze."""

import math
import operator
from typing import NamedTuple

import jax
import numpy as np

from .._base.weights import logsumexp, normalised, usable
from .._mixture.components import Components, Gaussian
from .._mixture.density import Capacity
from .._mixture.proposal import Proposal
from .._priors.unknowns import Unknowns
from . import population, rounds
from .clustering import MAX_CLUSTERS
from .context import Context
from .first_draws import SEARCH_LIMIT, nothing_finite
from .freeze import MINOR, Learned, freeze, learned_from
from .handover import Handover, Round, Solves
from .moments import MAX_RANK
from .outcome import SEARCHING, Frozen, Report
from .plan import WARM_UP_SHARE
from .refit import Fitted, wide_share_of
from .resumption import fit_of_learned, fit_of_track, resumed_track, rounds_of
from .scouting import Known, Suspects, find_basin, first_suspects, suspects_among
from .target import Targets
from .track import Rounds, Track
from .weighted_pool import Draws, Pool, joined

_HEAD = 2048
_MAX_DIRECTIONS = 2048
_EXPLORATION = 2048
# Without a budget, this is what keeps a hopeless problem from running for ever.
_MAX_WARM_UP = 5_000_000
_MAX_SCOUTS, _MAX_FRUITLESS_SCOUTS = 12, 2


class Progress(NamedTuple):
    """`exploration` holds the first draws, from `source`, with which every branch begins.

    After that, warm-up either follows a `track` in `branch`, or has `suspects` to test there.
    A branch for which an earlier release `handed` over a fit goes on from that.
    """

    source: Draws
    exploration: tuple[Solves, ...] = ()
    branch: int = -1
    learned: tuple[Learned, ...] = ()
    track: Track | None = None
    suspects: Suspects | None = None
    handed: Handover | None = None


def capacity_for(proposal: Proposal | None, unknowns: Unknowns, branches: int) -> Capacity:
    head = min(unknowns.dimension, _HEAD)
    given = 0 if proposal is None else len(proposal.weights)
    slots = max((2 * MAX_CLUSTERS + 1) * branches, given)
    return Capacity(head, slots, min(slots * min(head, MAX_RANK), _MAX_DIRECTIONS))


def advance(
    proposal: Proposal | None, state: Progress | None, context: Context
) -> tuple[Progress | Frozen, Report]:
    state = state or Progress(Draws(_first_proposal(proposal, context), context.block))
    if state.track is not None:
        state, report = _follow(state, state.track, context)
    elif state.suspects is not None:
        state = _scout(state, state.suspects, context)
        report = Report("scouting", 1.0, math.nan)
    elif state.handed and state.handed.fits:
        report = Report("adapting", min(fit.temperature for fit in state.handed.fits), math.nan)
    else:
        batch = rounds.draw(state.source.components, context)
        state, report = state._replace(exploration=(*state.exploration, batch)), SEARCHING
        if not _has_explored(proposal, state, context):
            return state, report
    while True:
        if state.track is not None:
            if not state.track.is_done and _allowance(state, context) >= context.batch:
                return state, report
            state = _after_track(state, state.track, context)
        if _should_scout(state, context):
            return state, report
        if state.branch + 1 == len(context.evaluator.branches):
            return freeze(state.learned, context), report
        state = state._replace(branch=state.branch + 1, suspects=None)
        state = state._replace(track=_first_track(proposal, state, context))


def _first_proposal(proposal: Proposal | None, context: Context) -> Components:
    if proposal is not None:
        return proposal._components_for(
            context.evaluator.unknowns, context.capacity.head, context.batch
        )
    # Some draws are twice as wide in the leading modes, to reach into the prior's tails.
    head = context.capacity.head
    leading = min(head, 6)
    wide = Gaussian(np.zeros(head), np.eye(leading, head), np.full(leading, 2.0))
    return Components(np.array([0.75, 0.25]), (Gaussian.prior(head), wide), np.zeros(2, int))


def _has_explored(proposal: Proposal | None, state: Progress, context: Context) -> bool:
    rows = len(state.exploration) * context.batch
    possible = np.any([_is_possible(batch, context) for batch in state.exploration], axis=0)
    if not possible.any():
        if (
            rows >= SEARCH_LIMIT
            or not context.spent + context.batch <= WARM_UP_SHARE * context.budget
        ):
            raise nothing_finite(context.evaluator.counts)
        return False
    wanted = _EXPLORATION if proposal is None else rounds.ROUND
    if not possible[np.isfinite(context.evaluator.branch_log_weights)].all():
        wanted = 2 * _EXPLORATION
    return rows >= min(wanted, context.budget / 10)


def _first_track(proposal: Proposal | None, state: Progress, context: Context) -> Track | None:
    if not _is_possible(joined(state.exploration), context)[state.branch]:
        return None
    if state.handed and any(fit.branch == state.branch for fit in state.handed.fits):
        return resumed_track(state.handed, _explored(state, context), context)
    start, aim, given = Components.prior(context.capacity.head), 0.0, state.source.components
    if proposal is not None:
        start, aim = given.select(given.modes >= 0).heaviest(MAX_CLUSTERS), 1.0
    track = Track(_explored(state, context), Fitted.of(start), 0.0, Rounds(aim, rounds.ROUND // 2))
    track, acceptance = rounds.conclude(track, context, _allowance(state, context))
    has_new_mode = track.fitted.components.modes.max() >= len(np.unique(start.modes))
    if aim == 1 and acceptance > rounds.EXCELLENT and not has_new_mode:
        # The given fit came from a whole warm-up. A refit to one round would only add noise.
        return track._replace(fitted=Fitted.of(start), wide_share=wide_share_of(given))
    return track


def hand_over(state: Progress) -> Handover:
    explored = Round(joined(state.exploration), state.source.components)
    rounds, fits = [explored], [fit_of_learned(part) for part in state.learned]
    if state.handed:
        fits += [fit for fit in state.handed.fits if fit.branch > state.branch]
    if state.track is not None:
        rounds += rounds_of(state.track)
        fits += [] if state.track.pool.outside else [fit_of_track(state.track)]
    return Handover(tuple(rounds), tuple(fits))


def take_over(handover: Handover, batch: int) -> Progress:
    solves, proposal = handover.rounds[0]
    assert proposal is not None
    exploration = tuple(
        jax.tree.map(operator.itemgetter(slice(start, start + batch)), solves)
        for start in range(0, len(solves.heads), batch)
    )
    return Progress(Draws(proposal, 0), exploration, handed=handover)


def _explored(state: Progress, context: Context) -> Pool:
    batch = joined(state.exploration)
    return Pool.empty(state.branch, batch).with_round(state.source, batch, context)


def _follow(state: Progress, track: Track, context: Context) -> tuple[Progress, Report]:
    if isinstance(track.engine, Rounds):
        advance, temperature = rounds.advance, track.engine.aim
    else:
        advance, temperature = population.advance, track.temperature
    phase = "scouting" if track.pool.outside else "tempering" if temperature < 1 else "adapting"
    track, acceptance = advance(track, context, _allowance(state, context))
    if track.has_collapsed:
        pool = _explored(state, context)
        start = Fitted.of(Components.prior(context.capacity.head))
        target = Targets(pool, start.components, context).at(0.0)
        track = population.start(Track(pool, start, 0.0, track.engine), target, context)
    return state._replace(track=track), Report(phase, temperature, acceptance)


def _after_track(state: Progress, track: Track, context: Context) -> Progress:
    state = state._replace(track=None)
    if np.isfinite(track.pool.log_likelihoods).any():
        state = state._replace(learned=(*state.learned, learned_from(track, context)))
    if state.suspects is not None:
        return state._replace(suspects=suspects_among(state.suspects, _known(state), context))
    explored, later = (
        Suspects(batch.heads, usable(batch.branches[:, state.branch]))
        for batch in (joined(state.exploration), track.pool.rows)
    )
    return state._replace(suspects=first_suspects(explored, later, _known(state), context))


def _should_scout(state: Progress, context: Context) -> bool:
    if state.suspects is None or not len(state.suspects.heads) or context.batch < 8:
        return False
    parts = [part for part in state.learned if part.branch == state.branch]
    if any(part.steps for part in parts[:1]):
        # A mixture that needs local moves is no model of the likelihood.
        return False
    fruitless = np.sum(normalised(np.array([part.log_evidence for part in parts]))[1:] < MINOR)
    is_affordable = _allowance(state, context) >= 4 * max(rounds.ROUND, context.batch)
    return bool(is_affordable and len(parts) <= _MAX_SCOUTS and fruitless < _MAX_FRUITLESS_SCOUTS)


def _scout(state: Progress, suspects: Suspects, context: Context) -> Progress:
    suspects, basin = find_basin(suspects, _known(state), state.branch, context)
    if basin is None:
        return state._replace(suspects=suspects)
    start, known = basin
    pool = Pool.empty(state.branch, state.exploration[0], outside=known)
    return state._replace(
        suspects=suspects, track=Track(pool, Fitted.of(start), 0.0, Rounds(0.0, rounds.ROUND))
    )


def _known(state: Progress) -> Known:
    parts = [part for part in state.learned if part.branch == state.branch]
    evidences = np.array([part.log_evidence for part in parts])
    shares = np.maximum(normalised(evidences), 1e-300)
    components = Components.join([part.fitted for part in parts], shares.tolist())
    return Known(
        components.heaviest(2 * MAX_CLUSTERS),
        float(logsumexp(evidences)),
        max(part.peak for part in parts),
    )


def _is_possible(batch: Solves, context: Context) -> np.ndarray:
    return np.isfinite(batch.branches + context.evaluator.branch_log_weights).any(axis=0)


def _allowance(state: Progress, context: Context) -> float:
    """The evaluations that the present branch may still spend."""
    limit = WARM_UP_SHARE * context.budget if math.isfinite(context.budget) else _MAX_WARM_UP
    return (limit - context.spent) / (len(context.evaluator.branches) - state.branch)

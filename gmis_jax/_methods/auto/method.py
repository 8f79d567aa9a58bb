"""The default method: learn each branch of the likelihood in turn, then join and freeze them."""

import dataclasses
import math
from typing import NamedTuple, final

import numpy as np

from ..._blocks import Context
from ..._evaluation.evaluator import States
from ..._fitting.modes import group_into_modes
from ..._mixture import Capacity, Components, Gaussian
from ..._priors.unknowns import Unknowns
from ..._proposal import Proposal, check_proposal
from ..._weights import logsumexp, normalised, resample
from ..base import (
    DEFAULT_CHAINS,
    SEARCH_LIMIT,
    SEARCHING,
    WARM_UP_SHARE,
    Frozen,
    Method,
    Report,
    nothing_finite,
)
from . import population, rounds
from .clustering import MAX_CLUSTERS
from .moments import MAX_RANK
from .pool import Batch, Draws, Pool, joined
from .refit import Fitted, guarded
from .track import Population, Rounds, Track

_HEAD = 2048
_MAX_DIRECTIONS = 2048
_EXPLORATION = 1024
_LOCAL_CHAINS = 32
_MAX_THINNING = 50
# Without a budget, this is what keeps a hopeless problem from running for ever.
_MAX_WARM_UP = 5_000_000
# A branch with less of the posterior has no say in the choice of kernel.
_MINOR_BRANCH = 1e-3


class Learned(NamedTuple):
    """What is kept of a branch's warm-up."""

    components: Components
    log_evidence: float
    states: States
    temperature: float
    engine: Rounds | Population
    is_done: bool


class Progress(NamedTuple):
    """`exploration` holds the first draws, from `source`, with which every branch begins."""

    source: Draws
    exploration: tuple[Batch, ...] = ()
    learned: tuple[Learned | None, ...] = ()
    track: Track | None = None


@final
@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default method. It chooses the temperatures, subspace, components and moves itself.

    An earlier `Result.proposal`, from this mesh or another, lets warm-up skip the tempering.
    """

    proposal: Proposal | None = None

    def __post_init__(self) -> None:
        check_proposal(self.proposal)

    def _capacity(self, unknowns: Unknowns, branches: int) -> Capacity:
        head = min(unknowns.dimension, _HEAD)
        given = 0 if self.proposal is None else len(self.proposal.weights)
        slots = max((2 * MAX_CLUSTERS + 1) * branches, given)
        return Capacity(head, slots, min(slots * min(head, MAX_RANK), _MAX_DIRECTIONS))

    def _warm_up(
        self, state: Progress | None, context: Context
    ) -> tuple[Progress | Frozen, Report]:
        if state is None:
            start = (
                _wide_prior(context.capacity.head)
                if self.proposal is None
                else self.proposal._components_for(context)
            )
            state = Progress(Draws(start, context.block))
        if state.track is None:
            state = state._replace(
                exploration=(*state.exploration, rounds.draw(state.source.components, context))
            )
            report = SEARCHING
            if not _has_explored(state, context):
                return state, report
        else:
            track = state.track
            is_local = isinstance(track.engine, Population)
            temperature = (
                track.engine.aim if isinstance(track.engine, Rounds) else track.temperature
            )
            track, acceptance = (population if is_local else rounds).advance(
                track, context, _allowance(state, context)
            )
            state = state._replace(track=track)
            report = Report("tempering" if temperature < 1 else "adapting", temperature, acceptance)
        while len(state.learned) < len(context.evaluator.branches):
            track = state.track or self._first_track(state, context)
            if (
                track is not None
                and not track.is_done
                and _allowance(state, context) >= context.batch
            ):
                return state._replace(track=track), report
            state = state._replace(
                learned=(*state.learned, track and _learned(track, context)), track=None
            )
        return _frozen(state.learned, context), report

    def _first_track(self, state: Progress, context: Context) -> Track | None:
        branch, batch = len(state.learned), joined(state.exploration)
        if not _is_possible(batch, context)[branch]:
            return None
        pool = Pool.empty(branch, batch).with_round(state.source, batch, context)
        start, aim = Components.prior(context.capacity.head), 0.0
        if self.proposal is not None:
            given = state.source.components
            strongest = given.weights >= np.sort(given.weights[given.modes >= 0])[-MAX_CLUSTERS:][0]
            start, aim = given.select((given.modes >= 0) & strongest), 1.0
        track = Track(
            pool, Fitted(start, np.ones(len(start.weights))), 0.0, Rounds(aim, rounds.ROUND // 2)
        )
        return rounds.conclude(track, context, _allowance(state, context))[0]


def _wide_prior(head: int) -> Components:
    """The prior, with some draws twice as wide in its leading modes to reach into the tails."""
    leading = min(head, 6)
    wide = Gaussian(np.zeros(head), np.eye(leading, head), np.full(leading, 2.0))
    return Components(np.array([0.75, 0.25]), (Gaussian.prior(head), wide), np.zeros(2, int))


def _is_possible(batch: Batch, context: Context) -> np.ndarray:
    return np.isfinite(batch.branches + context.evaluator.branch_log_weights).any(axis=0)


def _has_explored(state: Progress, context: Context) -> bool:
    rows = len(state.exploration) * context.batch
    possible = np.any([_is_possible(batch, context) for batch in state.exploration], axis=0)
    if not possible.any():
        if rows >= SEARCH_LIMIT or context.spent + context.batch > WARM_UP_SHARE * context.budget:
            raise nothing_finite(context)
        return False
    wanted = (
        _EXPLORATION
        if possible[np.isfinite(context.evaluator.branch_log_weights)].all()
        else 4 * _EXPLORATION
    )
    return rows >= min(wanted, context.budget / 10)


def _allowance(state: Progress, context: Context) -> float:
    """The evaluations that the present branch may still spend."""
    limit = _MAX_WARM_UP
    if math.isfinite(context.budget):
        limit = WARM_UP_SHARE * context.budget
    return (limit - context.spent) / (len(context.evaluator.branches) - len(state.learned)) ** 0.5


def _learned(track: Track, context: Context) -> Learned:
    pool, engine = track.pool, track.engine
    count = max(context.chains or 0, min(2 * _LOCAL_CHAINS, context.batch))
    if isinstance(engine, Rounds):
        states = pool.states(1.0, 1.0, context, count)
        share = track.wide_share
    else:
        states = engine.chains.take(
            resample(population.final_weights(track, context), count, context.generator())
        )
        share = population.WIDE_SHARE
    log_evidence = float(logsumexp(pool.log_weights(1.0)))
    components = guarded(track.fitted.unboosted, share)
    if isinstance(engine, Population):
        engine = engine._replace(chains=states.take(np.arange(0)), anchor=states.take(np.arange(0)))
    return Learned(components, log_evidence, states, track.temperature, engine, track.is_done)


def _frozen(every_branch: tuple[Learned | None, ...], context: Context) -> Frozen:
    learned = [branch for branch in every_branch if branch is not None]
    prior_odds = context.evaluator.branch_log_weights[
        [branch is not None for branch in every_branch]
    ]
    shares = normalised(prior_odds + [branch.log_evidence for branch in learned])
    components = Components.join(
        [branch.components for branch in learned], np.maximum(shares, _MINOR_BRANCH).tolist()
    )
    fitted = components.modes >= 0
    components.modes[fitted] = group_into_modes(components.select(fitted).gaussians)
    everyone = States(
        *map(np.concatenate, zip(*(branch.states for branch in learned), strict=True))
    )
    weights = shares.repeat(len(learned[0].states.branches))

    major = [branch for branch, share in zip(learned, shares, strict=True) if share > _MINOR_BRANCH]
    local = [branch.engine for branch in major if isinstance(branch.engine, Population)]
    count = context.chains or (_local_chains(context) if local else DEFAULT_CHAINS)
    start = everyone.take(resample(weights, count, context.generator()))
    notes = _notes(min(branch.temperature for branch in learned))
    if not local:
        return Frozen(components, start, notes=notes)
    slowest = max(local, key=lambda engine: engine.mixing_time)
    affordable = (
        _MAX_THINNING
        if math.isinf(context.budget)
        else (context.budget - context.spent) // (context.draws + count)
    )
    thinning = int(max(1, min(math.ceil(slowest.mixing_time / 4), affordable)))
    jumps = population.jump_probability(slowest.jump_acceptance)
    return Frozen(
        components, start, thinning, slowest.step_size, population.STEP_SPREAD, jumps, notes
    )


def _local_chains(context: Context) -> int:
    """Enough chains to fill a batch, and if possible a number that divides the draws."""
    most = int(np.clip(context.draws // 100, DEFAULT_CHAINS, min(_LOCAL_CHAINS, context.batch)))
    return next((count for count in range(most, most // 2, -1) if context.draws % count == 0), most)


def _notes(temperature: float) -> tuple[str, ...]:
    if temperature == 1:
        return ()
    return (
        f"Tempering is unfinished: warm-up ran out of evaluations at temperature "
        f"{temperature:.2g} of 1, so the draws may be far from the posterior and miss modes. "
        "Raise `max_evaluations`.",
    )

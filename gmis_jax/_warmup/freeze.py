"""Join what warm-up learned of each branch and basin into the kernel that draws are kept from."""

import math
from typing import NamedTuple

import numpy as np

from .._base.weights import logsumexp, normalised, resample
from .._evaluation.states import States
from .._mixture.components import Components
from .._mixture.modes import group_into_modes
from .._moves.transition import Steps
from . import population
from .context import Context
from .outcome import Frozen, Shortfall
from .plan import DEFAULT_CHAINS
from .refit import guarded
from .rounds import USABLE
from .track import Rounds, Track

_LOCAL_CHAINS = 32
_MAX_THINNING = 50
# For a poor fit whose budget ended before local moves could be tuned: steps of every size.
_UNTUNED, _UNTUNED_MIXING_TIME = Steps(0.2, 6.0, 0.3), 20.0
# A part with less of the posterior has no say in the choice of kernel, and gets this weight.
MINOR = 1e-3


class Learned(NamedTuple):
    """What is kept of one track. `peak` is the best log-likelihood among `states`.

    `steps` is None where jumps alone will do.
    """

    branch: int
    is_scout: bool
    fitted: Components
    wide_share: float
    log_evidence: float
    peak: float
    states: States
    temperature: float
    steps: Steps | None
    mixing_time: float


def learned_from(track: Track, context: Context) -> Learned:
    pool, engine = track.pool, track.engine
    count = max(context.chains or 0, min(2 * _LOCAL_CHAINS, context.batch))
    if isinstance(engine, Rounds):
        states, share = pool.states(1.0, 1.0, context, count), track.wide_share
        steps = None if track.temperature == 1 and engine.acceptance > USABLE else _UNTUNED
        mixing_time = _UNTUNED_MIXING_TIME
    else:
        weights = population.final_weights(track, context)
        states = engine.chains.take(resample(weights, count, context.generator()))
        share, steps = population.WIDE_SHARE, population.steps_of(track, engine)
        mixing_time = engine.mixing_time
    return Learned(
        pool.branch,
        pool.outside is not None,
        track.fitted.unboosted,
        share,
        float(logsumexp(pool.log_weights(1.0))),
        float(states.branches[:, pool.branch].max()),
        states,
        track.temperature,
        steps,
        mixing_time,
    )


def freeze(every_part: tuple[Learned, ...], context: Context) -> Frozen:
    log_odds = context.evaluator.branch_log_weights[[part.branch for part in every_part]]
    all_shares = normalised(log_odds + [part.log_evidence for part in every_part])
    kept = [
        i for i, part in enumerate(every_part) if not part.is_scout or all_shares[i] > MINOR / 100
    ]
    parts, shares = [every_part[i] for i in kept], all_shares[kept]
    components = _joined(parts, shares, context.capacity.components)
    everyone = States(*map(np.concatenate, zip(*(part.states for part in parts), strict=True)))
    weights = shares.repeat(len(parts[0].states.branches))

    local = [
        part for part, share in zip(parts, shares, strict=True) if part.steps and share > MINOR
    ]
    count = context.chains or (_local_chains(context) if local else DEFAULT_CHAINS)
    start = everyone.take(resample(weights, count, context.generator()))
    shortfalls = _shortfalls(every_part)
    if not local:
        return Frozen(components, start, shortfalls=shortfalls)
    slowest = max(local, key=lambda part: part.mixing_time)
    affordable: float = _MAX_THINNING
    if math.isfinite(context.budget):
        affordable = (context.budget - context.spent) // (context.draws + count)
    thinning = int(max(1, min(math.ceil(slowest.mixing_time / 4), affordable)))
    return Frozen(components, start, thinning, slowest.steps, shortfalls)


def _joined(parts: list[Learned], shares: np.ndarray, slots: int) -> Components:
    mixtures = [guarded(part.fitted, part.wide_share) for part in parts]
    joined = Components.join(mixtures, np.maximum(shares, MINOR).tolist())
    # If there are too many, wide copies go first.
    is_prior = np.array([not len(gaussian.stds) for gaussian in joined.gaussians])
    merit = joined.weights + ((joined.modes >= 0) | is_prior)
    joined = joined.select(np.argsort(np.argsort(-merit)) < slots)
    fitted = joined.modes >= 0
    joined.modes[fitted] = group_into_modes(joined.select(fitted).gaussians)
    return joined


def _local_chains(context: Context) -> int:
    """Enough chains to fill a batch, and if possible a number that divides the draws."""
    most = int(np.clip(context.draws // 100, DEFAULT_CHAINS, min(_LOCAL_CHAINS, context.batch)))
    return next((count for count in range(most, most // 2, -1) if context.draws % count == 0), most)


def _shortfalls(parts: tuple[Learned, ...]) -> tuple[Shortfall, ...]:
    shortfalls = []
    main = {part.branch: part for part in parts if not part.is_scout}
    temperature = min(part.temperature for part in main.values())
    if temperature < 1:
        shortfalls.append(Shortfall("tempering_unfinished", temperature))
    if any(part.temperature < 1 and part.peak > main[part.branch].peak for part in parts):
        shortfalls.append(Shortfall("unfitted_peak"))
    return tuple(shortfalls)

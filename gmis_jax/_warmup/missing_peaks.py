"""Tell the peaks that the fit lacks from those that it covers, and add them to it."""

import numpy as np

from .._base.batching import lengthened
from .._base.weights import logsumexp
from .._evaluation.evaluator import Evaluator
from .._mixture.components import Components
from .._mixture.modes import SEPARATION, separation
from .._mixture.stack import slots_for
from .._mixture.subspace import lifted
from . import jumping, peaks, tuning
from .knowledge import Knowledge, Peak, Rounds, coordinates
from .outcome import Shortfall
from .solving import solved_at, terms_at, values_of


def fitted(
    state: Knowledge,
    ends: peaks.Ends,
    climber: peaks.Climber,
    evaluator: Evaluator,
    batch: int,
    limit: float,
    generator: np.random.Generator,
) -> tuple[Knowledge, np.ndarray]:
    """With a Laplace fit at each of the `ends` that the fit lacks. Also returns which of those
    could not be given one."""
    is_open = ~ends.has_arrived
    points, heights = ends.points[is_open], ends.heights[is_open]
    is_open[is_open] = _is_lacked(state, points, heights, evaluator, batch, limit)
    order = [row for row in np.argsort(-ends.heights) if is_open[row]]
    state, is_settled = climber.with_peaks(state, peaks.Ends(*(p[order] for p in ends)), generator)
    is_open[order] = ~is_settled
    if _needs_jumps_between_modes(state):
        # The rest are covered, but perhaps by a poor fit to the few chains in their mode.
        others = np.flatnonzero(ends.has_stalled & ~ends.has_arrived & ~is_open)
        others = others[np.argsort(-ends.heights[others])]
        state, _ = climber.with_peaks(state, peaks.Ends(*(p[others] for p in ends)), generator)
    if (is_open & ends.has_stalled).any():
        state = state._replace(shortfalls=(*state.shortfalls, Shortfall("unfitted_peak")))
    return state, is_open


def offered(state: Knowledge, evaluator: Evaluator, batch: int, limit: float) -> Knowledge:
    """A peak that matters and that the fit lacks goes to the jumps, which decide what it is worth.

    Every peak is checked each time, since tempering or a refit may have lost it.
    """
    total, fit = state.log_evidence, state.fit.unbiased
    new = [peak for peak in state.peaks if not peak.is_visited and _matters(peak, fit, total)]
    if not new:
        return state
    points = np.array([peak.end for peak in new])
    heights = np.array([peak.end_height for peak in new])
    is_lacked = _is_lacked(state, points, heights, evaluator, batch, limit)
    missing = [peak for peak, lacked in zip(new, is_lacked, strict=True) if lacked]
    spent = [peak for peak in missing if peak.offers >= tuning.OFFERS]
    if any(peak.log_evidence > total + np.log(tuning.DISPUTABLE) for peak in spent):
        state = state._replace(shortfalls=(*state.shortfalls, Shortfall("unfitted_peak")))
    if len(spent) == len(missing):
        return state
    counted = (p._replace(offers=p.offers + any(p is own for own in missing)) for p in state.peaks)
    state = state._replace(peaks=tuple(counted))
    is_full = len(fit.weights) + len(missing) > slots_for(len(state.basis))
    if is_full or limit - evaluator.spent < 2 * tuning.ROUND:
        state = state._replace(shortfalls=(*state.shortfalls, Shortfall("unfitted_peak")))
    parts = [Peak(g, total + np.log(w + 1e-300)) for w, g in zip(*fit[:2], strict=True)]
    pool = () if state.population else state.rounds.pool
    # A Laplace evidence can be far too high, and must not crowd out what is known.
    missing = [p._replace(log_evidence=min(p.log_evidence, total + tuning.LACKED)) for p in missing]
    state = jumping.from_fit(state, peaks.as_mixture([*parts, *missing]), 1.0)
    rounds, search = Rounds(state.fit, 2 * tuning.ROUND, pool, final=1), state.search
    return state._replace(rounds=rounds, search=search._replace(is_up_to_date=False))


def insurance(state: Knowledge) -> Components | None:
    """Defensive components at the peaks that the fit once lacked, or at all if chains made it.

    A refit goes by mass, and may drop a light peak that is far enough out to decide a variance.
    """
    fit, total = state.fit.unbiased, state.log_evidence
    own = [p for p in state.peaks if p.offers or _needs_jumps_between_modes(state)]
    own = [peak for peak in own if not peak.is_visited and _matters(peak, fit, total)]
    if not own:
        return None
    mixture = peaks.as_mixture([peak._replace(log_evidence=0.0) for peak in own]).guarded(0.5, 0)
    return lifted(mixture._replace(modes=np.full(len(mixture.weights), -1)), state.basis)


def _needs_jumps_between_modes(state: Knowledge) -> bool:
    return state.population is not None and bool(state.fit.components.modes.any())


def _matters(peak: Peak, fit: Components, log_evidence: float) -> bool:
    """A light peak changes the moments only if it is remote."""
    is_remote = all(separation(peak.gaussian, own) > 2 * SEPARATION for own in fit.gaussians)
    least = tuning.NEGLIGIBLE if is_remote else np.log(tuning.MINOR)
    return peak.log_evidence > log_evidence + least


def _is_lacked(
    state: Knowledge,
    points: np.ndarray,
    heights: np.ndarray,
    evaluator: Evaluator,
    batch: int,
    limit: float,
) -> np.ndarray:
    """Whether each point is high enough to matter, and far higher than the fit makes it.

    Chains need no close fit. For them it must stand out further than their own states do, and lie
    across a valley. So must the peak at a low level of an unknown noise, which a ladder covers.
    """
    if not len(points):
        return np.zeros(0, bool)
    fit, own = state.fit.unbiased, coordinates(state.basis, points)
    predicted = logsumexp(terms_at(fit, own)) - 0.5 * np.sum(own**2, axis=1)
    usual = state.log_evidence
    if state.population is not None:
        visited, values, _ = state.population.snapshots[-1]
        terms = terms_at(fit, visited)
        # Only the main mode's, or the chains in a mode that is ill fitted would excuse it.
        is_main = fit.modes[terms.argmax(axis=1)] == fit.modes[fit.weights.argmax()]
        if is_main.any():
            usual = max(usual, np.quantile((values - logsumexp(terms))[is_main], tuning.HEAVIEST))
    is_lacked = heights > np.maximum(
        usual + predicted + tuning.LACKED, state.log_evidence + tuning.NEGLIGIBLE
    )
    stops = np.linspace(0, 1, len(tuning.STOPS))[:, None]
    if not (state.population or len(state.rungs)) or not is_lacked.any():
        return is_lacked
    if evaluator.spent + len(stops) * is_lacked.sum() + batch > limit:
        return is_lacked
    known = [*fit.gaussians, *(peak.gaussian for peak in state.peaks if peak.is_visited)]
    nearest = np.argmin([gaussian.distance(own[is_lacked]) for gaussian in known], axis=0)
    homes = lengthened(np.array([known[j].mean for j in nearest]) @ state.basis, points.shape[1])
    ways = homes[:, None] + stops * (points[is_lacked] - homes)[:, None]
    solved = solved_at(evaluator, ways.reshape(-1, points.shape[1]), batch)
    values = np.maximum(values_of(solved.branches[:, state.branch]), tuning.LOWEST)
    profile = values.reshape(len(ways), -1) - 0.5 * np.sum(ways**2, axis=2)
    is_lacked[is_lacked] = profile.min(axis=1) < profile[:, [0, -1]].min(axis=1) - tuning.LACKED
    return is_lacked

"""Tell the peaks that the fit lacks from those that it covers, and add them to it."""

import numpy as np

from ..._base.batching import lengthened
from ..._base.weights import logsumexp
from ..._mixture.components import Components
from ..._mixture.modes import SEPARATION, separation
from ..._mixture.stack import slots_for
from ..._mixture.subspace import lifted
from ..branch_state import ROUND, BranchState, Peak
from ..context import Context
from ..mixture_fit import LOWEST, MINOR, NEGLIGIBLE, Fit, terms_at
from ..peaks import laplace_fits
from ..peaks.batched_optimiser import LACKED, Ends, Optimiser
from .basins import DISPUTABLE

# A peak that the fit loses so many times is given up, with a warning if it may matter.
_OFFERS = 2
# The quantile of the chains' weights that stands for the heaviest, which may be a stuck chain's.
_HEAVIEST = 0.95
# The points at which the way to a peak is checked for a valley.
_STOPS = 8


def fitted(
    state: BranchState,
    context: Context,
    ends: Ends,
    optimiser: Optimiser,
    generator: np.random.Generator,
) -> tuple[BranchState, np.ndarray]:
    """Give a Laplace fit to each of the `ends` that the fit lacks.

    Also returns which of those could not be given one.
    """
    is_open = ~ends.has_arrived
    is_open[is_open] = is_lacked(state, context, ends.points[is_open], ends.heights[is_open])
    order = [row for row in np.argsort(-ends.heights) if is_open[row]]
    state, is_settled = laplace_fits.with_peaks(optimiser, state, ends.take(order), generator)
    is_open[order] = ~is_settled
    if _must_link_chains(state):
        # The rest are covered, but perhaps by a poor fit to the few chains in their mode.
        others = np.flatnonzero(ends.has_stalled & ~ends.has_arrived & ~is_open)
        others = others[np.argsort(-ends.heights[others])]
        state, _ = laplace_fits.with_peaks(optimiser, state, ends.take(others), generator)
    if (is_open & ends.has_stalled).any():
        state = state.falling_short("unfitted_peak")
    return state, is_open


def added(state: BranchState, context: Context) -> tuple[BranchState, int]:
    """Add the peaks that matter and that the fit lacks, and count them.

    The next rounds decide what they are worth. Every peak is checked each time, since tempering or
    a refit may have lost it.
    """
    total, fit = state.fit.log_evidence, state.fit.unbiased
    new = [peak for peak in state.peaks if _matters(peak, state.fit)]
    if not new:
        return state, 0
    points, heights = np.array([p.end for p in new]), np.array([p.end_height for p in new])
    lacks = is_lacked(state, context, points, heights)
    missing = [peak for peak, lacked in zip(new, lacks, strict=True) if lacked]
    lost = [peak for peak in missing if peak.offers >= _OFFERS]
    if any(peak.log_evidence > total + np.log(DISPUTABLE) for peak in lost):
        state = state.falling_short("unfitted_peak")
    if len(lost) == len(missing):
        return state, 0
    is_full = len(fit.weights) + len(missing) > slots_for(len(state.fit.basis))
    if is_full or not context.budget.affords(2 * ROUND):
        state = state.falling_short("unfitted_peak")
    counted = (
        p._replace(offers=p.offers + any(p is peak for peak in missing)) for p in state.peaks
    )
    state = state._replace(peaks=tuple(counted), search=state.search._replace(is_up_to_date=False))
    parts = [Peak(g, total + np.log(w + 1e-300)) for w, g in zip(*fit[:2], strict=True)]
    # A Laplace evidence can be far too high, and must not crowd out what is known.
    parts += [p._replace(log_evidence=min(p.log_evidence, total + LACKED)) for p in missing]
    extended = state.fit.protecting(laplace_fits.as_mixture(parts), 1.0)
    pool = () if state.population else state.solves.pool
    state = state.restarted(extended, extended, 2 * ROUND)
    return state._replace(solves=state.solves._replace(pool=pool)), len(missing)


def defensive_components(state: BranchState) -> Components | None:
    """Return components at the peaks that the fit once lacked, or at all if chains made the fit.

    A refit goes by mass, and may drop a light peak that is far enough out to decide a variance.
    """
    peaks = [peak for peak in state.peaks if peak.offers or _must_link_chains(state)]
    peaks = [peak._replace(log_evidence=0.0) for peak in peaks if _matters(peak, state.fit)]
    if not peaks:
        return None
    return lifted(laplace_fits.as_mixture(peaks).guarded(0.5, 0), state.fit.basis)


def _must_link_chains(state: BranchState) -> bool:
    """Whether chains lie in several modes, between which only independence proposals move."""
    return state.population is not None and state.fit.has_modes


def _matters(peak: Peak, fit: Fit) -> bool:
    """Whether a peak can change the moments. A light one can only if it is remote."""
    gaussians = fit.components.gaussians
    is_remote = all(separation(peak.gaussian, gaussian) > 2 * SEPARATION for gaussian in gaussians)
    return peak.log_evidence > fit.log_evidence + (NEGLIGIBLE if is_remote else np.log(MINOR))


def is_lacked(
    state: BranchState, context: Context, points: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    """Whether each point is high enough to matter, and far higher than the fit makes it.

    Chains need no close fit. For them it must stand out further than their own states do, and lie
    across a valley. So must the peak at a low noise level, which the scale mixture covers.
    """
    if not len(points):
        return np.zeros(0, bool)
    fit, coordinates = state.fit.unbiased, state.fit.coordinates(points)
    predicted = logsumexp(terms_at(fit, coordinates)) - 0.5 * np.sum(coordinates**2, axis=1)
    usual = total = state.fit.log_evidence
    if state.population is not None:
        visited, values, _ = state.population.snapshots[-1]
        terms = terms_at(fit, visited)
        # Only the main mode's, or the chains in a mode that is ill fitted would excuse it.
        is_main = fit.modes[terms.argmax(axis=1)] == fit.modes[fit.weights.argmax()]
        if is_main.any():
            usual = max(usual, np.quantile((values - logsumexp(terms))[is_main], _HEAVIEST))
    lacks = heights > np.maximum(usual + predicted + LACKED, total + NEGLIGIBLE)
    needs_valley = (state.population or len(state.fit.scale_weights)) and lacks.any()
    if needs_valley and context.budget.affords(_STOPS * lacks.sum() + context.batch):
        lacks[lacks] = _is_across_a_valley(state, context, points[lacks])
    return lacks


def _is_across_a_valley(state: BranchState, context: Context, points: np.ndarray) -> np.ndarray:
    """Whether the density dips on the straight way from the nearest component to each point."""
    fit = state.fit
    known = fit.components.gaussians
    nearest = np.argmin([gaussian.distance(fit.coordinates(points)) for gaussian in known], axis=0)
    homes = lengthened(np.array([known[j].mean for j in nearest]) @ fit.basis, points.shape[1])
    ways = homes[:, None] + np.linspace(0, 1, _STOPS)[:, None] * (points - homes)[:, None]
    values = np.maximum(context.values_at(ways.reshape(-1, points.shape[1])), LOWEST)
    profile = values.reshape(len(ways), -1) - 0.5 * np.sum(ways**2, axis=2)
    return profile.min(axis=1) < profile[:, [0, -1]].min(axis=1) - LACKED

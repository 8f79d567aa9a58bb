"""Optimise from the fields that the user has named, before the search looks for any others."""

import numpy as np

from ..._base.batching import joined, lengthened, padded
from ..._mixture.components import Components, Gaussian
from ..._mixture.stack import stacked
from ..._mixture.subspace import CHUNK, extended
from ..branch_state import BranchState
from ..context import Context
from ..mixture_fit import Fit
from ..peaks import laplace_fits
from ..peaks.batched_optimiser import LACKED, MOST_ITERATIONS, ROUGH_ITERATIONS, Optimiser
from ..reports import TriedStarts
from . import missing_peaks

# The factor by which a guess at a width shrinks at once.
_SHRINKAGE = 4
# How often it may shrink. Float32 resolves no less.
_SHRINKINGS = 8


def spanning(basis: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Extend `basis` to hold the `starts`. Without derivatives, nothing else would reach them."""
    for first in range(0, len(starts), CHUNK):
        basis = extended(basis, padded(starts[first : first + CHUNK, : basis.shape[1]], CHUNK))
    return basis


def tried(state: BranchState, context: Context) -> tuple[BranchState, TriedStarts]:
    """Keep the peak that each start leads to. The search adds those that the fit lacks."""
    optimiser, starts = Optimiser.for_branch(state, context, every_direction=True), context.starts
    batches = np.split(starts, range(optimiser.width, len(starts), optimiser.width))
    if not optimiser.can_afford(ROUGH_ITERATIONS * optimiser.width * len(batches)):
        return state.falling_short("search_unfinished"), TriedStarts()
    ends = joined([optimiser.run(batch, state.fit, MOST_ITERATIONS) for batch in batches])
    is_lacked = missing_peaks.is_lacked(state, context, ends.points, ends.heights)
    for end, height in zip(ends.points[is_lacked], ends.heights[is_lacked], strict=True):
        if not laplace_fits.is_on_a_peak(state, end, height):
            state = _with_peak_near(end, state, context)
    return state, TriedStarts()


def _with_peak_near(point: np.ndarray, state: BranchState, context: Context) -> BranchState:
    """Optimise from `point`, and add the peak that it leads to.

    The peak may be far narrower than the fit, so differences are taken on a scale of its own.
    """
    guess = Components.of(_narrowed(point, state.fit, context))
    local = state._replace(fit=state.fit.holding(guess, 1.0))
    optimiser = Optimiser.for_branch(local, context, every_direction=True)
    ends = optimiser.run(point[None], local.fit, MOST_ITERATIONS).take(slice(1))
    local, is_settled = laplace_fits.with_peaks(optimiser, local, ends, context.generator())
    state = state.in_basis(local.fit.basis)._replace(peaks=local.peaks)
    return state if len(is_settled) and is_settled.all() else state.falling_short("unfitted_peak")


def _narrowed(point: np.ndarray, fit: Fit, context: Context) -> Gaussian:
    """The main component, shrunk along each axis on which the likelihood falls to both sides."""
    dense = stacked(Components.of(fit.components.main)).gaussians
    axes, stds = np.asarray(dense.axes)[0], np.array(dense.stds)[0]
    steps, shrinking = lengthened(axes @ fit.basis, len(point)), np.arange(len(stds))
    for _ in range(_SHRINKINGS):
        if not (len(shrinking) and context.budget.affords(2 * len(shrinking) + context.batch)):
            break
        offsets = stds[shrinking, None] * steps[shrinking]
        values = context.values_at(point + np.vstack([0 * point, offsets, -offsets]))
        shrinking = shrinking[values[1:].reshape(2, -1).max(axis=0) < values[0] - LACKED]
        stds[shrinking] /= _SHRINKAGE
    return Gaussian(fit.coordinates(point[None])[0], axes, stds)

"""Fit a Gaussian to each peak, from differences of the gradient around it."""

from collections.abc import Sequence

import jax
import numpy as np

from ..._base.batching import in_batches, lengthened
from ..._base.weights import normalised
from ..._geometry.curvature import laplace
from ..._mixture.components import Components, Gaussian
from ..._mixture.modes import group_into_modes
from ..._mixture.stack import Dense, Stack, slots_for, stacked, unstacked
from ..._mixture.subspace import CHUNK, extended, project
from ..branch_state import BranchState, Peak
from ..mixture_fit import NEGLIGIBLE, PARTING, Fit
from ..solve_store import log_likelihoods
from .batched_optimiser import LACKED, SAME_PEAK, Ends, Optimiser

# Gradients are differenced over this many sd of the prior at first.
FIRST_PROBE = 0.01
# Later they are differenced over this many sd of a fit.
_PROBE = 0.2
# The sum of squared curvatures that may stay outside the subspace. It is twice the variance that
# they add to the log weights.
OMITTED_CURVATURE = 0.02
# The values that a subspace's basis may hold.
_BASIS_VALUES = 2**27
# With more informed directions than both that and this allow, a run would take days.
_HOPELESS = 4096
# In sd at most: how far a fit steps back from a bound that stopped an optimisation.
_BACK_FROM_BOUND = 10.0


def with_peaks(
    optimiser: Optimiser, state: BranchState, ends: Ends, generator: np.random.Generator
) -> tuple[BranchState, np.ndarray]:
    """Fit each end that is a new peak and is high enough to matter, from the highest down.

    Also returns which ends are settled: fitted, or in no need of it.
    """
    is_settled = np.ones(len(ends.heights), bool)
    for number, (end, height, has_stalled, _) in enumerate(zip(*ends, strict=True)):
        masses = np.array([peak.log_evidence for peak in state.peaks])
        least = masses.max(initial=state.fit.log_evidence) + NEGLIGIBLE
        # Not even the prior's width would give a lower one any weight.
        if height < least or is_on_a_peak(state, end, height):
            continue
        peak, has_room = None, np.sum(masses > least) <= slots_for(len(state.fit.basis))
        if (has_stalled or not number) and has_room:
            end = lengthened(end[None], optimiser.dimension)[0]
            state = state.in_basis(spanning(optimiser, state.fit.basis, end, generator))
            peak = at(optimiser, state.fit, end, height, _PROBE)
        is_settled[number] = peak is not None
        if peak and not any(_is_near(known.gaussian, peak.gaussian.mean) for known in state.peaks):
            peak = peak._replace(end=end[: state.fit.basis.shape[1]], end_height=float(height))
            state = state._replace(peaks=(*state.peaks, peak))
    return state, is_settled


def as_mixture(peaks: Sequence[Peak]) -> Components:
    """Join the peaks into a mixture, weighted by their evidences."""
    gaussians, log_evidences, *_ = zip(*peaks, strict=True)
    weights = normalised(np.array(log_evidences))
    mixture = Components(weights, gaussians, np.zeros(len(peaks), int))
    mixture = mixture.select(weights > np.exp(2 * NEGLIGIBLE))
    mixture = mixture.heaviest(slots_for(mixture.leading))
    return mixture._replace(modes=group_into_modes(mixture.gaussians, PARTING))


def spanning(
    optimiser: Optimiser, basis: np.ndarray, point: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Grow the basis until it holds `point` and the range of the Hessian there."""
    room = min(basis.shape[1], _BASIS_VALUES // basis.shape[1])
    while len(basis) < room:
        if not optimiser.can_afford(2 * (len(basis) + CHUNK)):
            break
        probes = generator.standard_normal((CHUNK, optimiser.dimension), basis.dtype)
        probes[0] = 0
        slopes = in_batches(
            lambda rows: optimiser.gradient(rows)[1], point + FIRST_PROBE * probes, optimiser.width
        )
        bends = (slopes - slopes[0]) / FIRST_PROBE
        if basis.shape[1] > max(room, _HOPELESS):
            _require_room(basis, probes[1:], bends[1:], max(room, _HOPELESS))
        bends[0] = slopes[0]
        grown = extended(basis, bends[:, : basis.shape[1]], OMITTED_CURVATURE)
        if grown is basis:
            break
        basis = grown
    return basis


def _require_room(basis: np.ndarray, probes: np.ndarray, bends: np.ndarray, room: int) -> None:
    """Raise an error as soon as the Hessian H is seen to inform too many directions.

    `bends` are −H times the random `probes`. Outside the basis, H has at least (tr H)² / tr H²
    directions, whose typical curvature is tr H² / tr H.
    """
    probes, bends = (rows[:, : basis.shape[1]] for rows in (probes, bends))
    bends = (bends - bends @ basis.T @ basis).astype(float)
    trace, of_square = -np.sum(probes * bends) / len(bends), np.sum(bends**2) / len(bends)
    if of_square > trace > 0 and len(basis) + (count := trace**2 / of_square) > room:
        raise ValueError(
            f"The data inform about {round(len(basis) + count, -2):,.0f} directions of the field, "
            f"but Auto can fit only {room:,} on this mesh. Use a coarser mesh, or run the parts of "
            "the problem that are independent one by one. Otherwise a sampler that needs no fit, "
            "such as NUTS, suits it better."
        )


def at(
    optimiser: Optimiser, guess: Fit, point: np.ndarray, height: float, scale: float
) -> Peak | None:
    """Fit a Laplace approximation at `point`, from gradients `scale` sd along the `guess`'s axes.

    Returns None if the budget does not pay for it, or if the gradients give no Gaussian.
    """
    basis = guess.basis
    if not optimiser.can_afford(len(basis) + 5 * optimiser.width):
        return None
    stack = stacked(Components.of(guess.components.main))
    dense = Dense(*(part[0] for part in jax.device_get(stack.gaussians)))
    offsets = np.vstack([0 * dense.mean, scale * dense.stds[:, None] * dense.axes])

    def around(origin: np.ndarray, may_go_far: bool) -> Gaussian | None:
        """Fit a Gaussian to the gradients around `origin`, or return None if they give none."""
        centre = guess.coordinates(origin[None])[0]
        values, slopes = _probed(optimiser, basis, origin, offsets)
        # A probe that falls far may have crossed a bound, and is tried the other way.
        fallen = np.flatnonzero(values < values[0] - LACKED)
        if (
            len(fallen)
            and optimiser.can_afford(len(fallen) + optimiser.width)
            and optimiser.options.bounds
        ):
            others, opposite = _probed(optimiser, basis, origin, -offsets[fallen])
            is_better = others > values[fallen]
            slopes[fallen[is_better]] = 2 * slopes[0] - opposite[is_better]
        fit = jax.device_get(laplace(dense, centre, slopes, scale, may_go_far))
        found = unstacked(Stack(np.zeros(1), Dense(*(part[None] for part in fit))))
        return found and found.main

    inside = _clear_of_bounds(optimiser, guess, point, dense)
    if inside is not None and (found := around(inside, True)):
        beyond, back = found.distance(guess.coordinates(np.stack([point, inside])))
        value = _values(optimiser, inside[None])[0]
        rise, predicted = height - value + inside @ inside / 2, (back**2 - beyond**2) / 2
        if beyond < _BACK_FROM_BOUND and abs(rise - predicted) < 1 + 0.1 * predicted:
            return Peak(found, height + beyond**2 / 2 + np.log(found.stds).sum())
        if not optimiser.can_afford(len(basis) + optimiser.width):
            return None
    found = around(point, False)
    return found and Peak(found, height + np.log(found.stds).sum())


def _clear_of_bounds(
    optimiser: Optimiser, fit: Fit, point: np.ndarray, guess: Dense
) -> np.ndarray | None:
    """A point further back, if a bound stopped the optimisation and probes would cross it."""
    basis = fit.basis
    slope = _probed(optimiser, basis, point, 0 * basis[:1, : len(basis)])[1][0]
    pull = guess.stds * (guess.axes @ (slope - fit.coordinates(point[None])[0]))
    step = lengthened((guess.stds * pull @ guess.axes @ basis)[None], optimiser.dimension)
    step /= max(np.linalg.norm(pull) / _BACK_FROM_BOUND, 1)
    here, ahead, behind = _values(optimiser, point + np.array([[0], [_PROBE], [-_PROBE]]) * step)
    is_blocked = behind > -np.inf and ahead < here - LACKED - 3 * abs(here - behind)
    return point - step[0] if is_blocked and optimiser.options.bounds else None


def _values(optimiser: Optimiser, points: np.ndarray) -> np.ndarray:
    return log_likelihoods(in_batches(lambda x: optimiser.gradient(x)[0], points, optimiser.width))


def _probed(
    optimiser: Optimiser, basis: np.ndarray, origin: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihoods and gradients at `offsets` from `origin`.

    The gradients and the `offsets` are in the coordinates of `basis`.
    """
    on_device = jax.device_put(basis)

    def probe(rows: np.ndarray) -> tuple[jax.Array, jax.Array]:
        probes = (origin + lengthened(rows @ basis, optimiser.dimension)).astype(basis.dtype)
        values, slopes = optimiser.gradient(probes)
        return values, project(on_device, slopes)

    values, slopes = in_batches(probe, offsets, optimiser.width)
    return log_likelihoods(values), slopes


def is_on_a_peak(state: BranchState, end: np.ndarray, height: float) -> bool:
    """Whether `end` is near a known peak or that peak's end, or as high as its fit predicts."""
    point = state.fit.coordinates(end[None])[0].astype(float)
    for peak in state.peaks:
        squared = peak.gaussian.distance(point) ** 2
        at_its_end = peak.gaussian._replace(mean=state.fit.coordinates(peak.end[None])[0])
        is_predicted = abs(peak.height - squared / 2 - height) < 1 + 0.01 * squared
        if is_predicted or _is_near(peak.gaussian, point) or _is_near(at_its_end, point):
            return True
    return False


def _is_near(peak: Gaussian, point: np.ndarray) -> bool:
    return bool(peak.distance(point.astype(float)) < SAME_PEAK)

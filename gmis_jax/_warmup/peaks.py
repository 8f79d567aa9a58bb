"""Climb to the posterior's peaks and fit each by its curvature, with a gradient from any source."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.arrays import Array
from .._base.batching import in_batches, lengthened
from .._base.weights import normalised
from .._geometry import optimiser
from .._geometry.curvature import laplace
from .._geometry.force import Force
from .._mixture.components import Components, Gaussian
from .._mixture.density import Mixture, pack
from .._mixture.modes import group_into_modes
from .._mixture.stack import Dense, Stack, slots_for, stacked, unstacked
from .._mixture.subspace import CHUNK, extended, lifted, project
from . import tuning
from .knowledge import Knowledge, Peak, coordinates
from .solving import capacity, values_of


class Ends(NamedTuple):
    """Where climbs ended, and whether at a known peak. `heights` are log posterior densities."""

    points: np.ndarray
    heights: np.ndarray
    has_stalled: np.ndarray
    has_arrived: np.ndarray


class Climber(NamedTuple):
    """`force` takes `lanes` rows at a time. `can_afford(n)` is whether n more may be solved."""

    force: Force
    lanes: int
    dimension: int
    can_afford: Callable[[int], bool]

    def holding(self, scores: np.ndarray) -> "Climber":
        """With these coefficients at 0. Left free, a kernel's hyperparameters climb far from the
        posterior, to wherever they let the other coefficients be smallest."""
        is_free = ~np.isin(np.arange(self.dimension), scores)

        def force(rows: Array) -> tuple[Array, Array]:
            values, slopes = self.force(rows * is_free)
            return values, slopes * is_free

        return self._replace(force=force) if len(scores) else self

    def climb(
        self, starts: np.ndarray, metric: Gaussian, basis: np.ndarray, most: int, share: float = 1
    ) -> Ends:
        """For `most` iterations, or until the best lane and this `share` of all have stalled.

        The highest end comes first.
        """
        mixture, rows = (
            packed_metric(metric, basis),
            lengthened(starts, self.dimension, basis.dtype),
        )
        climb = optimiser.started(rows[np.arange(self.lanes) % len(rows)], mixture)
        heights, has_stalled = np.full(self.lanes, -np.inf), np.zeros(self.lanes, bool)
        for _ in range(most // tuning.STRIDE):
            if not self.can_afford(tuning.STRIDE * self.lanes):
                break
            climb = optimiser.climbed(climb, self.force, mixture, tuning.STRIDE)
            before, heights = heights, np.asarray(climb.heights, float)
            has_stalled = ~(heights > before + tuning.STALLED)
            if has_stalled[heights.argmax()] and has_stalled.mean() >= share:
                break
        order = np.argsort(-heights)[: np.isfinite(heights).sum()]
        points = np.asarray(optimiser.position(climb.best, mixture))
        return Ends(points[order], heights[order], has_stalled[order], np.zeros(len(order), bool))

    def spanning(
        self, basis: np.ndarray, point: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """The basis, grown until it holds `point` and the range of the Hessian there."""
        while len(basis) < min(basis.shape[1], tuning.BASIS_VALUES // basis.shape[1]):
            if not self.can_afford(2 * (len(basis) + CHUNK)):
                break
            probes = generator.standard_normal((CHUNK, self.dimension), basis.dtype)
            probes[0] = 0
            slopes = in_batches(
                lambda rows: self.force(rows)[1], point + tuning.FIRST_PROBE * probes, self.lanes
            )
            bends = (slopes - slopes[0]) / tuning.FIRST_PROBE
            bends[0] = slopes[0]
            grown = extended(basis, bends[:, : basis.shape[1]], tuning.OMITTED_CURVATURE)
            if grown is basis:
                break
            basis = grown
        return basis

    def fitted(
        self, basis: np.ndarray, point: np.ndarray, height: float, guess: Gaussian, scale: float
    ) -> Peak | None:
        """Laplace's approximation, from gradients `scale` sd along the axes of `guess`."""
        if not self.can_afford(len(basis) + 5 * self.lanes):
            return None
        stack = stacked(Components.of(guess))
        dense = Dense(*(part[0] for part in jax.device_get(stack.gaussians)))
        offsets = np.vstack([0 * dense.mean, scale * dense.stds[:, None] * dense.axes])

        def around(origin: np.ndarray, may_go_far: bool) -> Gaussian | None:
            centre = coordinates(basis, origin[None])[0]
            values, slopes = self.probed(basis, origin, offsets)
            # A probe that falls far may have crossed a bound, and is tried the other way.
            fallen = np.flatnonzero(values < values[0] - tuning.LACKED)
            if len(fallen) and self.can_afford(len(fallen) + self.lanes):
                others, opposite = self.probed(basis, origin, -offsets[fallen])
                is_better = others > values[fallen]
                slopes[fallen[is_better]] = 2 * slopes[0] - opposite[is_better]
            fit = jax.device_get(laplace(dense, centre, slopes, scale, may_go_far))
            found = unstacked(Stack(np.zeros(1), Dense(*(part[None] for part in fit))))
            return found and found.main

        inside = self._clear_of_walls(basis, point, dense)
        if inside is not None and (found := around(inside, True)):
            beyond, back = found.distance(coordinates(basis, np.stack([point, inside])))
            value = values_of(in_batches(lambda x: self.force(x)[0], inside[None], self.lanes))[0]
            rise, predicted = height - value + inside @ inside / 2, (back**2 - beyond**2) / 2
            if beyond < tuning.BACK_FROM_WALL and abs(rise - predicted) < 1 + 0.1 * predicted:
                return Peak(found, height + beyond**2 / 2 + np.log(found.stds).sum())
            if not self.can_afford(len(basis) + self.lanes):
                return None
        found = around(point, False)
        return found and Peak(found, height + np.log(found.stds).sum())

    def _clear_of_walls(
        self, basis: np.ndarray, point: np.ndarray, guess: Dense
    ) -> np.ndarray | None:
        """If a climb was stopped by a bound that probes would cross, a point further back."""
        slope = self.probed(basis, point, 0 * basis[:1, : len(basis)])[1][0]
        pull = guess.stds * (guess.axes @ (slope - coordinates(basis, point[None])[0]))
        step = lengthened((guess.stds * pull @ guess.axes @ basis)[None], self.dimension)
        step /= max(np.linalg.norm(pull) / tuning.BACK_FROM_WALL, 1)
        ways = point + np.array([[0], [tuning.PROBE], [-tuning.PROBE]]) * step
        here, ahead, behind = values_of(in_batches(lambda x: self.force(x)[0], ways, self.lanes))
        is_blocked = behind > -np.inf and ahead < here - tuning.LACKED - 3 * abs(here - behind)
        return point - step[0] if is_blocked else None

    def probed(
        self, basis: np.ndarray, origin: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients. Those and the `offsets` are in the coordinates of `basis`."""
        on_device = jax.device_put(basis)

        def probe(rows: np.ndarray) -> tuple[jax.Array, jax.Array]:
            probes = (origin + lengthened(rows @ basis, self.dimension)).astype(basis.dtype)
            values, slopes = self.force(probes)
            return values, project(on_device, slopes)

        values, slopes = in_batches(probe, offsets, self.lanes)
        return values_of(values), slopes

    def with_peaks(
        self, state: Knowledge, ends: Ends, generator: np.random.Generator
    ) -> tuple[Knowledge, np.ndarray]:
        """Fit each end that is a new peak and is high enough to matter, from the highest down.

        Also returns which ends are settled: fitted, or in no need of it.
        """
        is_settled = np.ones(len(ends.heights), bool)
        for number, (end, height, has_stalled, _) in enumerate(zip(*ends, strict=True)):
            masses = np.array([peak.log_evidence for peak in state.peaks])
            least = masses.max(initial=state.log_evidence) + tuning.NEGLIGIBLE
            # Not even the prior's width would give a lower one any weight.
            if height < least or is_on_a_peak(state, end[None], np.array([height]))[0]:
                continue
            peak = None
            if (has_stalled or not number) and np.sum(masses > least) <= slots_for(
                len(state.basis)
            ):
                end = lengthened(end[None], self.dimension)[0]
                state = state.in_basis(self.spanning(state.basis, end, generator))
                guess = state.fit.components.main
                peak = self.fitted(state.basis, end, height, guess, tuning.PROBE)
            is_settled[number] = peak is not None
            if peak and not is_near(peak.gaussian.mean[None], [p.gaussian for p in state.peaks])[0]:
                peak = peak._replace(end=end[: state.basis.shape[1]], end_height=float(height))
                state = state._replace(peaks=(*state.peaks, peak))
        return state, is_settled


def packed_metric(metric: Gaussian, basis: np.ndarray) -> Mixture:
    scales = lifted(Components.of(metric._replace(stds=np.minimum(metric.stds, 1))), basis)
    return pack(scales, capacity(scales.head))


def is_on_a_peak(state: Knowledge, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Near a known peak or the end of its climb, or at the height that its Laplace fit predicts."""
    own, found = coordinates(state.basis, points), np.zeros(len(points), bool)
    for peak in state.peaks:
        distances = peak.gaussian.distance(own.astype(float))
        errors = np.abs(peak.height - distances**2 / 2 - heights)
        end = peak.gaussian._replace(mean=coordinates(state.basis, peak.end[None])[0])
        found |= (np.minimum(distances, end.distance(own.astype(float))) < tuning.SAME_PEAK) | (
            errors < 1 + 0.01 * distances**2
        )
    return found


def is_near(points: np.ndarray, peaks: Sequence[Gaussian]) -> np.ndarray:
    distances = [peak.distance(points.astype(float)) for peak in peaks]
    return (
        np.reshape(distances, (len(peaks), len(points))).min(axis=0, initial=np.inf)
        < tuning.SAME_PEAK
    )


def as_mixture(peaks: Sequence[Peak]) -> Components:
    gaussians, log_evidences, *_ = zip(*peaks, strict=True)
    weights = normalised(np.array(log_evidences))
    mixture = Components(weights, gaussians, np.zeros(len(peaks), int))
    mixture = mixture.select(weights > np.exp(2 * tuning.NEGLIGIBLE))
    mixture = mixture.heaviest(slots_for(mixture.head))
    return mixture._replace(modes=group_into_modes(mixture.gaussians, tuning.PARTING))

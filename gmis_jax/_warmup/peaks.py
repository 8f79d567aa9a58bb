"""Climb to the posterior's peaks and fit each by its curvature, with a gradient from any source."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.batching import in_batches, padded
from .._base.weights import normalised
from .._evaluation.evaluator import Evaluator
from .._geometry import optimiser
from .._geometry.curvature import laplace
from .._geometry.force import Force
from .._mixture.components import Components, Gaussian
from .._mixture.density import pack
from .._mixture.modes import group_into_modes
from .._mixture.stack import Dense, Stack, slots_for, stacked, unstacked
from .._mixture.subspace import CHUNK, extended, lifted, project
from . import tuning
from .knowledge import Knowledge, Peak, coordinates
from .solving import capacity


class Ends(NamedTuple):
    """Where climbs ended, highest first. `heights` are log posterior densities."""

    points: np.ndarray
    heights: np.ndarray
    has_stalled: np.ndarray


class Climber(NamedTuple):
    """`force` takes `lanes` rows at a time. `can_afford(n)` is whether n more may be solved."""

    force: Force
    lanes: int
    dimension: int
    can_afford: Callable[[int], bool]

    def climb(
        self, starts: np.ndarray, metric: Gaussian, basis: np.ndarray, most: int, share: float = 1
    ) -> Ends:
        """For `most` iterations, or until the best lane and this `share` of all have stalled."""
        scales = lifted(Components.of(metric._replace(stds=np.minimum(metric.stds, 1))), basis)
        mixture = pack(scales, capacity(scales.head))
        rows = padded(starts.T, self.dimension, 0, basis.dtype).T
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
        return Ends(points[order], heights[order], has_stalled[order])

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
        if not self.can_afford(len(basis) + self.lanes):
            return None
        stack = stacked(Components.of(guess))
        dense = Dense(*(part[0] for part in jax.device_get(stack.gaussians)))
        offsets = np.vstack([0 * dense.mean, scale * dense.stds[:, None] * dense.axes])
        centre = coordinates(basis, point[None])[0]
        fit = jax.device_get(laplace(dense, centre, self.slopes_at(basis, point, offsets), scale))
        found = unstacked(Stack(np.zeros(1), Dense(*(part[None] for part in fit))))
        return found and Peak(found.main, height + np.log(found.main.stds).sum())

    def centred(
        self, basis: np.ndarray, gaussian: Gaussian, generator: np.random.Generator
    ) -> Gaussian:
        """Moved from the peak towards the mean, by a Newton step on the average gradient."""
        mean, directions, stds = gaussian
        if not self.can_afford(2 * tuning.MIRRORED_DRAWS):
            return gaussian

        def scaled(rows: np.ndarray, power: int) -> np.ndarray:
            return rows + rows @ directions.T * (stds**power - 1) @ directions

        offsets = scaled(generator.standard_normal((tuning.MIRRORED_DRAWS, len(mean))), 1)
        slopes = self.slopes_at(
            basis, np.zeros(self.dimension), mean + np.vstack([offsets, -offsets])
        )
        pulls = scaled(np.add(*np.split(slopes, 2)) / 2 - mean, 1)
        step, noise = pulls.mean(axis=0), pulls.var(axis=0).sum() / len(pulls)
        # A step that is mostly noise, or longer than the fit is wide, shows that it is no good.
        if not 2 * noise < step @ step < tuning.SAME_PEAK**2 + gaussian.informed / 2:
            return gaussian
        return gaussian._replace(mean=mean + scaled(step, 1))

    def slopes_at(self, basis: np.ndarray, origin: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Both the `offsets` and the gradients are in the coordinates of `basis`."""
        on_device = jax.device_put(basis)

        def slopes(rows: np.ndarray) -> jax.Array:
            probes = (origin + padded((rows @ basis).T, self.dimension).T).astype(basis.dtype)
            return project(on_device, self.force(probes)[1])

        return in_batches(slopes, offsets, self.lanes)

    def with_peaks(
        self,
        state: Knowledge,
        ends: Ends,
        generator: np.random.Generator,
    ) -> Knowledge:
        """Fit each end that is a new peak and is high enough to matter."""
        for end, height, has_stalled in zip(*ends, strict=True):
            known = [peak.gaussian for peak in state.peaks]
            best = max([state.log_evidence, *(peak.log_evidence for peak in state.peaks)])
            # Not even the prior's width would give a lower one any weight.
            if height < best + tuning.NEGLIGIBLE or len(state.peaks) > slots_for(len(state.basis)):
                break
            if is_near(coordinates(state.basis, end[None]), known)[0] or (
                height < ends.heights[0] and not has_stalled
            ):
                continue
            state = state.in_basis(self.spanning(state.basis, end, generator))
            peak = self.fitted(state.basis, end, height, state.fit.components.main, tuning.PROBE)
            if peak and not is_near(peak.gaussian.mean[None], [p.gaussian for p in state.peaks])[0]:
                state = state._replace(peaks=(*state.peaks, peak))
        return state


def is_near(points: np.ndarray, peaks: Sequence[Gaussian]) -> np.ndarray:
    distances = [peak.distance(points.astype(float)) for peak in peaks]
    return np.reshape(distances, (-1, len(points))).min(axis=0, initial=np.inf) < tuning.SAME_PEAK


def by_gradient(evaluator: Evaluator, branch: int, batch: int, limit: float) -> Climber:
    dimension = evaluator.unknowns.dimension
    return Climber(
        functools.partial(evaluator.gradient, branch=branch),
        int(np.clip(tuning.PADDING_VALUES // dimension, 2, min(tuning.LANES, max(batch, 2)))),
        dimension,
        lambda rows: evaluator.spent + rows * evaluator.gradient_cost <= limit,
    )


def as_mixture(peaks: Sequence[Peak]) -> Components:
    gaussians, log_evidences = zip(*peaks, strict=True)
    weights = normalised(np.array(log_evidences))
    mixture = Components(weights, gaussians, np.zeros(len(peaks), int))
    mixture = mixture.select(weights > np.exp(2 * tuning.NEGLIGIBLE))
    mixture = mixture.heaviest(slots_for(mixture.head))
    return mixture._replace(modes=group_into_modes(mixture.gaussians, tuning.PARTING))

"""Optimise the posterior density from many starts at once, with a gradient from any source."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.batching import lengthened
from ..._geometry import optimiser as lbfgs
from ..._geometry.gradients import Gradient, by_differences
from ..._mixture.components import Components, Gaussian
from ..._mixture.density import Mixture, pack
from ..._mixture.stack import stacked
from ..._mixture.subspace import lifted
from ..branch_state import BranchState, Peak
from ..context import Context
from ..mixture_fit import INFORMED, MANY, MINOR, NEGLIGIBLE, PADDING_VALUES, Fit, capacity
from ..options import Options

# Starts at a time. Fewer waste less on the slowest, and more fill a device.
STARTS = 16
# Iterations before the curvature is first measured.
ROUGH_ITERATIONS = 20
# Iterations at most.
MOST_ITERATIONS = 120
# The iterations over which a gain is measured.
_STRIDE = 4
# An optimisation has stalled if they gain less than this log density. A Newton step makes up the
# rest.
_STALLED = 0.05
# Iterations between checks of whether an optimisation has arrived at a known peak.
_GLANCE = 2
# In sd: peaks this close are one.
SAME_PEAK = 3.0
# In log density: a peak this far above a fit is not covered, and a valley this deep parts modes.
LACKED = 3.0
# In sd of the fit: the step of a finite difference.
_DIFFERENCE = 0.05
# Differences are solved in batches of this size.
_DIFFERENCE_BATCH = 32
# A pool of workers is large if its batch is over this.
_LARGE_BATCH = 128
# Differences fill this part of a large pool's batch, which is five solves for each worker.
_OF_LARGE_BATCH = 0.35


class Ends(NamedTuple):
    """Where optimisations ended, and whether at a known peak. `heights` are log densities."""

    points: np.ndarray
    heights: np.ndarray
    has_stalled: np.ndarray
    has_arrived: np.ndarray

    def take(self, rows: Any) -> "Ends":
        return Ends(*(part[rows] for part in self))


class Optimiser(NamedTuple):
    """`gradient` takes `width` rows at a time. `can_afford(n)` is whether n more are paid for."""

    gradient: Gradient
    width: int
    dimension: int
    can_afford: Callable[[int], bool]
    options: Options

    @classmethod
    def by_gradient(cls, context: Context) -> "Optimiser":
        """Build an optimiser that uses the model's own gradient."""
        evaluator, dimension = context.evaluator, context.evaluator.unknowns.dimension
        return cls(
            functools.partial(evaluator.gradient, branch=context.branch),
            int(
                np.clip(
                    PADDING_VALUES // dimension, 2, min(starts_for(context), max(context.batch, 2))
                )
            ),
            dimension,
            lambda rows: context.budget.affords(rows * evaluator.gradient_cost),
            context.options,
        )

    @classmethod
    def for_branch(
        cls, state: BranchState, context: Context, every_direction: bool = False
    ) -> "Optimiser":
        """Build an optimiser that uses the branch's gradient, or else finite differences.

        The differences are along the main component's axes. Those that the data do not inform are
        left out if they are most, unless `every_direction`.
        """
        if state.traits.is_differentiable:
            return cls.by_gradient(context)
        evaluator, batch = context.evaluator, context.batch
        dense = stacked(Components.of(state.fit.components.main)).gaussians
        axes, stds = np.asarray(dense.axes)[0], np.asarray(dense.stds)[0]
        # With the point itself, a multiple of four fills the batches.
        count = np.sum(stds < INFORMED) | 3
        if every_direction or len(stds) <= max(MANY, 2 * count):
            count = len(stds)
        order, dimension = np.argsort(stds, kind="stable")[:count], evaluator.unknowns.dimension
        steps = _DIFFERENCE * stds[order, None] * axes[order] @ state.fit.basis
        width, cost = STARTS // 2, len(steps) + 1
        if evaluator.is_external and batch > _LARGE_BATCH:
            width = int(np.clip(_OF_LARGE_BATCH * batch / cost, width, 8 * width))
        size = batch if evaluator.is_external else min(batch, _DIFFERENCE_BATCH)
        # JAX solves the padding of a batch too.
        each = width * cost if evaluator.is_external else -(-width * cost // size) * size
        values_at = functools.partial(context.values_at, batch=size)
        return cls(
            by_differences(values_at, lengthened(steps, dimension)),
            width,
            dimension,
            lambda rows: context.budget.affords((rows / width + 1) * each),
            context.options,
        )

    def holding(self, scores: np.ndarray) -> "Optimiser":
        """Fix the coefficients numbered `scores` at 0.

        Left free, a kernel's hyperparameters go far from the posterior, to wherever they let the
        other coefficients be smallest.
        """
        is_free = ~np.isin(np.arange(self.dimension), scores)

        def gradient(rows: Array) -> tuple[Array, Array]:
            values, slopes = self.gradient(rows * is_free)
            return values, slopes * is_free

        return self._replace(gradient=gradient) if len(scores) else self

    def run(self, starts: np.ndarray, fit: Fit, iterations: int, share: float = 1) -> Ends:
        """Optimise from one batch of starts, until the best and this `share` of all have stalled.

        The `fit` preconditions it, and the highest end comes first.
        """
        metric = packed_metric(fit.components.main, fit.basis)
        rows = lengthened(starts, self.dimension, fit.basis.dtype)
        rows = rows[np.arange(self.width) % len(rows)]
        strides = itertools.takewhile(
            lambda stride: self.can_afford(stride * self.width), [_STRIDE] * (iterations // _STRIDE)
        )

        def is_done(state: lbfgs.Iterate, gains: np.ndarray) -> bool:
            has_stalled = gains <= _STALLED
            return has_stalled[np.asarray(state.heights).argmax()] and has_stalled.mean() >= share

        state, gains = lbfgs.optimised(rows, self.gradient, metric, strides, is_done)
        points = np.asarray(lbfgs.position(state.best, metric))
        heights = np.asarray(state.heights, float)
        ends = Ends(points, heights, gains <= _STALLED, np.zeros(self.width, bool))
        return ends.take(np.argsort(-heights)[: np.isfinite(heights).sum()])

    def run_in_turn(
        self,
        starts: Callable[[np.ndarray], np.ndarray],
        count: int,
        branch: BranchState,
        may_go_on: Callable[[set[int]], bool],
    ) -> tuple[np.ndarray, Ends]:
        """Optimise from up to `count` numbered starts, each until it stalls or nears a known peak.

        A start that has ended leaves its place in the batch to the next. Returns the numbers of
        those that ended, and their ends.
        """
        fit, known = branch.fit, _known_peaks(branch)
        main, least = fit.components.main, fit.log_evidence + NEGLIGIBLE
        # Far from the peak, its curvature is a poor guide. So the metric is halfway to the prior's.
        metric = packed_metric(main._replace(stds=main.stds**0.5), fit.basis)
        numbers, ends = np.arange(self.width), dict[int, tuple[Any, ...]]()
        points = starts(numbers % count).astype(fit.basis.dtype)
        state = lbfgs.started(points, metric)
        marks, idle, ages = np.zeros((3, self.width)) - [[np.inf], [0], [0]]
        while len(ends) < count and may_go_on(set(ends)) and self.can_afford(_STRIDE * self.width):
            state = lbfgs.iterated(state, self.gradient, metric, _GLANCE)
            seen = (lbfgs.position(state.best, metric), state.heights, state.promise)
            points, heights, promise = map(np.array, seen)
            has_gained = heights > marks + _STALLED
            marks, idle = np.where(has_gained, heights, marks), ~has_gained * (idle + _GLANCE)
            ages, has_stalled = ages + _GLANCE, idle > _STRIDE
            has_arrived = _has_arrived(points, heights, known, fit)
            is_over = has_arrived | has_stalled | (ages >= MOST_ITERATIONS)
            # A low end that still has far to rise was stopped, as by a bound, and shows nothing.
            has_stalled &= (heights > least) | (heights + promise <= least)
            for row in np.flatnonzero(is_over & (numbers < count)):
                end, height = points[row, : fit.basis.shape[1]].copy(), float(heights[row])
                ends[numbers[row]] = (end, height, has_stalled[row], has_arrived[row])
                if not has_arrived[row] and height > least:
                    # Later starts need not go all the way here again.
                    gaussian = main._replace(mean=fit.coordinates(end[None])[0])
                    known.append(Peak(gaussian, height + np.log(gaussian.stds).sum()))
            if is_over.any():
                numbers[is_over] = numbers.max() + 1 + np.arange(is_over.sum())
                points[is_over] = starts(numbers[is_over] % count)
                state = lbfgs.restarted(state, is_over, points, metric)
                marks[is_over], idle[is_over], ages[is_over] = -np.inf, 0, 0
        if not ends:
            return numbers[:0], Ends(points[:0], marks[:0], *np.zeros((2, 0), bool))
        return np.array(list(ends)), Ends(*map(np.array, zip(*ends.values(), strict=True)))


def starts_for(context: Context) -> int:
    """Return the number of starts to take at a time. A brief warm-up takes half as many."""
    return STARTS if context.plan.effort > 1 / 2 else STARTS // 2


def packed_metric(metric: Gaussian, basis: np.ndarray) -> Mixture:
    scales = lifted(Components.of(metric._replace(stds=np.minimum(metric.stds, 1))), basis)
    return pack(scales, capacity(scales.leading))


def _known_peaks(state: BranchState) -> list[Peak]:
    """List the fitted peaks and each mode's heaviest component. A lighter one may hide a peak."""
    weights, gaussians, modes = state.fit.unbiased
    heaviest = [np.argmax(weights * (modes == mode)) for mode in np.unique(modes)]
    heavy = [j for j in heaviest if weights[j] > MINOR]
    total = state.fit.log_evidence
    return [*state.peaks, *(Peak(gaussians[j], total + np.log(weights[j])) for j in heavy)]


def _has_arrived(
    points: np.ndarray, heights: np.ndarray, peaks: Sequence[Peak], fit: Fit
) -> np.ndarray:
    coordinates, found = fit.coordinates(points).astype(float), np.zeros(len(points), bool)
    outside = np.sum(points**2, axis=1) - np.sum(coordinates**2, axis=1)
    for peak in peaks:
        is_close = peak.gaussian.distance(coordinates) ** 2 + outside < SAME_PEAK**2
        found |= is_close & (heights < peak.height + LACKED)
    return found

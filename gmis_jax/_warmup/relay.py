"""Many climbs in a few lanes: a lane whose climb has ended takes the next start."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._geometry import optimiser
from . import tuning
from .knowledge import Knowledge, Peak, coordinates
from .peaks import Climber, Ends, packed_metric


def relay(
    climber: Climber,
    starts: Callable[[np.ndarray], np.ndarray],
    count: int,
    state: Knowledge,
    may_go_on: Callable[[set[int]], bool],
) -> tuple[np.ndarray, Ends]:
    """From up to `count` numbered starts, each until it stalls or nears a known peak.

    Returns the numbers of the climbs that ended, and their ends.
    """
    summits, main, basis = _summits(state), state.fit.components.main, state.basis
    # Far from the peak, its curvature is a poor guide. So the metric is halfway to the prior's.
    metric, numbers = (
        packed_metric(main._replace(stds=main.stds**0.5), basis),
        np.arange(climber.lanes),
    )
    points = starts(numbers % count).astype(basis.dtype)
    climb, ends = optimiser.started(points, metric), dict[int, tuple[Any, ...]]()
    marks, idle, ages = np.zeros((3, climber.lanes)) - [[np.inf], [0], [0]]
    least = state.log_evidence + tuning.NEGLIGIBLE
    while len(ends) < count and may_go_on(set(ends)):
        if not climber.can_afford(tuning.STRIDE * climber.lanes):
            break
        climb = optimiser.climbed(climb, climber.force, metric, tuning.GLANCE)
        seen = (optimiser.position(climb.best, metric), climb.heights, climb.promise)
        points, heights, promise = map(np.array, seen)
        has_gained = heights > marks + tuning.STALLED
        marks, idle = np.where(has_gained, heights, marks), ~has_gained * (idle + tuning.GLANCE)
        ages, has_stalled = ages + tuning.GLANCE, idle > tuning.STRIDE
        has_arrived = _has_arrived(points, heights, summits, basis)
        is_over = has_arrived | has_stalled | (ages >= tuning.LONGEST_CLIMB)
        # A low end that still has far to rise was stopped, as by a bound, and shows nothing.
        has_stalled &= (heights > least) | (heights + promise <= least)
        for lane in np.flatnonzero(is_over & (numbers < count)):
            end, height = points[lane, : basis.shape[1]].copy(), float(heights[lane])
            ends[numbers[lane]] = (end, height, has_stalled[lane], has_arrived[lane])
            if not has_arrived[lane] and height > least:
                # Later climbs need not go all the way here again.
                own = main._replace(mean=coordinates(basis, end[None])[0])
                summits.append(Peak(own, height + np.log(own.stds).sum()))
        if is_over.any():
            numbers[is_over] = numbers.max() + 1 + np.arange(is_over.sum())
            points[is_over] = starts(numbers[is_over] % count)
            climb = optimiser.restarted(climb, is_over, points, metric)
            marks[is_over], idle[is_over], ages[is_over] = -np.inf, 0, 0
    if not ends:
        return numbers[:0], Ends(points[:0], marks[:0], *np.zeros((2, 0), bool))
    return np.array(list(ends)), Ends(*map(np.array, zip(*ends.values(), strict=True)))


def _summits(state: Knowledge) -> list[Peak]:
    """The known peaks, and the heaviest component of each mode. A lighter one may hide a peak."""
    weights, gaussians, modes = state.fit.unbiased
    heaviest = [np.argmax(weights * (modes == mode)) for mode in np.unique(modes)]
    heavy = [j for j in heaviest if weights[j] > tuning.MINOR]
    return [
        *state.peaks,
        *(Peak(gaussians[j], state.log_evidence + np.log(weights[j])) for j in heavy),
    ]


def _has_arrived(
    points: np.ndarray, heights: np.ndarray, summits: Sequence[Peak], basis: np.ndarray
) -> np.ndarray:
    own, found = coordinates(basis, points).astype(float), np.zeros(len(points), bool)
    outside = np.sum(points**2, axis=1) - np.sum(own**2, axis=1)
    for peak in summits:
        is_close = peak.gaussian.distance(own) ** 2 + outside < tuning.SAME_PEAK**2
        found |= is_close & (heights < peak.height + tuning.LACKED)
    return found

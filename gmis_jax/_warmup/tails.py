"""Weigh the thin tails that trails have found, and cover those that matter.

Where a model saturates, a plateau with a thousandth of the posterior can hold half of a variance.
No fit learns of it from draws, and no local move walks that far.
"""

from typing import NamedTuple

import numpy as np

from .._base.batching import joined, lengthened
from .._base.weights import logsumexp
from .._evaluation.evaluator import Evaluator
from .._mixture.components import Components, Gaussian
from .._mixture.subspace import lifted
from .._mixture.watched import Tails
from . import climbers, trails, tuning
from .knowledge import Knowledge, coordinates
from .solving import solved_at, values_of

_GRID = 64


class _Line(NamedTuple):
    """A trail in terms of the score `gauge` · x − `centre`, whose bulk has an sd of 1.

    `step` raises the score by 1. The `knots` have the scores `reaches`, and the states `scores`.
    `promise` is roughly the log of the variance that it holds, plus a constant.
    """

    home: Gaussian
    gauge: np.ndarray
    centre: float
    step: np.ndarray
    knots: np.ndarray
    reaches: np.ndarray
    scores: np.ndarray
    promise: float

    def at(self, reaches: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(reaches, self.reaches, own) for own in self.knots.T])


def scouted(
    state: Knowledge, evaluator: Evaluator, batch: int, limit: float
) -> tuple[Tails, Components] | None:
    """Any tails that hold part of a variance, and a defensive component along each."""
    if state.fit.temperature < 1:
        return None
    allowance = max(tuning.LEAST_SEARCH, tuning.TAILS_OF_WARM_UP * evaluator.spent)
    climber = climbers.for_state(state, evaluator, batch, min(limit, evaluator.spent + allowance))
    points = coordinates(state.basis, state.starts.coefficients)
    lines = [line for trail in trails.followed(state, climber) if (line := _line(trail, points))]
    found = []
    for line in sorted(lines, key=lambda own: -own.promise)[: tuning.TAILS]:
        count = np.ceil(np.log(line.reaches[-1] / tuning.TAIL_EDGE) / np.log(tuning.OUTWARDS))
        stops = np.geomspace(tuning.TAIL_EDGE, line.reaches[-1], int(count) + 1)
        if evaluator.spent + tuning.SHIFTED * len(stops) + batch > limit:
            break
        grid = np.geomspace(stops[0], stops[-1], _GRID)
        logs = _log_densities(line, stops, state, evaluator, batch)
        squares = grid**2 * np.exp(np.interp(grid, stops, logs))
        if (moment := squares @ np.gradient(grid)) > tuning.TAIL_SHARE:
            covering = _along(line.home, line.at(grid), squares)
            found.append((_described(line, moment, state.basis), covering))
    if not found:
        return None
    tails, gaussians = zip(*found, strict=True)
    along = Components(np.full(len(found), 1 / len(found)), gaussians, np.full(len(found), -1))
    return joined(tails), lifted(along, state.basis)


def _line(trail: trails.Trail, points: np.ndarray) -> _Line | None:
    """None if it is too short to hide anything from the draws."""
    home, knots = trail.home, np.array([trail.home.mean, *trail.knots])
    heading = home.scaled(knots[len(knots) // 2] - home.mean, -1)
    gauge = home.scaled(heading, -1)
    scores = points @ gauge
    middle, width = trails.bulk(scores)
    if not width > 0:
        return None
    gauge, centre, scores = gauge / width, float(middle / width), scores / width
    reaches, step = knots @ gauge - centre, home.scaled(heading)
    # A trail may set out on the steep side, or stray, before it finds its heading.
    is_onward = np.append(True, reaches[1:] > np.maximum.accumulate(reaches)[:-1])
    knots, reaches = knots[is_onward], reaches[is_onward]
    if len(reaches) < 2 or reaches[-1] < tuning.SHORTEST_TAIL:
        return None
    heights = np.array(trail.heights)[is_onward[1:]]
    promise = np.max(heights + 3 * np.log(np.maximum(reaches[1:], 1)))
    step = step / (step @ gauge)
    return _Line(home, gauge, centre, step, knots, reaches, scores - centre, promise)


def _log_densities(
    line: _Line, stops: np.ndarray, state: Knowledge, evaluator: Evaluator, batch: int
) -> np.ndarray:
    """Of the score. A trail's heights leave out its width, so posterior states are shifted to each
    stop. The mean ratio of their densities there and at home needs no evidence."""
    chosen = np.arange(0, len(line.scores), -(-len(line.scores) // tuning.SHIFTED))
    states, scores = state.starts.take(chosen), line.scores[chosen]
    shifts = (line.at(stops) - line.knots[0])[:, None]
    shifts = shifts + (line.reaches[0] - scores[:, None]) * line.step
    before, points = states.coefficients, coordinates(state.basis, states.coefficients)
    moves = lengthened(np.vstack(shifts) @ state.basis, before.shape[1])
    solved = solved_at(evaluator, np.tile(before, (len(stops), 1)) + moves, batch)
    there, here = (values_of(own.branches[:, state.branch]) for own in (solved, states))
    ratios = there.reshape(len(stops), -1) - np.maximum(here, tuning.LOWEST)
    ratios -= np.sum(shifts * (points + shifts / 2), axis=2) + (scores**2 + np.log(2 * np.pi)) / 2
    # The largest may be a fluke.
    logs = logsumexp(np.sort(ratios)[:, :-1]) - np.log(len(chosen))
    # A rise is another mode, which is the search's business.
    return np.maximum(np.minimum.accumulate(logs), tuning.LOWEST)


def _described(line: _Line, moment: float, basis: np.ndarray) -> Tails:
    sd = 1 / np.linalg.norm(line.gauge)
    direction, edge = sd * line.gauge @ basis, sd * (line.centre + tuning.TAIL_EDGE)
    return Tails(*(np.array([own]) for own in (direction, sd * line.centre, edge, sd**2 * moment)))


def _along(home: Gaussian, path: np.ndarray, weights: np.ndarray) -> Gaussian:
    """`home` moved to the middle of the `path`, and drawn out along it."""
    shares = weights / weights.sum()
    mean = shares @ path
    _, lengths, axes = np.linalg.svd(np.sqrt(shares)[:, None] * (path - mean), full_matrices=False)
    stretch, directions, stds = lengths[0] * axes[0], home.directions.astype(float), home.stds
    if len(directions) < len(mean):
        directions = np.linalg.qr(np.vstack([directions, stretch]).T)[0].T
        stds = np.append(stds, 1.0)
    root = np.column_stack([np.diag(stds), directions @ stretch])
    turned, stds, _ = np.linalg.svd(root, full_matrices=False)
    return Gaussian(mean, turned.T @ directions, stds)

"""Weigh the thin tails that probes have found, and cover those that matter.

Where a model saturates, a plateau with a thousandth of the posterior can hold half of a variance.
No fit learns of it from draws, and no local move goes that far.
"""

from typing import NamedTuple

import numpy as np

from ..._base.batching import joined, lengthened
from ..._base.weights import logsumexp
from ..._mixture.components import Components, Gaussian
from ..._mixture.subspace import lifted
from ..._mixture.watched import Tails
from ..branch_state import BranchState
from ..context import Context
from ..mixture_fit import LOWEST
from ..peaks.batched_optimiser import Optimiser
from ..reports import ProbedTails
from ..solve_store import log_likelihoods
from . import tail_probes
from .tail_probes import OUTWARDS, TailProbe

# The tails of a run at most.
MOST_TAILS = 4
# The solves that the probes may take.
_ALLOWANCE = 3072
# They may take this share of warm-up instead, if that is more.
_OF_WARM_UP = 0.1
# A tail begins so many sd out.
_TAIL_EDGE = 3.5
# It matters if it holds this share of a variance.
_TAIL_SHARE = 0.05
# One that matters and ends within so many sd holds 1 in 1,000 draws, so it needs no help.
_SHORTEST_TAIL = 10.0
# The states that are shifted to weigh a tail.
_SHIFTED = 32
_GRID = 64
# The log density of a score at the middle of its bulk, which no tail can pass.
_LOG_PEAK = -np.log(2 * np.pi) / 2


class _Line(NamedTuple):
    """A probe in terms of the score `gauge` · x − `centre`, whose bulk has an sd of 1.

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
        """Interpolate between the knots, to the points whose scores are `reaches`."""
        return np.column_stack(
            [np.interp(reaches, self.reaches, column) for column in self.knots.T]
        )


def probe(state: BranchState, context: Context) -> tuple[BranchState, ProbedTails]:
    """Find any tails that hold part of a variance, and add a defensive component along each."""
    if not context.options.tail_probes:
        return state, ProbedTails(0)
    fit, budget = state.fit, context.budget
    allowed = budget.at_most(max(_ALLOWANCE, _OF_WARM_UP * budget.spent))
    probes = tail_probes.followed(
        state, Optimiser.for_branch(state, context._replace(budget=allowed))
    )
    points = fit.coordinates(state.typical.coefficients)
    lines, found = [line for probed in probes if (line := _line(probed, points))], []
    for line in sorted(lines, key=lambda candidate: -candidate.promise)[:MOST_TAILS]:
        count = np.ceil(np.log(line.reaches[-1] / _TAIL_EDGE) / np.log(OUTWARDS))
        stops = np.geomspace(_TAIL_EDGE, line.reaches[-1], int(count) + 1)
        if not budget.affords(_SHIFTED * len(stops) + context.batch):
            break
        grid = np.geomspace(stops[0], stops[-1], _GRID)
        logs = _log_densities(line, stops, state, context)
        squares = grid**2 * np.exp(np.interp(grid, stops, logs))
        if (moment := squares @ np.gradient(grid)) > _TAIL_SHARE:
            covering = _along(line.home, line.at(grid), squares)
            found.append((_described(line, moment, state.fit.basis), covering))
    if not found:
        return state, ProbedTails(0)
    tails, gaussians = zip(*found, strict=True)
    along = Components(np.full(len(found), 1 / len(found)), gaussians, np.full(len(found), -1))
    if context.options.tail_components:
        fit = fit.defended_by(lifted(along, fit.basis))
    return state._replace(fit=fit, tails=joined(tails)), ProbedTails(len(found))


def _line(probed: TailProbe, points: np.ndarray) -> _Line | None:
    """Turn a probe into a `_Line`, or None if it is too short to hide anything from the draws."""
    home, knots = probed.home, np.array([probed.home.mean, *probed.knots])
    heading = home.scaled(knots[len(knots) // 2] - home.mean, -1)
    gauge = home.scaled(heading, -1)
    scores = points @ gauge
    middle, width = tail_probes.bulk(scores)
    if not width > 0:
        return None
    gauge, centre, scores = gauge / width, float(middle / width), scores / width
    reaches, step = knots @ gauge - centre, home.scaled(heading)
    # A probe may set out on the steep side, or stray, before it finds its heading.
    is_onward = np.append(True, reaches[1:] > np.maximum.accumulate(reaches)[:-1])
    knots, reaches = knots[is_onward], reaches[is_onward]
    if len(reaches) < 2 or reaches[-1] < _SHORTEST_TAIL:
        return None
    heights = np.array(probed.heights)[is_onward[1:]]
    promise = np.max(heights + 3 * np.log(np.maximum(reaches[1:], 1)))
    step = step / (step @ gauge)
    return _Line(home, gauge, centre, step, knots, reaches, scores - centre, promise)


def _log_densities(
    line: _Line, stops: np.ndarray, state: BranchState, context: Context
) -> np.ndarray:
    """The log density of the score at each of the `stops`.

    A probe's heights leave out the tail's width, so posterior states are shifted to each stop. The
    mean ratio of their densities there and at home needs no evidence.
    """
    chosen = np.arange(0, len(line.scores), -(-len(line.scores) // _SHIFTED))
    states, scores = state.typical.take(chosen), line.scores[chosen]
    shifts = (line.at(stops) - line.knots[0])[:, None]
    shifts = shifts + (line.reaches[0] - scores[:, None]) * line.step
    before, points = states.coefficients, state.fit.coordinates(states.coefficients)
    moves = lengthened(np.vstack(shifts) @ state.fit.basis, before.shape[1])
    solved = context.solve(np.tile(before, (len(stops), 1)) + moves)
    there, here = (log_likelihoods(batch.branches[:, state.branch]) for batch in (solved, states))
    ratios = there.reshape(len(stops), -1) - np.maximum(here, LOWEST)
    ratios -= np.sum(shifts * (points + shifts / 2), axis=2) + (scores**2 + np.log(2 * np.pi)) / 2
    # The largest may be a fluke.
    logs = logsumexp(np.sort(ratios)[:, :-1]) - np.log(len(chosen))
    # A rise is another mode, which is the search's business, or shows that the states are astray.
    return np.clip(np.minimum.accumulate(logs), LOWEST, _LOG_PEAK)


def _described(line: _Line, moment: float, basis: np.ndarray) -> Tails:
    """Describe a tail in coefficients, for the check that the draws reach it."""
    sd = 1 / np.linalg.norm(line.gauge)
    direction, edge = sd * line.gauge @ basis, sd * (line.centre + _TAIL_EDGE)
    return Tails(
        *(np.array([value]) for value in (direction, sd * line.centre, edge, sd**2 * moment))
    )


def _along(home: Gaussian, path: np.ndarray, weights: np.ndarray) -> Gaussian:
    """Move `home` to the middle of the `path`, and draw it out along the path."""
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

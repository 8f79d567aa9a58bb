"""Scout: look for modes that the fit lacks. It ends when it finds no new peak.

A narrow mode holds almost no mass until the last temperatures, so tempering passes it by. Yet a
draw in its basin has a likelihood far above what the known modes predict, and makes a good start.
"""

import math

import numpy as np

from .._base.batching import padded
from .._base.weights import logsumexp
from .._evaluation.evaluator import Evaluator
from .._geometry.force import by_differences
from .._mixture.components import Gaussian
from .._mixture.stack import slots_for
from . import jumping, peaks, tuning
from .knowledge import Draws, Knowledge, Peak, Rounds, coordinates
from .outcome import Shortfall
from .plan import Plan
from .solving import completed, solved_at, terms_at, values_of


def advance(
    state: Knowledge, explored: Draws, evaluator: Evaluator, plan: Plan, block: int, limit: float
) -> tuple[Knowledge, float]:
    """Climb from the draws that lie behind a dip. New peaks go to the jumps, to be refined."""
    heads, values = explored.solves.heads, values_of(explored.solves.branches[:, state.branch])
    generator = plan.generator(block)
    # One batch serves this many, or fewer if they are so long that batches are small.
    rows = _unexplained(state, heads, values)[
        : min(tuning.ROUND, 4 * plan.batch) // len(tuning.STOPS)
    ]
    candidates = completed(heads[rows], state.basis.shape[1], generator)
    starts = _behind_a_dip(state, candidates, evaluator, plan.batch, limit)
    if len(starts):
        if state.is_differentiable:
            climber = peaks.by_gradient(evaluator, state.branch, plan.batch, limit)
            starts = climber.climb(
                starts, Gaussian.prior(len(state.basis)), state.basis, tuning.ROUGH_CLIMB
            ).points
        else:
            climber = _by_differences(state, evaluator, plan.batch, limit)
    if len(starts):
        ends = climber.climb(starts, state.fit.components.main, state.basis, tuning.LONGEST_CLIMB)
        is_new = ~peaks.is_near(
            coordinates(state.basis, ends.points), state.fit.components.gaussians
        )
        state = climber.with_peaks(state, peaks.Ends(*(part[is_new] for part in ends)), generator)
    return _with_missing_peaks(state), math.nan


def _with_missing_peaks(state: Knowledge) -> Knowledge:
    """Those that the first climbs found count too, since tempering may have lost them."""
    fitted, total = state.fit.unbiased, state.log_evidence
    missing = [
        peak
        for peak in state.peaks
        if peak.log_evidence > total + tuning.NEGLIGIBLE
        and not peaks.is_near(peak.gaussian.mean[None], fitted.gaussians)[0]
    ]
    if not missing:
        return state._replace(phase="done")
    if len(fitted.weights) + len(missing) > slots_for(len(state.basis)):
        state = state._replace(shortfalls=(Shortfall("unfitted_peak"),))
    parts = [Peak(g, total + np.log(w + 1e-300)) for w, g in zip(*fitted[:2], strict=True)]
    # Each peak is offered once, and the jumps decide what it is worth.
    offered = tuple(peak._replace(log_evidence=-math.inf) for peak in state.peaks)
    state = jumping.from_fit(
        state._replace(peaks=offered), peaks.as_mixture([*parts, *missing]), 1.0
    )
    return state._replace(rounds=Rounds(state.fit, 2 * tuning.ROUND, final=1))


def _unexplained(state: Knowledge, heads: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows that the fit does not explain: the most surprising and the best, in turn."""
    predicted = (
        logsumexp(terms_at(state.fit.unbiased, coordinates(state.basis, heads)))
        + state.log_evidence
    )
    peak = values_of(state.starts.branches[:, state.branch]).max()
    surprise = (values - predicted) / (np.maximum(peak - predicted, 0) + tuning.ORDINARY)
    is_news = surprise > tuning.SURPRISE
    if state.is_tempered and np.median(np.abs(surprise[np.isfinite(values)])) > tuning.SURPRISE:
        # The fit predicts most draws badly, and tempering has weighed all but a higher peak.
        is_news &= values > peak
    found = np.flatnonzero(is_news)
    ranks = [np.argsort(np.argsort(-merit[found])) for merit in (surprise, values)]
    return found[np.argsort(np.minimum(*ranks), kind="stable")]


def _behind_a_dip(
    state: Knowledge, heads: np.ndarray, evaluator: Evaluator, batch: int, limit: float
) -> np.ndarray:
    """Points from which the likelihood falls on the way to the nearest known mode, best first."""
    stops = np.array(tuning.STOPS)
    if not len(heads) or evaluator.spent + 4 * max(tuning.ROUND, batch) > limit:
        return heads[:0]
    fitted, points, ways = state.fit.components, coordinates(state.basis, heads), []
    for point, nearest in zip(points, terms_at(fitted, points).argmax(axis=1), strict=True):
        mean, directions, stds = fitted.gaussians[nearest]
        ways.append(np.clip(2 - 2 * stds**2, 0, 1) * (directions @ (mean - point)) @ directions)
    visited = heads[:, None] + stops[:, None] * (np.array(ways) @ state.basis)[:, None]
    solved = solved_at(evaluator, visited.reshape(-1, heads.shape[1]), batch)
    values = np.maximum(values_of(solved.branches[:, state.branch]), tuning.LOWEST).reshape(
        len(heads), -1
    )
    highest, peak = (
        np.maximum.accumulate(values, axis=1),
        values_of(state.starts.branches[:, state.branch]).max(),
    )
    dips = highest - values > 2 + 0.02 * np.abs(peak - highest)
    before = np.where(np.cumsum(dips, axis=1) == 0, values, -np.inf)
    rows = [i for i in np.argsort(-before.max(axis=1)) if dips[i].any()]
    return visited[rows, before.argmax(axis=1)[rows]]


def _by_differences(
    state: Knowledge, evaluator: Evaluator, batch: int, limit: float
) -> peaks.Climber:
    """Within the directions that the main mode informs."""
    _, directions, stds = state.fit.components.main
    count = int(np.clip(np.sum(stds < 0.9), 1, tuning.DEAREST_GRADIENT // 2))
    order, dimension = np.argsort(stds)[:count], evaluator.unknowns.dimension
    steps = tuning.PROBE / 4 * stds[order, None] * directions[order] @ state.basis
    lanes, size = tuning.LANES // 4, batch if evaluator.is_external else min(batch, tuning.CHAINS)

    def values_at(points: np.ndarray) -> np.ndarray:
        return values_of(solved_at(evaluator, points, size).branches[:, state.branch])

    return peaks.Climber(
        by_differences(values_at, padded(steps.T, dimension).T),
        lanes,
        dimension,
        lambda rows: (
            evaluator.spent + (rows / lanes + 1) * (lanes * (2 * count + 1) + size) <= limit
        ),
    )

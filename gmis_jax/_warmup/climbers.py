"""A climber for each source of gradients."""

import functools

import numpy as np

from .._base.batching import lengthened
from .._evaluation.evaluator import Evaluator
from .._geometry.force import by_differences
from .._mixture.components import Components
from .._mixture.stack import stacked
from . import tuning
from .knowledge import Knowledge
from .peaks import Climber
from .solving import solved_at, values_of


def by_gradient(evaluator: Evaluator, branch: int, batch: int, limit: float) -> Climber:
    dimension = evaluator.unknowns.dimension
    return Climber(
        functools.partial(evaluator.gradient, branch=branch),
        int(np.clip(tuning.PADDING_VALUES // dimension, 2, min(tuning.LANES, max(batch, 2)))),
        dimension,
        lambda rows: evaluator.spent + rows * evaluator.gradient_cost <= limit,
    )


def for_state(state: Knowledge, evaluator: Evaluator, batch: int, limit: float) -> Climber:
    """Without a gradient, by differences along the main mode's axes. Once it is known which of
    them are informed, the rest are left out if they are most."""
    if state.is_differentiable:
        return by_gradient(evaluator, state.branch, batch, limit)
    dense = stacked(Components.of(state.fit.components.main)).gaussians
    axes, stds = np.asarray(dense.axes)[0], np.asarray(dense.stds)[0]
    # With the point itself, a multiple of four fills the batches.
    count = np.sum(stds < tuning.INFORMED) | 3
    if state.phase == "optimise" or len(stds) <= max(tuning.MANY, 2 * count):
        count = len(stds)
    order, dimension = np.argsort(stds, kind="stable")[:count], evaluator.unknowns.dimension
    steps = tuning.PROBE / 4 * stds[order, None] * axes[order] @ state.basis
    lanes = tuning.LANES // 2
    if evaluator.is_external and batch > tuning.CHAINS:
        lanes = int(np.clip(tuning.CLIMBED_OF_BATCH * batch / (len(steps) + 1), lanes, 8 * lanes))
    size = batch if evaluator.is_external else min(batch, tuning.LOCAL_CHAINS)

    def values_at(points: np.ndarray) -> np.ndarray:
        return values_of(solved_at(evaluator, points, size).branches[:, state.branch])

    def can_afford(rows: int) -> bool:
        return evaluator.spent + (rows / lanes + 1) * (lanes * (len(steps) + 1) + size) <= limit

    return Climber(
        by_differences(values_at, lengthened(steps, dimension)), lanes, dimension, can_afford
    )

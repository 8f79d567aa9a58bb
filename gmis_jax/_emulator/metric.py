"""The distance between fields in which the emulator is fitted."""

from typing import NamedTuple

import numpy as np

from .prior_map import PriorMap

# The directions of each kind along which the emulator can bend, at most and at least. On a large
# mesh, those of each kind may hold so many coefficients. Its slopes have no such limit.
_MOST_BENT = 128
_FEWEST_BENT = 32
_BENT_VALUES = 2**26
# The prior's modes keep a share of the metric, so that no direction is forgotten. It counts as so
# many solves, since it also lets the errors pose as slopes where there are none.
_FIELD_SOLVES = 10


class Metric(NamedTuple):
    """The linear kernel weighs each cell by its `cell_weights`, learned from `num_solves` solves.

    The Gaussian kernel measures distance along the prior's leading `modes`, and along the `axes`
    that the data respond to. Both are covectors, whose prior variances sum to about 1.
    """

    cell_weights: np.ndarray
    modes: np.ndarray
    axes: np.ndarray
    num_solves: int = 0

    def bent_covectors(self, mode_share: float) -> np.ndarray:
        """Return the Gaussian kernel's covectors. Their number is the same in every round."""
        rows = np.vstack([mode_share**0.5 * self.modes, (1 - mode_share) ** 0.5 * self.axes])
        return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows

    def reweigh(
        self, prior: PriorMap, cell_weights: np.ndarray, scores: np.ndarray, num_solves: int
    ) -> "Metric":
        """Return the metric with new `cell_weights`.

        A model can bend in a cell where it has no slope, so the modes follow only half way.
        """
        modes = self.modes
        if not np.allclose(cell_weights, self.cell_weights, atol=0):
            blend = (cell_weights + prior.cell_weights) / 2
            modes = prior.leading_modes(blend, len(modes), scores)
        return Metric(cell_weights, modes, self.axes, num_solves)


def mode_share(num_solves: int) -> float:
    return _FIELD_SOLVES / (_FIELD_SOLVES + num_solves)


def first_metric(prior: PriorMap, spans_the_prior: bool) -> Metric:
    """Return the plain distance between fields. Exact terms need modes that span the prior."""
    room = int(np.clip(_BENT_VALUES // prior.unknowns.dimension, _FEWEST_BENT, _MOST_BENT))
    count = prior.rank if spans_the_prior else min(room, prior.rank)
    modes = prior.leading_modes(prior.cell_weights, count, prior.median_scores)
    axes = np.zeros((min(room, prior.rank), prior.cells), modes.dtype)
    return Metric(prior.cell_weights, modes, axes)

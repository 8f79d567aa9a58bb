"""The prior as an emulator uses it: products with the root of its covariance, and no matrix.

The map from coefficients to latent fields is linear once the scores of any unknown lengths and
variances are fixed. A cell is one value of those fields, which is all that the model sees.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from .._base.batching import lengthened, padded
from .._priors.maps import apply_map
from .._priors.unknowns import Unknowns
from .._solves.outside import to_coefficients

# The fields that are mapped at once at most, and the coefficients that they may hold.
_MOST_ROWS = 64
_ROW_VALUES = 2**23


class PriorMap:
    """Maps `rows` fields at a time. A field has `cells` values, and varies in `rank` directions."""

    def __init__(self, unknowns: Unknowns, batch: int) -> None:
        self.unknowns, self.cells = unknowns, unknowns.latents.size
        self.rank = min(self.cells, len(unknowns.relative_eigenvalues))
        self.rows = int(np.clip(_ROW_VALUES // unknowns.dimension, 1, min(batch, _MOST_ROWS)))
        self.median_scores = np.zeros(len(unknowns.score_positions))
        self.group_sizes = [size for (size,) in unknowns.latents.shapes]
        # So that the leading modes of all priors weigh alike.
        totals = np.array([spectrum.sum() for spectrum in unknowns.spectra])
        self.cell_weights = np.repeat(totals / totals.sum() / self.group_sizes, self.group_sizes)

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Return the coefficients of so many prior draws."""
        shape = (count, self.unknowns.dimension)
        return generator.standard_normal(shape, np.float32).astype(self.unknowns.dtype, copy=False)

    def with_scores(self, coefficients: np.ndarray, scores: np.ndarray) -> np.ndarray:
        changed = np.array(coefficients, self.unknowns.dtype)
        changed[:, self.unknowns.score_positions] = scores
        return changed

    def to_fields(self, coefficients: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the latent fields (row, cell) at these `scores`."""

        def map_batch(rows: np.ndarray) -> np.ndarray:
            latents = apply_map(self.unknowns.field_map, self.with_scores(rows, scores))
            return np.asarray(latents)[:, : self.cells]

        return self._in_batches(map_batch, coefficients, self.cells)

    def pull_back(self, covectors: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Return the gradients of `covectors` @ field at the coefficients `origin`."""
        unknowns = self.unknowns
        origins = np.repeat(origin[None], self.rows, axis=0).astype(unknowns.dtype)

        def pull_batch(rows: np.ndarray) -> Any:
            slopes = lengthened(rows, unknowns.latent_size)
            return to_coefficients(unknowns.field_map, origins, slopes)

        return self._in_batches(pull_batch, covectors, unknowns.dimension)

    def origin(self, scores: np.ndarray) -> np.ndarray:
        """Return the coefficients of the prior's mean field, with these `scores`."""
        return self.with_scores(np.zeros((1, self.unknowns.dimension)), scores)[0]

    def leading_modes(self, cell_weights: np.ndarray, count: int, scores: np.ndarray) -> np.ndarray:
        """Return covectors whose squares sum to most of a field's weighted squared norm.

        They come from a randomised range finder (Halko, Martinsson and Tropp, 2011).
        """
        scales = np.sqrt(cell_weights).astype(self.unknowns.dtype)
        if self.cells <= count:
            return np.diag(scales)
        rows = self.draw(count, np.random.default_rng(0))
        modes = _orthonormalise(self.to_fields(rows, scores) * scales) * scales
        rows = self.pull_back(modes, self.origin(scores))
        return _orthonormalise(self.to_fields(rows, scores) * scales) * scales

    def _in_batches(
        self, function: Callable[[np.ndarray], Any], rows: np.ndarray, width: int
    ) -> np.ndarray:
        # Waiting for each batch keeps a large field's coefficients from piling up on the device.
        found = np.empty((len(rows), width), self.unknowns.dtype)
        for start in range(0, len(rows), self.rows):
            part = rows[start : start + self.rows]
            result = function(padded(part, self.rows, 0, self.unknowns.dtype))
            found[start : start + self.rows] = np.asarray(result)[: len(part)]
        return found


def _orthonormalise(rows: np.ndarray) -> np.ndarray:
    return linalg.qr(rows.T, overwrite_a=True, mode="economic", check_finite=False)[0].T

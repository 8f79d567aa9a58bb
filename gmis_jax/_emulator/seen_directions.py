"""The few directions of the prior on which a fitted emulator depends.

The emulator reads a field through some covectors, its inputs. The chains move only in the span of
those, at points that are standard normal under the prior. Every other direction keeps its prior
exactly, so nothing that the emulator has learned is left out, on any mesh.
"""

from typing import NamedTuple

import numpy as np

from .._base.batching import padded
from .offsets import Offsets
from .prior_map import PriorMap

# A combination of inputs with less than this share of their prior sd is mostly float32's rounding.
_ROUNDING = 1e-5
# The same, for locating a field that need not be a draw at these very scores.
_DAMPING = 1e-3


class Subspace(NamedTuple):
    """A point is `basis` @ coefficients, with any unknown lengths and variances at `scores`.

    The inputs are `covectors` @ field, which is point @ `to_inputs`. Their prior sd are `sizes`.
    Room that the basis does not need holds points that mean nothing.
    """

    prior: PriorMap
    scores: np.ndarray
    covectors: np.ndarray
    sizes: np.ndarray
    basis: np.ndarray
    to_inputs: np.ndarray

    @property
    def dimension(self) -> int:
        return len(self.basis)

    def lift(self, points: np.ndarray) -> np.ndarray:
        """Return the coefficients of least norm that give these points."""
        return self.prior.with_scores(points.astype(self.basis.dtype) @ self.basis, self.scores)

    def condition(self, points: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Return the coefficients of prior `draws`, each conditioned on one of the `points`."""
        shifts = (points - draws @ self.basis.T).astype(draws.dtype) @ self.basis
        return self.prior.with_scores(draws + shifts, self.scores)

    def read_inputs(self, fields: np.ndarray) -> np.ndarray:
        return Offsets.from_zero(fields).project(self.covectors)

    def locate(self, fields: np.ndarray) -> np.ndarray:
        """Return the points of some latent fields."""
        points = self.read_inputs(fields) @ self._from_inputs(_DAMPING)
        return points.astype(self.basis.dtype)

    def to_covectors(self, directions: np.ndarray) -> np.ndarray:
        """Return the covectors that read `directions` @ point from a field."""
        mixing = directions @ self._from_inputs(_ROUNDING / 10).T
        return Offsets.from_zero(self.covectors).combine(mixing, self.covectors.dtype)

    def _from_inputs(self, damping: float) -> np.ndarray:
        left, gains, right = np.linalg.svd(self.to_inputs / self.sizes, full_matrices=False)
        return right.T * (gains / (gains**2 + damping**2)) @ left.T / self.sizes[:, None]


def find_subspace(
    prior: PriorMap, covectors: np.ndarray, scores: np.ndarray, like: Subspace | None = None
) -> Subspace:
    """Return the span of the `covectors`, with its axes turned to match those of a `like` one.

    A point then means nearly the same in both, so chains carry over, and so do random numbers.
    """
    is_used = covectors.any(axis=1)
    pulled = Offsets.from_zero(prior.pull_back(covectors[is_used], prior.origin(scores)))
    products = pulled.gram()
    sizes = np.sqrt(np.diag(products))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(products / sizes / sizes[:, None])
    dimension = min(len(covectors), prior.rank)
    kept = np.flatnonzero(values > _ROUNDING**2)[::-1][:dimension]
    gains, vectors = np.sqrt(values[kept]), vectors[:, kept]
    mixing = padded((vectors / gains).T / sizes, dimension)
    to_inputs, all_sizes = np.zeros((dimension, len(covectors))), np.ones(len(covectors))
    to_inputs[: len(kept), is_used], all_sizes[is_used] = (vectors * gains).T * sizes, sizes
    if like is not None and like.dimension == dimension:
        # The orthogonal Procrustes problem.
        left, _, right = np.linalg.svd((mixing @ pulled.project(like.basis)).T)
        mixing, to_inputs = left @ right @ mixing, left @ right @ to_inputs
    basis = pulled.combine(mixing, prior.unknowns.dtype)
    return Subspace(prior, scores, covectors, all_sizes, basis, to_inputs)

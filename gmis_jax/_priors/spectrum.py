"""The prior's eigenproblem W^½ C W^½ v = α v, always in float64 on the host.

Each solver returns the eigenvalues α, descending, and `modes` with rows √α_k e_k, so that
C = modesᵀ modes. Eigenvalues lost in rounding are left out.
"""

from typing import NamedTuple

import numpy as np

from .._base.memory import require_memory
from ..kernels import Exponential
from .covariance import Kernel, covariance_between, is_ours

_ROUNDING = 1e-14
# Above this many points, the cubic cost of the dense solver is worth avoiding.
_DENSE_POINTS = 1000


class Spectrum(NamedTuple):
    eigenvalues: np.ndarray
    modes: np.ndarray


def default_weights(points: np.ndarray) -> np.ndarray:
    """Return quadrature weights: the trapezoid rule in 1-D, and equal weights otherwise.

    In 1-D, repeated points share a weight.
    """
    if points.ndim > 1 or np.ptp(points) == 0:
        return np.full(len(points), 1 / len(points))
    nodes, node_of_point, repeats = np.unique(points, return_inverse=True, return_counts=True)
    edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    weights = (np.diff(edges) / repeats)[node_of_point]
    # Dividing by a vanishing weight would magnify rounding errors.
    return np.maximum(weights, 1e-4 * weights.mean())


def of_kernel(kernel: Kernel, points: np.ndarray, weights: np.ndarray) -> Spectrum:
    remedy = "Use one of gm.kernels, or fewer points."
    require_memory(24 * len(points) ** 2, f"An exact prior on {len(points):,} `points`", remedy)
    if len(points) > _DENSE_POINTS and is_ours(kernel):
        # Closer points would leave the tridiagonal precision matrix too ill-conditioned.
        are_apart = points.ndim == 1 and np.diff(np.sort(points)).min() > 1e-5 * np.ptp(points)
        if isinstance(kernel, Exponential) and are_apart:
            return _of_markov_kernel(kernel, points, weights)
        spectrum = of_low_rank_kernel(kernel, points, weights, len(points) // 8, 1e-13)
        if spectrum is not None:
            return spectrum
    return of_matrix("kernel", covariance_between(kernel, points, points), weights)


def of_matrix(name: str, covariance: np.ndarray, weights: np.ndarray) -> Spectrum:
    root = np.sqrt(weights)
    values, vectors = np.linalg.eigh(root[:, None] * covariance * root)
    # The margin lets through a singular matrix whose entries were rounded to float32.
    if values[-1] <= 0 or values[0] < -1e-5 * values[-1]:
        raise ValueError(
            f"`{name}` must give a non-zero, positive semi-definite covariance, but its "
            f"eigenvalues run from {values[0]:.3g} to {values[-1]:.3g}. Check the formula, or "
            "use one of gm.kernels."
        )
    return _resolved(values[::-1], vectors.T[::-1], root)


def of_covariance(matrix: np.ndarray) -> Spectrum:
    variances, weights = np.diag(matrix), np.ones(len(matrix))
    varying = variances > 0
    if varying.any() and variances[varying].min() < 1e-3 * variances.max():
        # With mixed units, the small variances would be mistaken for rounding errors.
        weights = 1 / np.where(varying, variances, variances.max())
    return of_matrix("covariance", matrix, weights)


def of_low_rank_kernel(
    kernel: Kernel, points: np.ndarray, weights: np.ndarray, max_rank: int, tolerance: float
) -> Spectrum | None:
    """Return a stationary kernel's spectrum, or None if `max_rank` is not enough.

    It comes from a pivoted Cholesky factor (Harbrecht, Peters and Schneider, 2012).
    """
    variance = float(covariance_between(kernel, points[:1], points[:1]).item())
    unexplained = np.full(len(points), variance)
    factor = np.empty((max_rank, len(points)))
    for rank in range(max_rank):
        pivot = unexplained.argmax()
        if np.abs(unexplained).max() <= tolerance * variance:
            root = np.sqrt(weights)
            _, singular, vectors = np.linalg.svd(factor[:rank] * root, full_matrices=False)
            return _resolved(singular**2, vectors, root)
        if unexplained[pivot] <= 0:
            break
        column = covariance_between(kernel, points, points[pivot : pivot + 1])[:, 0]
        factor[rank] = (column - factor[:rank, pivot] @ factor[:rank]) / np.sqrt(unexplained[pivot])
        unexplained -= factor[rank] ** 2
    return None


def _of_markov_kernel(kernel: Exponential, points: np.ndarray, weights: np.ndarray) -> Spectrum:
    """Return a 1-D exponential kernel's spectrum in quadratic time, by its tridiagonal inverse."""
    from scipy.linalg import eigh_tridiagonal

    order = np.argsort(points)
    gaps = np.diff(points[order]) / kernel.length
    root = np.sqrt(weights[order])
    excess = 1 / np.expm1(2 * gaps)
    diagonal = 1 + np.append(excess, 0) + np.append(0, excess)
    beside = -0.5 / np.sinh(gaps)
    inverse, vectors = eigh_tridiagonal(diagonal / root**2, beside / (root[1:] * root[:-1]))
    return _resolved(kernel.variance / inverse, vectors[np.argsort(order)].T, np.sqrt(weights))


def _resolved(values: np.ndarray, vectors: np.ndarray, root_weights: np.ndarray) -> Spectrum:
    rank = int(np.sum(values > max(_ROUNDING * values[0], -2 * values[-1])))
    modes = np.multiply(np.sqrt(values[:rank, None]), vectors[:rank], order="C")
    modes /= root_weights
    return Spectrum(values[:rank].copy(), modes)

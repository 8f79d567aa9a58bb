"""The choice of factor for a kernel or a precision, by its size."""

from typing import Any

import numpy as np

from .._base.checks import symmetric_matrix
from .._base.conversion import is_sparse, real_array
from . import dissection, large, ranking, spectrum
from .covariance import Kernel, covariance_between
from .large import Factor
from .maps import DenseMap

# Up to this many points, a dense eigensolver takes a few seconds on a kernel.
EXACT_POINTS = 4096
# Up to this many rows, it takes a few seconds on a precision.
_DENSE_PRECISION = 2048
# What a prior's coefficients mean. A checkpoint goes on with the version that it began with.
# Version 1 was exact on any number of points. Version 2 ranked a sparse factor on the device, and
# embedded every grid in a single period.
VERSION = 3


def of_kernel(kernel: Kernel, points: np.ndarray, weights: np.ndarray, version: int) -> Factor:
    symmetric_matrix("kernel", covariance_between(kernel, points[:16], points[:16]))
    is_large = len(points) > EXACT_POINTS and version > 1
    if is_large and (found := large.of_kernel(kernel, points, weights, on_device=version == 2)):
        return found
    eigenvalues, modes = spectrum.of_kernel(kernel, points, weights)
    return Factor(eigenvalues, DenseMap(modes))


def of_precision(matrix: Any, version: int) -> Factor:
    if is_sparse(matrix):
        matrix = _checked_sparse(matrix)
    if matrix.diagonal().min() <= 0:
        raise dissection.not_definite()
    if is_sparse(matrix) and matrix.shape[0] > _DENSE_PRECISION:
        inner, weights = dissection.factorised(matrix), np.ones(matrix.shape[0])
        return Factor(*ranking.ranked(inner, weights, on_device=version == 2))
    unit = matrix.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(unit[:, None] * real_array("precision", matrix) * unit)
    if values[0] < 1e-14 * values[-1]:
        raise dissection.not_definite()
    modes = vectors.T * unit / np.sqrt(values[:, None])
    # In the field's own units, the modes come in the order that matters to a model.
    eigenvalues, rotation = np.linalg.eigh(modes @ modes.T)
    eigenvalues = np.maximum(eigenvalues[::-1], 1e-14 * eigenvalues[-1])
    return Factor(eigenvalues, DenseMap(rotation.T[::-1] @ modes))


def is_diagonal(matrix: Any) -> bool:
    """Return whether a sparse matrix is square and diagonal."""
    is_square = len(matrix.shape) == 2 and matrix.shape[0] == matrix.shape[1]
    return is_square and matrix.count_nonzero() == np.count_nonzero(matrix.diagonal())


def _checked_sparse(given: Any) -> Any:
    from scipy import sparse

    if len(given.shape) != 2 or given.shape[0] != given.shape[1]:
        raise ValueError(f"`precision` must be a square matrix, but got shape {given.shape}.")
    matrix = sparse.csr_array(given, copy=True)
    if not matrix.nnz:
        raise dissection.not_definite()
    matrix.data = real_array("precision", matrix.data)
    scale = sparse.diags_array(np.maximum(np.abs(matrix.diagonal()), 1e-300) ** -0.5)
    if abs(scale @ (matrix - matrix.T) @ scale).max() > 1e-5:
        raise ValueError(
            "`precision` must be symmetric, but entries (i, j) and (j, i) differ. Pass the whole "
            "matrix, not a triangle or a factor, and remove the rows and columns of fixed nodes."
        )
    return ((matrix + matrix.T) / 2).tocsr()

"""The Gaussian prior and its constructors."""

import dataclasses
from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import one_or_each, positive_array, real_array, symmetric_matrix, whole_number
from .._base.random import as_key
from . import grid, spectrum
from .covariance import Kernel, covariance_between
from .maps import DenseMap, DiagonalMap, LinearMap


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GaussianPrior:
    """u = mean + Σ √α_k ξ_k e_k, with independent standard normal coefficients ξ.

    Build one with a class method. `eigenvalues` holds α, and `points` the mesh, if there is one.
    """

    mean: np.ndarray
    eigenvalues: np.ndarray
    points: np.ndarray | None
    _map: LinearMap

    @classmethod
    def from_kernel(cls, kernel: Kernel, points: Any, mean: Any = 0, weights: Any = None) -> Self:
        """A field on `points`, (n,) or (n, dim), in any order.

        `weights` are quadrature weights. They order and scale the modes and leave the
        covariance alone. The default is the trapezoid rule in 1-D and equal weights otherwise.
        """
        points = _mesh(points)
        mean = _mean(mean, (len(points),))
        if weights is None:
            weights = spectrum.default_weights(points)
        weights = one_or_each("weights", positive_array("weights", weights), mean.shape, "point")
        symmetric_matrix("kernel", covariance_between(kernel, points[:16], points[:16]))
        eigenvalues, modes = spectrum.of_kernel(kernel, points, weights)
        return cls(mean, eigenvalues, points, DenseMap(modes))

    @classmethod
    def from_covariance(cls, covariance: Any, mean: Any = 0) -> Self:
        """A vector with the given covariance matrix, which may be singular."""
        matrix = symmetric_matrix("covariance", np.atleast_2d(real_array("covariance", covariance)))
        variances = np.diag(matrix)
        mean = _mean(mean, variances.shape)
        weights = np.ones(len(matrix))
        varying = variances > 0
        if varying.any() and variances[varying].min() < 1e-3 * variances.max():
            # With mixed units, the small variances would be mistaken for rounding errors.
            weights = 1 / np.where(varying, variances, variances.max())
        eigenvalues, modes = spectrum.of_matrix("covariance", matrix, weights)
        return cls(mean, eigenvalues, None, DenseMap(modes))

    @classmethod
    def independent(cls, mean: Any, std: Any) -> Self:
        """Independent parameters of any shape. Two plain numbers give a scalar unknown."""
        mean, std = real_array("mean", mean), positive_array("std", std)
        shape = max(mean, std, key=lambda array: (array.size, array.ndim)).shape
        std = one_or_each("std", std, shape, "parameter").ravel()
        return cls(_mean(mean, shape), std**2, None, DiagonalMap(std))

    @classmethod
    def on_grid(cls, kernel: Kernel, axes: Any, mean: Any = 0) -> Self:
        """A stationary field on a regular grid in 1 to 3 dimensions, with no n × n matrix.

        `axes` is a tuple of equally spaced 1-D arrays, and field[i, j] lies at (x[i], y[j]).
        """
        axes = grid.regular_axes(axes)
        mean = _mean(mean, tuple(map(len, axes)))
        eigenvalues, linear_map = grid.factorise(kernel, axes)
        return cls(mean, eigenvalues, grid.grid_points(axes), linear_map)

    @classmethod
    def from_eigenpairs(
        cls, eigenvalues: Any, eigenvectors: Any, mean: Any = 0, points: Any = None
    ) -> Self:
        """The covariance Σ α_k e_k e_kᵀ, where e_k is column k of `eigenvectors`.

        The columns are used as given, so normalise them against your mass matrix.
        """
        values = np.atleast_1d(real_array("eigenvalues", eigenvalues))
        vectors = real_array("eigenvectors", eigenvectors)
        if values.ndim != 1 or vectors.ndim != 2 or vectors.shape[1] != len(values):
            raise ValueError(
                f"`eigenvectors` must have one column for each of the {values.size} eigenvalues, "
                f"but got shape {vectors.shape}. Transpose it if the modes are its rows."
            )
        if values.max() <= 0 or values.min() < -1e-5 * values.max():
            raise ValueError(
                f"`eigenvalues` are variances and must be positive, but got {values.min():.3g}."
            )
        points = None if points is None else _mesh(points)
        if points is not None and len(points) != len(vectors):
            raise ValueError(
                f"`points` must match the {len(vectors)} rows of `eigenvectors`, "
                f"but got {len(points)}."
            )
        order = np.argsort(-values, kind="stable")[: np.sum(values > 0)]
        modes = np.sqrt(values[order, None]) * vectors.T[order]
        return cls(_mean(mean, (len(vectors),)), values[order], points, DenseMap(modes))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def field(self, coefficients: Any) -> jax.Array:
        """Map whitened coefficients, (..., len(eigenvalues)), to fields, (..., *shape)."""
        coefficients = jnp.asarray(coefficients, float)
        if coefficients.shape[-1:] != self.eigenvalues.shape:
            raise ValueError(
                f"`coefficients` must have {len(self.eigenvalues)} values on its last axis, "
                f"one per eigenvalue, but got shape {coefficients.shape}."
            )
        centred = self._map(coefficients.reshape(-1, len(self.eigenvalues)))
        return centred.reshape(coefficients.shape[:-1] + self.shape) + self.mean

    def sample(self, draws: int, seed: int | jax.Array = 0) -> jax.Array:
        """Draw fields from the prior, (draws, *shape)."""
        shape = (whole_number("draws", draws), len(self.eigenvalues))
        return self.field(jax.random.normal(as_key(seed), shape))

    def __repr__(self) -> str:
        return f"GaussianPrior(shape={self.shape}, modes={len(self.eigenvalues)})"


def _mean(mean: Any, shape: tuple[int, ...]) -> np.ndarray:
    return one_or_each("mean", real_array("mean", mean), shape, "point")


def _mesh(points: Any) -> np.ndarray:
    points = real_array("points", points)
    if points.ndim not in (1, 2):
        raise ValueError(
            f"`points` must have shape (n,) or (n, dim), but got {points.shape}. "
            "Reshape it, or use GaussianPrior.on_grid for a regular grid."
        )
    return points[:, 0] if points.shape[1:] == (1,) else points

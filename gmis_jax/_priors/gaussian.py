"""The Gaussian prior and its constructors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, final

import jax.numpy as jnp
import numpy as np

from .._base.checks import one_or_each, positive_array, symmetric_matrix
from .._base.conversion import is_sparse, real_array
from .._base.coordinates import Axes, Mesh, read_points, title_of
from .._base.labels import Labels, aligned, are_telling, labels_of, row_labels
from .._base.units import Target, unit_of
from . import factors, grid, lengths, spectrum
from .covariance import Kernel, is_ours, prepared
from .hierarchy import hierarchy
from .hyperparameter import Hyperparameter
from .kernel_units import field_target, in_plain_numbers
from .maps import DenseMap, DiagonalMap, Map
from .prior import BasePrior


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GaussianPrior(BasePrior):
    """A Gaussian prior on a field or a vector. Build one with a class method.

    A draw is u = mean + Σ √α_k ξ_k e_k, with independent standard normal coefficients ξ. If a
    kernel's length or variance is unknown, its normal score is a further, leading coefficient.

    Attributes:
        mean: The mean, in the shape of a field.
        eigenvalues: The variances α, one for each coefficient.
        shape: The shape of a field.
        points: The mesh, or None if there is none.
    """

    mean: np.ndarray
    eigenvalues: np.ndarray
    _mesh: Mesh | None
    _map: Map
    _error: float = 0.0
    _hyperparameters: tuple[Hyperparameter, ...] = ()
    _rebuild: Callable[[int], "GaussianPrior"] | None = None
    _labels: Labels = None

    @classmethod
    def from_kernel(cls, kernel: Kernel, points: Any, mean: Any = 0, weights: Any = None) -> Self:
        """Build the prior of a field on any points, from a covariance kernel.

        Args:
            kernel: One of `gm.kernels`, a sum of kernels, or any function of two points.
            points: (n,) or (n, dim), in any order. They may be dates or durations.
            mean: One number, or one for each point.
            weights: Quadrature weights, which order and scale the modes and leave the covariance
                alone. The default is the trapezoid rule in 1-D and equal weights otherwise.

        Returns:
            A prior of shape (n,).
        """
        mesh, labels, field = read_points(points), row_labels(points), field_target(kernel, mean)
        kernel = in_plain_numbers(kernel, Axes.of_points(points, mesh.kinds), field)
        centre = _mean(mean, field, (len(mesh.points),), labels, "points")
        if weights is None:
            weights = spectrum.default_weights(mesh.points)
        weights = Target.set_by("weights", weights).numbers("`weights`", weights)
        weights = positive_array("weights", aligned("`weights`", weights, labels, "points"))
        weights = one_or_each("weights", weights, centre.shape, "point")
        return _on_points(kernel, mesh, centre, weights)._labelled(labels, mean)

    @classmethod
    def on_grid(cls, kernel: Kernel, axes: Any, mean: Any = 0) -> Self:
        """Build the prior of a stationary field on a regular grid.

        A large grid needs no n × n matrix.

        Args:
            kernel: One of `gm.kernels`, a sum of kernels, or any stationary function of two points.
            axes: A tuple of one to three equally spaced 1-D arrays, such as (x, y).
            mean: One number, or one for each point.

        Returns:
            A prior in the shape of the grid, whose field[i, j] lies at (x[i], y[j]).
        """
        numbers, kinds = grid.regular_axes(axes)
        field, labels = field_target(kernel, mean), _grid_labels(axes)
        kernel = in_plain_numbers(kernel, Axes("axes", tuple(map(unit_of, axes)), kinds), field)
        centre = _mean(mean, field, tuple(map(len, numbers)), labels, "axes")
        prior = _on_grid(kernel, numbers, kinds, centre)._labelled(labels, mean)
        assert prior._mesh is not None
        names = tuple(map(title_of, axes))
        return dataclasses.replace(prior, _mesh=prior._mesh._replace(names=names))

    @classmethod
    def from_covariance(cls, covariance: Any, mean: Any = 0) -> Self:
        """Build the prior of a vector from its covariance matrix.

        Args:
            covariance: An n × n matrix, dense or sparse, which may be singular.
            mean: One number, or one for each point.

        Returns:
            A prior of shape (n,).
        """
        field, covariance = _with_unit(mean, "covariance", covariance, 2)
        if is_sparse(covariance) and factors.is_diagonal(covariance):
            variances = real_array("covariance", covariance.diagonal())
            if variances.min() >= 0:
                prior = cls.independent(_mean(mean, field, variances.shape), np.sqrt(variances))
                return prior._labelled(None, mean)
        matrix, labels = _square("covariance", covariance)
        centre = _mean(mean, field, matrix.shape[:1], labels, "covariance")
        eigenvalues, modes = spectrum.of_covariance(matrix)
        return cls(centre, eigenvalues, None, DenseMap(modes))._labelled(labels, mean)

    @classmethod
    def from_precision(cls, precision: Any, mean: Any = 0, points: Any = None) -> Self:
        """Build the prior of a vector from its inverse covariance, which is factorised exactly.

        Args:
            precision: A positive definite n × n matrix, dense or sparse.
            mean: One number, or one for each point.
            points: The place of each entry. They serve only for plots, coordinates and a `proposal`
                from another mesh.

        Returns:
            A prior of shape (n,).
        """
        field, precision = _with_unit(mean, "precision", precision, -2)
        matrix, labels = (
            (precision, None) if is_sparse(precision) else _square("precision", precision)
        )
        centre = _mean(mean, field, matrix.shape[:1], labels, "precision")
        mesh = _mesh_of(points, len(centre), labels, "precision")
        return _of_precision(matrix.copy(), mesh, centre)._labelled(labels, mean)

    @classmethod
    def independent(cls, mean: Any, std: Any) -> Self:
        """Build the prior of independent normal parameters, of any shape.

        Args:
            mean: One number, or one for each parameter.
            std: One sd, or one for each parameter. An sd of 0 fixes a parameter at its mean.

        Returns:
            A prior in the shape of the larger argument. Two plain numbers give a scalar unknown.
        """
        field, std = _with_unit(mean, "std", std, 1)
        labels = labels_of(mean) or labels_of(std)
        std = real_array("std", aligned("`std`", std, labels_of(mean), "mean"), allow_infinity=True)
        if not np.all((std >= 0) & np.isfinite(std)):
            raise ValueError(
                f"`std` must be positive and finite, or 0 for a fixed parameter, but runs from "
                f"{std.min():g} to {std.max():g}. For a flat prior, use a wide scipy.stats.uniform."
            )
        mean = real_array("mean", mean, field)
        shape = max(mean, std, key=lambda array: (array.size, array.ndim)).shape
        std = one_or_each("std", std, shape, "parameter").ravel()
        return cls(_mean(mean, field, shape), std**2, None, DiagonalMap(std))._labelled(labels)

    @classmethod
    def from_eigenpairs(
        cls, eigenvalues: Any, eigenvectors: Any, mean: Any = 0, points: Any = None
    ) -> Self:
        """Build the prior of a vector whose covariance is Σ α_k e_k e_kᵀ.

        Args:
            eigenvalues: The variances α_k, in any order. Modes with no variance are dropped.
            eigenvectors: A matrix of n rows whose column k is e_k. The columns are used as given,
                so normalise them against your mass matrix.
            mean: One number, or one for each point.
            points: The place of each entry. They serve only for plots, coordinates and a `proposal`
                from another mesh.

        Returns:
            A prior of shape (n,).
        """
        field, eigenvalues = _with_unit(mean, "eigenvalues", eigenvalues, 2)
        labels, modes_labels = row_labels(eigenvectors), (labels_of(eigenvectors) or ())[1:]
        eigenvalues = aligned("`eigenvalues`", eigenvalues, modes_labels, "eigenvectors.columns")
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
        mesh = _mesh_of(points, len(vectors), labels, "eigenvectors")
        order = np.argsort(-values, kind="stable")[: np.sum(values > 0)]
        modes = np.sqrt(values[order, None]) * vectors.T[order]
        centre = _mean(mean, field, (len(vectors),), labels, "eigenvectors")
        return cls(centre, values[order], mesh, DenseMap(modes))._labelled(labels, mean)

    def _labelled(self, labels: Labels, mean: Any = None) -> Self:
        """Attach the `labels` that ordered the prior's entries, or else those of its mean."""
        chosen = labels if are_telling(labels) else labels_of(mean) or labels
        return dataclasses.replace(self, _labels=chosen)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field."""
        return self.mean.shape

    @property
    def _latent(self) -> tuple[Map, np.ndarray]:
        known, dtype = vars(self).setdefault("_normalised", {}), jnp.result_type(float)
        if dtype not in known:
            latent_map, unit = self._map.normalised()
            known[dtype] = (latent_map, np.broadcast_to(unit, self.mean.size).copy())
        return known[dtype]

    def _in_units(self, latents: Any, xp: Any) -> Any:
        # The unit is alike in each precision, so a `keep` in float64 needs no second map.
        _, unit = next(iter(vars(self).get("_normalised", {}).values()), None) or self._latent
        return latents * unit + self.mean.ravel()

    def _pulled_back(self, latents: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return slopes * self._latent[1]

    def _as_of(self, version: int) -> BasePrior:
        if self._rebuild is None or version == factors.VERSION:
            return self
        return dataclasses.replace(self._rebuild(version), _labels=self._labels, _mesh=self._mesh)

    def __repr__(self) -> str:
        error = f", covariance_error={self._error:.2%}" if self._error else ""
        return f"GaussianPrior(shape={self.shape}, modes={len(self.eigenvalues)}{error})"

    def __getstate__(self) -> dict[str, Any]:
        # A user's kernel may be a lambda, which cannot be pickled.
        return vars(self) | {"_rebuild": None, "_normalised": {}}


def _on_points(
    kernel: Kernel,
    mesh: Mesh,
    mean: np.ndarray,
    weights: np.ndarray,
    version: int = factors.VERSION,
) -> GaussianPrior:
    """Build a prior on a mesh. Version 1 left a user's kernel in float32."""
    prepared_kernel, place = prepared(kernel, mesh.kinds, version > 1), (mesh.points, weights)
    (eigenvalues, linear_map, error), unknown = hierarchy(
        prepared_kernel,
        lambda term: factors.of_kernel(term, *place, version),
        lambda term, quantiles: lengths.on_points(term, quantiles, *place),
    )
    rebuild = None
    if len(mean) > factors.EXACT_POINTS or not is_ours(prepared_kernel):
        rebuild = functools.partial(_on_points, kernel, mesh, mean, weights)
    return GaussianPrior(mean, eigenvalues, mesh, linear_map, error, unknown, rebuild)


def _on_grid(
    kernel: Kernel,
    axes: tuple[np.ndarray, ...],
    kinds: tuple[str, ...],
    mean: np.ndarray,
    version: int = factors.VERSION,
) -> GaussianPrior:
    prepared_kernel, mesh = (
        prepared(kernel, kinds, version > 1),
        Mesh(grid.grid_points(axes), kinds),
    )
    (eigenvalues, linear_map, error), unknown = hierarchy(
        prepared_kernel,
        lambda term: grid.factorise(term, axes, version),
        lambda term, quantiles: lengths.on_grid(term, quantiles, axes),
    )
    rebuild = functools.partial(_on_grid, kernel, axes, kinds, mean)
    return GaussianPrior(mean, eigenvalues, mesh, linear_map, error, unknown, rebuild)


def _of_precision(
    matrix: Any, mesh: Mesh | None, mean: np.ndarray, version: int = factors.VERSION
) -> GaussianPrior:
    eigenvalues, linear_map, _ = factors.of_precision(matrix, version)
    rebuild = functools.partial(_of_precision, matrix, mesh, mean) if is_sparse(matrix) else None
    return GaussianPrior(mean, eigenvalues, mesh, linear_map, _rebuild=rebuild)


def _with_unit(mean: Any, name: str, spread: Any, power: int) -> tuple[Target, Any]:
    """Return the field's unit, and in it the `spread`, which has this `power` of an sd."""
    field = Target.of_centre("mean", mean, unit_of(spread), power)
    return field, field.spread(power).numbers(f"`{name}`", spread)


def _mean(
    mean: Any, field: Target, shape: tuple[int, ...], labels: Labels = None, whose: str = ""
) -> np.ndarray:
    values = real_array("mean", aligned("`mean`", field.numbers("`mean`", mean), labels, whose))
    return one_or_each("mean", values, shape, "point")


def _grid_labels(axes: Any) -> Labels:
    """Return a grid's labels, if each axis is a pandas index or a coordinate of xarray."""
    indices = [axis.indexes.get(axis.name) if hasattr(axis, "indexes") else axis for axis in axes]
    return tuple(indices) if all(hasattr(index, "get_loc") for index in indices) else None


def _square(name: str, matrix: Any) -> tuple[np.ndarray, Labels]:
    """Return a symmetric matrix with its columns in the order of its rows, and their labels."""
    labels = row_labels(matrix)
    matrix = aligned(f"Each axis of `{name}`", matrix, labels and labels * 2, f"{name}.index")
    return symmetric_matrix(name, np.atleast_2d(real_array(name, matrix))), labels


def _mesh_of(points: Any, count: int, labels: Labels, whose: str) -> Mesh | None:
    mesh = None if points is None else read_points(points)
    if mesh and len(mesh.points) != count:
        raise ValueError(
            f"`points` must match the {count} rows of `{whose}`, but got {len(mesh.points)}."
        )
    if mesh is None:
        return None
    order = aligned("`points`", np.arange(count), labels, whose, row_labels(points))
    return mesh._replace(points=mesh.points[order])

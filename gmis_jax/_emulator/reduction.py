"""The emulator's inputs: a few hundred coordinates that are standard normal under the prior.

A few hundred solves can teach no more directions than that, however fine the mesh is. Everything
outside those directions stays as the prior has it, and its effect on the predictions counts as part
of the emulator's error.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from .._base.arrays import Array, matmul
from .._base.batching import in_batches, joined, lengthened
from .._base.random import normals_and_uniforms
from .._mixture.components import Components, Gaussian
from .._priors.inversion import Whitening
from .._priors.unknowns import FieldMap, Unknowns

# The most coordinates, and the most values that their fields may hold on a large mesh.
MOST_INPUTS, _MOST_VALUES = 1024, 2**27
# The fields that are made at once at most, and the values that they may hold.
_MOST_ROWS, _ROW_VALUES = 256, 2**23
# A direction with less than this share of the largest variance is lost in float32's rounding.
_RIDGE = 1e-6
# In prior sd: the root mean square by which a field may differ from that of its point.
_SPANNED = 0.02


def determines_the_field(unknowns: Unknowns) -> bool:
    """Whether no part of the field is left to the prior."""
    is_small = unknowns.latents.size <= MOST_INPUTS and not len(unknowns.score_positions)
    return is_small or len(unknowns.relative_eigenvalues) <= MOST_INPUTS


class PointMap(eqx.Module):
    """From points that determine the field to its latent values: by `fields`, or else as the first
    of `dimension` coefficients."""

    field_map: FieldMap
    fields: Array | None
    dimension: int = eqx.field(static=True)

    def __call__(self, points: jax.Array) -> jax.Array:
        if self.fields is not None:
            return matmul(points, self.fields)
        return self.field_map(jnp.pad(points, ((0, 0), (0, self.dimension - points.shape[1]))))


class Reduction:
    """`metric` gives the squared L² distance between the fields of two points.

    If the prior has few coefficients, the points are those. Otherwise they are whitened projections
    of the field on its leading modes, since a grid has many coefficients for each of its values.
    Coefficients are made `batch` at a time, and fields `rows` at a time.
    """

    def __init__(self, unknowns: Unknowns, batch: int) -> None:
        self._unknowns, self.batch = unknowns, min(batch, _MOST_ROWS)
        self._modes: jax.Array | None = None
        # The latent field of each input, where the map to it is linear.
        self._fields: jax.Array | None = None
        if len(unknowns.relative_eigenvalues) <= MOST_INPUTS:
            self.metric = np.diag(unknowns.relative_eigenvalues)
        else:
            self._modes, self._fields, self.metric = self._leading_modes()
        self.size = len(self.metric)
        batches = min(_MOST_ROWS, _ROW_VALUES // unknowns.latent_size) // self.batch
        self.rows = self.batch * max(batches, 1)
        self._latest_draws: tuple[Any, tuple[jax.Array, ...]] = (None, ())

    @property
    def point_map(self) -> PointMap:
        return PointMap(self._unknowns.field_map, self._fields, self._unknowns.dimension)

    def coefficients(self, points: np.ndarray, key: np.ndarray, number: int) -> jax.Array:
        """Batch `number` of prior draws, each conditioned on one of the `points`."""
        dimension, field_map = self._unknowns.dimension, self._unknowns.field_map
        return _conditioned(field_map, self._modes, points, key, np.uint32(number), dimension)

    def points_of(self, latents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points of some latent fields, and whether each one stands for its field.

        One does not if the field has detail that the prior's few coefficients cannot give.
        """
        if self._modes is not None:
            points = self._by_batch(lambda rows: _inputs(rows, self._modes), latents)
            return points, np.ones(len(points), bool)
        coefficients = self._whitening(latents)
        missed = self._unknowns.latents_at(coefficients, self.batch) - latents
        return coefficients[:, : self.size], np.mean(missed**2, axis=1) < _SPANNED**2

    @functools.cached_property
    def _whitening(self) -> Whitening:
        return Whitening(self._unknowns)

    def lifted(self, points: np.ndarray) -> jax.Array:
        """The coefficients of least norm that give these points."""
        dimension, field_map = self._unknowns.dimension, self._unknowns.field_map
        if self._modes is None:
            return jnp.asarray(lengthened(points, dimension), float)
        return _lifted(field_map, self._modes, points, dimension)

    def projected(self, vectors: Array) -> Array:
        """The transpose of `lifted`."""
        if self._modes is None:
            return vectors[:, : self.size]
        return _projected(self._unknowns.field_map, self._modes, vectors)

    def latents(
        self, points: np.ndarray, key: np.ndarray, number: int
    ) -> tuple[jax.Array, jax.Array]:
        """The fields of `rows` prior draws that are conditioned on the `points`, and the squared
        norms of their coefficients. To repeat a `number` saves time on a large mesh."""
        count = self.rows // self.batch
        numbers, field_map = range(number * count, (number + 1) * count), self._unknowns.field_map
        if self._fields is None:
            pairs = zip(np.split(points, count), numbers, strict=True)
            return _stacked(_mapped(field_map, self.coefficients(p, key, n)) for p, n in pairs)
        if self._latest_draws[0] != (name := (key.tobytes(), number)):
            shape = (self.batch, self._unknowns.dimension)
            draws = _stacked(_prior_draws(field_map, key, np.uint32(n), shape) for n in numbers)
            self._latest_draws = (name, (*draws, _inputs(draws[0], self._modes)))
        return _shifted(*self._latest_draws[1], points, self._fields)

    def in_coefficients(self, mixture: Components, leading: int) -> Components:
        """A mixture of points, as one of the first coefficients."""
        gaussians = []
        for mean, directions, stds in mixture.gaussians:
            rows = self.leading_coefficients(np.vstack([mean, directions]), leading)
            # Cut short, the directions are no longer orthogonal.
            _, roots, directions = np.linalg.svd(np.sqrt(stds**-2 - 1)[:, None] * rows[1:], False)
            gaussians.append(Gaussian(rows[0], directions, (1 + roots**2) ** -0.5))
        return mixture._replace(gaussians=tuple(gaussians))

    def leading_coefficients(self, points: np.ndarray, leading: int) -> np.ndarray:
        return self._by_batch(lambda rows: self.lifted(rows)[:, :leading], points).astype(float)

    def _leading_modes(self) -> tuple[jax.Array, jax.Array | None, np.ndarray]:
        """No eigensolver takes part, since its signs would differ from one device to the next."""
        unknowns, scales = self._unknowns, _scales(self._unknowns)
        count = min(MOST_INPUTS, max(_MOST_VALUES // len(scales), 1))
        product = functools.partial(
            _covariance_times, unknowns.field_map, scales, dimension=unknowns.dimension
        )
        if len(scales) <= count:
            modes = np.eye(len(scales), dtype=unknowns.dtype)
        else:
            modes = np.random.default_rng(0).standard_normal((count, len(scales)), unknowns.dtype)
            modes = _orthonormal(self._by_batch(product, modes))
        fields = self._by_batch(product, modes)
        covariance = (modes @ fields.T).astype(float)
        ridge = _RIDGE * np.linalg.norm(covariance, 2) * np.eye(len(modes))
        root = np.linalg.cholesky((covariance + covariance.T) / 2 + ridge)
        whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True).astype(modes.dtype)
        fields = whitening @ fields
        metric = (fields @ fields.T).astype(float)
        modes = whitening @ modes
        modes *= scales
        if len(unknowns.score_positions):
            return jax.device_put(modes), None, metric
        fields /= scales
        return (
            jax.device_put(modes),
            jax.device_put(lengthened(fields, unknowns.latent_size)),
            metric,
        )

    def _by_batch(self, function: Callable[[Array], Array], rows: np.ndarray) -> np.ndarray:
        # Waiting for each batch keeps a large field's coefficients from piling up on the device.
        return in_batches(lambda own: np.asarray(function(own)), rows, self.batch)


def _scales(unknowns: Unknowns) -> np.ndarray:
    """For each latent value, so that the leading modes of all priors weigh alike."""
    parts = [
        np.full(size, np.sqrt(own.sum() / size))
        for (size,), own in zip(unknowns.latents.shapes, unknowns.spectra, strict=True)
    ]
    # The model never sees a hyperparameter, but its effect on the field must be sampled.
    scores = np.ones(len(unknowns.score_positions))
    return np.concatenate([*parts, scores]).astype(unknowns.dtype)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    basis, upper = linalg.qr(rows.T, overwrite_a=True, mode="economic", check_finite=False)
    basis *= np.where(np.diag(upper) < 0, -1, 1).astype(basis.dtype)
    return basis.T


def _linear(field_map: FieldMap, rows: int, dimension: int, size: int) -> tuple[Callable, Callable]:
    """The map at the median hyperparameters, to the first `size` latent values; and its adjoint."""
    origin = jnp.zeros((rows, dimension))
    _, forward = jax.linearize(lambda own: field_map(own)[:, :size], origin)
    return forward, lambda fields: jax.linear_transpose(forward, origin)(fields)[0]


@functools.partial(jax.jit, static_argnames="dimension")
def _covariance_times(field_map: FieldMap, scales: Array, rows: Array, dimension: int) -> jax.Array:
    forward, adjoint = _linear(field_map, len(rows), dimension, len(scales))
    return forward(adjoint(rows * scales)) * scales


@functools.partial(jax.jit, static_argnames="dimension")
def _lifted(field_map: FieldMap, modes: Array, points: Array, dimension: int) -> jax.Array:
    return _linear(field_map, len(points), dimension, modes.shape[1])[1](matmul(points, modes))


@jax.jit
def _projected(field_map: FieldMap, modes: Array, vectors: Array) -> jax.Array:
    forward, _ = _linear(field_map, len(vectors), vectors.shape[1], modes.shape[1])
    return matmul(forward(vectors), modes.T)


@jax.jit
def _mapped(field_map: FieldMap, coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
    return field_map(coefficients), jnp.sum(coefficients**2, axis=1)


@functools.partial(jax.jit, static_argnames="shape")
def _prior_draws(
    field_map: FieldMap, key: Array, number: Array, shape: tuple[int, int]
) -> tuple[jax.Array, jax.Array]:
    return _mapped(field_map, normals_and_uniforms(key, number, *shape, 0)[0])


def _stacked(batches: Iterator[tuple[jax.Array, jax.Array]]) -> tuple[jax.Array, jax.Array]:
    # Waiting for each batch keeps a large field's coefficients from piling up on the device.
    return jax.device_put(joined(list(map(jax.device_get, batches))))


@jax.jit
def _inputs(latents: jax.Array, modes: jax.Array) -> jax.Array:
    return matmul(latents[:, : modes.shape[1]], modes.T)


@jax.jit
def _shifted(
    latents: jax.Array, norms: jax.Array, inputs: jax.Array, points: Array, fields: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Prior draws whose own `inputs` give way to the `points`."""
    return latents + matmul(points - inputs, fields), norms + jnp.sum(points**2 - inputs**2, axis=1)


@functools.partial(jax.jit, static_argnames="dimension")
def _conditioned(
    field_map: FieldMap,
    modes: Array | None,
    points: Array,
    key: Array,
    number: Array,
    dimension: int,
) -> jax.Array:
    drawn, _ = normals_and_uniforms(key, number, len(points), dimension, 0)
    if modes is None:
        return drawn.at[:, : points.shape[1]].set(points)
    forward, adjoint = _linear(field_map, len(points), dimension, modes.shape[1])
    return drawn + adjoint(matmul(points - matmul(forward(drawn), modes.T), modes))

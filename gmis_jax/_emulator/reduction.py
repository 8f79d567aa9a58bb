"""The emulator's inputs: a few hundred coordinates that are standard normal under the prior.

A few hundred solves can teach no more directions than that, however fine the mesh is. Everything
outside those directions stays as the prior has it, and its effect on the predictions counts as part
of the emulator's error.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from .._base.arrays import Array, matmul
from .._base.batching import in_batches, lengthened
from .._base.random import normals_and_uniforms
from .._mixture.components import Components, Gaussian
from .._priors.unknowns import FieldMap, Unknowns

# The most coordinates, and the most values that their fields may hold on a large mesh.
MOST_INPUTS, _MOST_VALUES = 1024, 2**27
# A direction with less than this share of the largest variance is lost in float32's rounding.
_RIDGE = 1e-6


class Reduction:
    """`metric` gives the squared L² distance between the fields of two points.

    If the prior has few coefficients, the points are those. Otherwise they are whitened projections
    of the field on its leading modes, since a grid has many coefficients for each of its values.
    """

    def __init__(self, unknowns: Unknowns, batch: int) -> None:
        self._unknowns, self.batch = unknowns, batch
        self._modes: jax.Array | None = None
        if len(unknowns.relative_eigenvalues) <= MOST_INPUTS:
            self.metric = np.diag(unknowns.relative_eigenvalues)
        else:
            self._modes, self.metric = self._leading_modes()
        self.size = len(self.metric)

    def coefficients(self, points: np.ndarray, key: np.ndarray, number: int) -> jax.Array:
        """Batch `number` of prior draws, each conditioned on one of the `points`."""
        dimension, field_map = self._unknowns.dimension, self._unknowns.field_map
        return _conditioned(field_map, self._modes, points, key, np.uint32(number), dimension)

    def in_coefficients(self, mixture: Components, head: int) -> Components:
        """A mixture of points, as one of the first coefficients."""
        gaussians = []
        for mean, directions, stds in mixture.gaussians:
            rows = self._leading_coefficients(np.vstack([mean, directions]), head)
            # Cut short, the directions are no longer orthogonal.
            _, roots, directions = np.linalg.svd(np.sqrt(stds**-2 - 1)[:, None] * rows[1:], False)
            gaussians.append(Gaussian(rows[0], directions, (1 + roots**2) ** -0.5))
        return mixture._replace(gaussians=tuple(gaussians))

    def _leading_coefficients(self, points: np.ndarray, head: int) -> np.ndarray:
        """The first coefficients of the vectors that these points stand for."""
        if self._modes is None:
            return lengthened(points[:, :head], head)
        dimension, field_map = self._unknowns.dimension, self._unknowns.field_map
        lifted = functools.partial(_lifted, field_map, self._modes, dimension=dimension)
        return self._by_batch(lambda rows: lifted(rows)[:, :head], points).astype(float)

    def _leading_modes(self) -> tuple[jax.Array, np.ndarray]:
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
        del fields
        modes = whitening @ modes
        modes *= scales
        return jax.device_put(modes), metric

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

"""The fields behind the points that a checkpoint of version 3 holds in their place.

A point was a field's coefficients, if the prior had few. Otherwise it was the field's whitened
projection on the prior's leading modes, and the rest of the field followed from the seed.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from .._base.batching import in_batches
from .._base.random import normals_and_uniforms
from .._priors.unknowns import Unknowns

# As that release had them, so they must never change.
_MOST_INPUTS = 1024
_MOST_VALUES = 2**27
_RIDGE = 1e-6
_ROWS = 16


class Version3Points:
    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._cells = unknowns, unknowns.latents.size
        self._width = self._cells + len(unknowns.score_positions)
        is_reduced = len(unknowns.relative_eigenvalues) > _MOST_INPUTS
        self._modes = self._leading_modes() if is_reduced else None

    def to_fields(self, points: np.ndarray, key: np.ndarray | None, batch: int) -> np.ndarray:
        """Return the fields of one round's `points`, which were solved `batch` at a time.

        Inherited ones have no `key`.
        """
        dimension, fields = self._unknowns.dimension, []
        for number, rows in enumerate(np.array_split(points, math.ceil(len(points) / batch))):
            draws = np.zeros((len(rows), dimension), points.dtype)
            if self._modes is None:
                draws[:, : rows.shape[1]] = rows
            else:
                if key is not None:
                    noise = normals_and_uniforms(
                        jnp.asarray(key), number, len(draws), draws.shape[1], 0
                    )
                    draws += np.asarray(noise[0])
                draws += self._adjoint((rows - self._forward(draws) @ self._modes.T) @ self._modes)
            fields.append(self._unknowns.latents_at(draws, _ROWS)[:, : self._cells])
        return np.vstack(fields)

    def to_covectors(self, gradients: np.ndarray) -> np.ndarray:
        """Convert `gradients` with respect to the points into covectors of the field."""
        if self._modes is not None:
            return gradients @ self._modes[:, : self._cells]
        unknowns = self._unknowns
        modes = unknowns.latents_at(np.eye(gradients.shape[1], unknowns.dimension), _ROWS)
        covectors = gradients @ np.linalg.pinv(modes[:, : self._cells].astype(float), 1e-5).T
        return covectors.astype(gradients.dtype)

    def _apply_linearised(self, rows: Any) -> jax.Array:
        """Apply the prior's map at the median hyperparameters."""
        field_map = self._unknowns.field_map
        return jax.jvp(field_map, (jnp.zeros_like(rows),), (rows,))[1][:, : self._width]

    def _forward(self, rows: np.ndarray) -> np.ndarray:
        return in_batches(self._apply_linearised, rows, _ROWS)

    def _adjoint(self, rows: np.ndarray) -> np.ndarray:
        origin = jnp.zeros((_ROWS, self._unknowns.dimension))
        _, pull_back = jax.vjp(self._apply_linearised, origin)
        return in_batches(pull_back, rows, _ROWS)[0]

    def _leading_modes(self) -> np.ndarray:
        unknowns, width = self._unknowns, self._width
        pairs = zip(unknowns.latents.shapes, unknowns.spectra, strict=True)
        parts = [np.full(size, np.sqrt(spectrum.sum() / size)) for (size,), spectrum in pairs]
        scales = np.concatenate([*parts, np.ones(width - self._cells)]).astype(unknowns.dtype)

        def times_covariance(rows: np.ndarray) -> np.ndarray:
            return self._forward(self._adjoint(rows * scales)) * scales

        count = min(_MOST_INPUTS, max(_MOST_VALUES // width, 1))
        if width <= count:
            modes = np.eye(width, dtype=unknowns.dtype)
        else:
            modes = np.random.default_rng(0).standard_normal((count, width), unknowns.dtype)
            basis, upper = linalg.qr(times_covariance(modes).T, mode="economic")
            modes = (basis * np.where(np.diag(upper) < 0, -1, 1).astype(basis.dtype)).T
        covariance = (modes @ times_covariance(modes).T).astype(float)
        ridge = _RIDGE * np.linalg.norm(covariance, 2) * np.eye(len(modes))
        root = np.linalg.cholesky((covariance + covariance.T) / 2 + ridge)
        whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        return whitening.astype(modes.dtype) @ modes * scales

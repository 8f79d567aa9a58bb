"""Priors on more points than an eigensolver can take."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, matmul
from . import spectrum
from .covariance import Kernel, covariance_between, is_ours
from .maps import DenseMap, Map, apply_map
from .neighbours import conditioned

# The modes that are put first, in the order of their variance, and the fields mapped at once.
_LEADING, _ROWS = 256, 64
_NEIGHBOURS = (64, 128, 256, 512, 1024)
# As a share of the variance. It is measured on some rows, so it leaves room below 1%.
_TOLERANCE = 0.005
_LOW_RANK = 256


class Factor(NamedTuple):
    eigenvalues: np.ndarray
    map: Map
    error: float = 0.0


class RankedMap(Map):
    """`inner` after a rotation of the coefficients, which leaves the covariance as it is."""

    inner: Map
    reflectors: Float[Array, "leading coefficient"]
    mixing: Float[Array, "leading leading"]

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        along = matmul(matmul(coefficients, self.reflectors.T), self.mixing)
        return self.inner(coefficients - matmul(along, self.reflectors))

    def normalised(self) -> tuple[Map, np.ndarray]:
        inner, unit = self.inner.normalised()
        return RankedMap(inner, self.reflectors, self.mixing), unit


def of_kernel(kernel: Kernel, points: np.ndarray, weights: np.ndarray) -> Factor | None:
    """With as many neighbours as the tolerance needs. None if no number of them is enough."""
    if is_ours(kernel):
        low_rank = spectrum.of_low_rank_kernel(kernel, points, weights, _LOW_RANK, 1e-13)
        if low_rank is not None:
            return Factor(low_rank.eigenvalues, DenseMap(low_rank.modes))
    for neighbours in _NEIGHBOURS:
        try:
            found = conditioned(kernel, points, neighbours)
        except np.linalg.LinAlgError:
            return None
        if (error := _error(found, kernel, points)) < _TOLERANCE:
            return ranked(found, weights)._replace(error=error)
    return None


def ranked(inner: Map, weights: np.ndarray) -> Factor:
    """With the leading modes as the first coefficients, since a run without derivatives adapts
    only those. The rest are each given their mean eigenvalue."""
    from scipy import linalg

    own, unit = inner.normalised()
    scales, size = unit * np.sqrt(weights), len(weights)
    largest, own = scales.max(), jax.device_put(own)
    scales = (scales / largest).astype(jnp.result_type(float))
    rows = np.random.default_rng(0).standard_normal((_LEADING, size), scales.dtype)
    fields = _mapped(apply_map, own, rows) * scales
    for _ in range(2):
        rows = _mapped(_transposed, own, _orthonormal(fields) * scales)
        fields = _mapped(apply_map, own, rows := _orthonormal(rows)) * scales
    values, vectors = np.linalg.eigh(_gram(fields))
    rows = vectors.T[::-1].astype(rows.dtype) @ rows

    # Householder's reflections complete those rows to a rotation, I − Yᵀ T Y.
    reflectors = linalg.qr(rows.T, mode="raw")[0][0].T
    reflectors[:, :_LEADING] = np.triu(reflectors[:, :_LEADING], 1) + np.eye(_LEADING)
    gram = _gram(reflectors)
    mixing = np.linalg.inv(np.tril(gram, -1) + np.diag(np.diag(gram) / 2))
    rest = np.random.default_rng(1).standard_normal((_ROWS, size), scales.dtype)
    rest = _mapped(apply_map, own, rest - rest @ rows.T @ rows) * scales
    values = np.maximum(values[::-1], 1e-14 * values[-1])
    others = min(np.sum(rest.astype(float) ** 2) / _ROWS / (size - _LEADING), values[-1])
    eigenvalues = largest**2 * np.append(values, np.full(size - _LEADING, others))
    return Factor(eigenvalues, RankedMap(inner, np.ascontiguousarray(reflectors), mixing))


def _error(found: Map, kernel: Kernel, points: np.ndarray) -> float:
    """The largest in the covariances of some points with all the others."""
    own, unit = found.normalised()
    spots = np.random.default_rng(0).choice(len(points), 2 * _ROWS, replace=False)
    rows = (spots[:, None] == np.arange(len(points))).astype(jnp.result_type(float))
    own = jax.device_put(own)
    covariances = _mapped(apply_map, own, _mapped(_transposed, own, rows)) * unit[0] ** 2
    exact = covariance_between(kernel, points[spots], points)
    return float(np.abs(covariances - exact).max() / exact.max())


@jax.jit
def _transposed(square_map: Map, fields: jax.Array) -> jax.Array:
    return jax.linear_transpose(square_map.__call__, fields)(fields)[0]


def _mapped(function: jax.stages.Wrapped, own: Map, rows: np.ndarray) -> np.ndarray:
    return np.concatenate([function(own, part) for part in np.split(rows, len(rows) // _ROWS)])


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    from scipy import linalg

    return linalg.qr(rows.T, mode="economic", check_finite=False)[0].T


def _gram(rows: np.ndarray) -> np.ndarray:
    precise = rows.astype(float)
    return precise @ precise.T

"""Rotate a sparse factor's coefficients so that its leading modes come first.

A run without derivatives adapts only the first coefficients. The rotation decides what every saved
coefficient means, and a sign or a near tie in it magnifies the least rounding. So it is found on
the host in float64, whatever the device is.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, matmul
from .maps import Map, apply_map
from .substitution import SubstitutionMap

# The modes that are put first, in the order of their variance.
_LEADING = 256
# The fields that are mapped at once.
ROWS = 64
# The weights are varied by this share, so that a symmetric mesh has no modes of equal variance.
_TIE_BREAKING = 1e-3

OnRows = Callable[[np.ndarray], np.ndarray]


class RankedMap(Map):
    """The map `inner` after a rotation of the coefficients, which keeps the covariance."""

    inner: Map
    reflectors: Float[Array, "leading coefficient"]
    mixing: Float[Array, "leading leading"]

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        along = matmul(matmul(coefficients, self.reflectors.T), self.mixing)
        return self.inner(coefficients - matmul(along, self.reflectors))

    def normalised(self) -> tuple[Map, np.ndarray]:
        inner, unit = self.inner.normalised()
        return RankedMap(inner, self.reflectors, self.mixing), unit


def ranked(
    inner: SubstitutionMap, weights: np.ndarray, on_device: bool = False
) -> tuple[np.ndarray, RankedMap]:
    """Return the eigenvalues, and a map whose leading modes come first.

    Randomised subspace iteration finds those modes (Halko, Martinsson and Tropp, 2011). The
    eigenvalues after the leading ones are each given their mean.

    Checkpoints of version 2 hold the coefficients of a rotation that was found `on_device`.
    """
    from scipy import linalg

    latent_map, unit = inner.normalised()
    scales, size, dtype = unit * np.sqrt(weights), len(weights), jnp.result_type(float)
    largest = scales.max()
    if on_device:
        scales, latent_map = (scales / largest).astype(dtype), jax.device_put(latent_map)
        forward, backward = (
            in_parts(functools.partial(f, latent_map)) for f in (apply_map, _transposed)
        )
    else:
        scales *= np.random.default_rng(2).lognormal(0, _TIE_BREAKING, size) / largest
        forward, backward = in_parts(latent_map.on_host), in_parts(latent_map.transposed_on_host)
    rows = np.random.default_rng(0).standard_normal((_LEADING, size), scales.dtype)
    fields = forward(rows) * scales
    for _ in range(2):
        rows = _orthonormal(backward(_orthonormal(fields) * scales))
        fields = forward(rows) * scales
    values, vectors = np.linalg.eigh(_gram(fields))
    rows = vectors.T[::-1].astype(rows.dtype) @ rows
    rest = np.random.default_rng(1).standard_normal((ROWS, size), scales.dtype)
    if not on_device:
        # An eigensolver may give either sign.
        rows *= np.sign(rows @ rest[0])[:, None]

    # Householder's reflections complete those rows to a rotation, I − Yᵀ T Y.
    reflectors = linalg.qr(rows.T, mode="raw")[0][0].T
    reflectors[:, :_LEADING] = np.triu(reflectors[:, :_LEADING], 1) + np.eye(_LEADING)
    reflectors = np.ascontiguousarray(reflectors, dtype)
    gram = _gram(reflectors)
    mixing = np.linalg.inv(np.tril(gram, -1) + np.diag(np.diag(gram) / 2))
    rest = forward(rest - rest @ rows.T @ rows) * scales
    values = np.maximum(values[::-1], 1e-14 * values[-1])
    others = min(np.sum(rest.astype(float) ** 2) / ROWS / (size - _LEADING), values[-1])
    eigenvalues = largest**2 * np.append(values, np.full(size - _LEADING, others))
    return eigenvalues, RankedMap(inner, reflectors, mixing)


def in_parts(function: OnRows) -> OnRows:
    return lambda rows: np.concatenate(list(map(function, np.split(rows, len(rows) // ROWS))))


@jax.jit
def _transposed(square_map: Map, fields: jax.Array) -> jax.Array:
    return jax.linear_transpose(square_map.__call__, fields)(fields)[0]


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    from scipy import linalg

    return linalg.qr(rows.T, mode="economic", check_finite=False)[0].T


def _gram(rows: np.ndarray) -> np.ndarray:
    precise = np.asarray(rows, float)
    return precise @ precise.T

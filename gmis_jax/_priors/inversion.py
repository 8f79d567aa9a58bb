"""From fields in the user's units back to latent fields and whitened coefficients.

Every hyperparameter is taken to be at its median.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize
from scipy.sparse.linalg import LinearOperator, lsqr

from .._base.arrays import Array
from .._base.batching import lengthened
from .gaussian import GaussianPrior
from .prior import BasePrior
from .unknowns import FieldMap, Unknowns

# In prior sd: how far out a latent value is sought.
_FURTHEST = 12.0
# This many halvings of that range reach float32's rounding.
_HALVINGS = 30
# The prior gives a field if it comes within this share of its own sd, at every point.
_REACHED = 0.01
# In prior sd: detail below this size is not worth large coefficients.
_DAMPING = 1e-3
# A map of up to this many coefficients is inverted as a matrix.
_DENSE = 2048
# The most iterations for any other.
_ITERATIONS = 500


def latents_of(unknowns: Unknowns, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the latent fields of flat `fields`, and whether the prior can give each field."""
    parts, is_reached = [], np.ones(len(fields), bool)
    for prior, part in zip(unknowns.priors, unknowns.layout.split(fields), strict=True):
        latents, is_near = _inverted(prior, part.reshape(len(fields), -1))
        parts.append(latents)
        is_reached &= is_near
    return lengthened(np.hstack(parts), unknowns.latent_size, unknowns.dtype), is_reached


def _inverted(prior: BasePrior, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unit, in_units = prior._latent[1], functools.partial(prior._in_units, xp=np)
    some = in_units(np.random.default_rng(0).standard_normal((16, len(unit))))
    spread = np.subtract(*np.nanquantile(some, [0.84, 0.16], axis=0)) / 2
    # A value that the prior fixes must be met to within rounding.
    scale = spread + 1e-4 * np.abs(np.nanmedian(some, axis=0)) + np.finfo(float).tiny

    def is_near(latents: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            allowed = _REACHED * scale + 1e-5 * np.abs(fields)
            return np.all(np.abs(in_units(latents) - fields) <= allowed, axis=1)

    latents = np.zeros((len(fields), len(unit)))
    if isinstance(prior, GaussianPrior):
        np.divide(fields - prior.mean.ravel(), unit, latents, where=unit > 0)
    elif _is_pointwise(prior, fields.shape[1]):
        latents = _by_bisection(prior, fields)
    else:
        latents = np.array([_by_least_squares(prior, field, scale) for field in fields])
    return latents, is_near(latents)


def _is_pointwise(prior: BasePrior, points: int) -> bool:
    """Return whether each point is monotonic in its own latent value, and depends on no other."""
    if points != len(prior._latent[1]):
        return False
    levels = np.linspace(-3, 3, 7)
    picks = np.random.default_rng(0).integers(len(levels), size=(4, points))
    values, mixed = (
        prior._in_units(latents, np) for latents in (levels[:, None] + 0 * picks[0], levels[picks])
    )
    rises = np.diff(values, axis=0)
    is_monotonic = np.all((rises >= 0).all(axis=0) | (rises <= 0).all(axis=0))
    return bool(is_monotonic and np.allclose(mixed, np.take_along_axis(values, picks, 0), 1e-5, 0))


def _by_bisection(prior: BasePrior, fields: np.ndarray) -> np.ndarray:
    """Invert a pointwise prior by bisection.

    Where the prior is flat, as with a threshold, this gives the latent value nearest to 0.
    """
    below, above = prior._in_units(np.outer([-3.0, 3.0], np.ones(fields.shape[1])), np)
    sign, latents = np.where(above < below, -1, 1), np.zeros(fields.shape)
    with np.errstate(all="ignore"):
        side = np.sign(sign * (fields - prior._in_units(latents, np)))
        near, far = latents, side * _FURTHEST
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            is_short = side * sign * (fields - prior._in_units(middle, np)) > 0
            near, far = np.where(is_short, middle, near), np.where(is_short, far, middle)
    return far


def _by_least_squares(prior: BasePrior, field: np.ndarray, scale: np.ndarray) -> np.ndarray:
    def misfit(latent: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            errors = (prior._in_units(latent[None], np) - field) / scale
            return np.sum(errors**2) / 2, prior._pulled_back(latent[None], errors / scale)[0]

    # Off 0, where an even function has no slope.
    start = np.full(len(prior._latent[1]), 0.1)
    options = {"maxiter": _ITERATIONS, "ftol": 1e-12}
    return optimize.minimize(misfit, start, jac=True, method="L-BFGS-B", options=options).x


class Whitening:
    """Gives the least coefficients whose latent fields are closest to some given ones."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._inverse = unknowns, None
        dimension = unknowns.dimension
        if dimension <= _DENSE:
            modes = unknowns.latents_at(np.eye(dimension), min(dimension, 256)).astype(float)
            left, gains, right = linalg.svd(modes, full_matrices=False)
            self._inverse = right.T * (gains / (gains**2 + _DAMPING**2)) @ left.T

    def __call__(self, latents: np.ndarray) -> np.ndarray:
        unknowns = self._unknowns
        if self._inverse is not None:
            return (latents @ self._inverse).astype(unknowns.dtype)
        origin = np.zeros((1, unknowns.dimension), unknowns.dtype)
        forward, adjoint = (
            lambda vector, f=f: np.asarray(
                f(unknowns.field_map, origin, vector.astype(origin.dtype))
            )
            for f in (_forward, _adjoint)
        )
        operator = LinearOperator((unknowns.latent_size, unknowns.dimension), forward, adjoint)
        found = [lsqr(operator, latent, _DAMPING, iter_lim=_ITERATIONS)[0] for latent in latents]
        return np.array(found, unknowns.dtype)


@jax.jit
def _forward(field_map: FieldMap, origin: Array, coefficients: Array) -> jax.Array:
    return jax.jvp(field_map, (origin,), (jnp.reshape(coefficients, origin.shape),))[1][0]


@jax.jit
def _adjoint(field_map: FieldMap, origin: Array, latent: Array) -> jax.Array:
    return jax.vjp(field_map, origin)[1](jnp.reshape(latent, (1, -1)))[0][0]

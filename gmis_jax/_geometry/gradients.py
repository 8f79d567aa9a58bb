"""The geometry's one interface: the log-likelihood and its gradient at a batch of coefficients.

It is exact where the model has derivatives, and else learned from solves: a `Surrogate`, or
differences along a few directions.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._solves.derivatives import Derivatives

Gradient = Callable[
    [Float[Array, "row coefficient"]],
    tuple[Float[Array, " row"], Float[Array, "row coefficient"]],
]
# In prior sd: well above rounding, and well inside most models' range of linearity.
DIFFERENCE_STEP = 0.003
# A step of a small part of an sd has crossed a bound if it falls so many times the largest rise.
_CLIFF = 10.0


class Exact(eqx.Module):
    """A JAX model's gradient, for use inside a compiled move whose caller counts the solves."""

    derivatives: Derivatives
    branch_log_weights: Float[Array, " branch"]

    def __call__(self, coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.derivatives(coefficients, self.branch_log_weights)


class Adjoint(eqx.Module):
    """Stands for a black box's gradient, which only the host can ask for."""


def by_differences(values_at: Callable[[np.ndarray], np.ndarray], steps: np.ndarray) -> Gradient:
    """Return a gradient by finite differences, within the span of the orthogonal `steps`.

    The differences are forward ones, or backward ones where a step falls off a cliff.
    """

    def differences(coefficients: Array, sign: int) -> tuple[np.ndarray, np.ndarray]:
        points = np.asarray(coefficients)[:, None] + sign * np.concatenate([0 * steps[:1], steps])
        values = values_at(points.reshape(-1, steps.shape[1])).reshape(len(points), -1)
        here, ahead = np.split(values, [1], axis=1)
        return here[:, 0], np.subtract(ahead, here, np.zeros_like(ahead), where=np.isfinite(here))

    def gradient(coefficients: Array) -> tuple[np.ndarray, np.ndarray]:
        values, rises = differences(coefficients, 1)
        is_cliff = rises < -_CLIFF * (1 + rises.max(axis=1, keepdims=True, initial=0))
        if (rows := is_cliff.any(axis=1)).any():
            backward = -differences(np.asarray(coefficients)[rows], -1)[1]
            rises[rows] = np.where(is_cliff[rows], backward, rises[rows])
        rises[~np.isfinite(rises)] = 0
        return values, rises @ (steps / np.sum(steps**2, axis=1, keepdims=True))

    return gradient


def error_against_differences(
    gradient: Gradient, points: np.ndarray, directions: np.ndarray
) -> float:
    """Return the share by which the gradient typically misses the slope of the values.

    It is infinite if none of the `points` can be solved.
    """
    (ahead, first), (behind, second) = (
        (np.asarray(part, float) for part in gradient(points + sign * DIFFERENCE_STEP * directions))
        for sign in (1, -1)
    )
    if not (solved := np.isfinite(ahead) & np.isfinite(behind)).any():
        return np.inf
    rises = ahead[solved] / 2 - behind[solved] / 2
    predicted = DIFFERENCE_STEP * np.sum((first / 2 + second / 2) * directions, axis=1)[solved]
    rounding = np.finfo(points.dtype).eps * np.abs(ahead[solved])
    errors = np.maximum(np.abs(predicted - rises) - rounding, 0)
    return float(np.median(errors / (np.abs(rises) + 1e-300)))

"""Predictions observed with additive Gaussian noise."""

import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Array
from .._base.checks import one_or_each, positive_array, real_array, squeezed, symmetric_matrix


class Misfit(eqx.Module):
    """Gaussian data, with the missing ones masked so that they do not change any shape."""

    data: Float[Array, "*observation"]
    observed: Bool[Array, " flat"]
    whitening: Float[Array, " flat"] | Float[Array, "flat flat"]
    # An array, since a scalar would be written into the program and force a new compilation.
    log_normaliser: Float[Array, "1"]

    def flat_predictions(self, predictions: Any) -> Any:
        """Check the shape of what `forward` returned, and flatten it."""
        shape = np.shape(predictions)
        got, wanted = squeezed(shape), squeezed(self.data.shape)
        if math.prod(got) != self.data.size or (got != wanted and min(len(got), len(wanted)) > 1):
            raise ValueError(
                f"`forward` must return one prediction for each entry of `data`, shape "
                f"{self.data.shape}, but returned shape {shape}. Return the predictions at the "
                "observed places only, and mark missing observations with NaN."
            )
        if np.iscomplexobj(predictions):
            raise TypeError(
                "`forward` must return real predictions, but they are complex. Stack the real "
                "and imaginary parts, and do the same with `data`."
            )
        return predictions.reshape(-1)

    def __call__(self, predictions: Any) -> tuple[jax.Array, jax.Array]:
        """The log-likelihood and the whitened residuals.

        Predictions that are all infinite mark an impossible field. Any others that are not finite
        mark a failed solve, whose log-likelihood is NaN.
        """
        errors = self.flat_predictions(jnp.asarray(predictions)) - self.data.ravel()
        errors = jnp.where(self.observed, errors, 0)
        if self.whitening.ndim == 1:
            residuals = self.whitening * errors
        else:
            residuals = jnp.matmul(self.whitening, errors, precision="highest")
        value = jnp.sum(self.log_normaliser) - 0.5 * jnp.sum(residuals**2)
        is_solved, is_impossible = (
            jnp.isfinite(errors).all(),
            jnp.isinf(errors).all(where=self.observed),
        )
        value = jnp.where(is_solved, value, jnp.where(is_impossible, -jnp.inf, jnp.nan))
        return value, jnp.where(is_solved, residuals, jnp.nan)


@final
class GaussianLikelihood:
    """log N(data; forward(u), Γ), normalised so that evidences compare.

    Give Γ as `noise_std`, one number or one per observation, or as the matrix `noise_cov`.
    NaN in `data` marks a missing observation. `forward` returns NaN if it fails, and inf for every
    prediction if the field is impossible.
    """

    def __init__(
        self,
        forward: Callable[[Any], Any],
        data: Any,
        noise_std: Any = None,
        noise_cov: Any = None,
    ) -> None:
        if not callable(forward):
            raise TypeError(
                f"`forward` must be a function from a field to predictions, but got a "
                f"{type(forward).__name__}. For a matrix A, pass `lambda u: A @ u`."
            )
        if (noise_std is None) == (noise_cov is None):
            raise ValueError("Give exactly one of `noise_std` and `noise_cov`.")
        data = real_array("data", data, allow_nan=True)
        data = data.reshape(squeezed(data.shape) or (1,))
        observed = ~np.isnan(data).ravel()
        if not observed.any():
            raise ValueError("Every value in `data` is NaN. Pass at least one observation.")
        if noise_cov is None:
            whitening = _whitening_of_std(noise_std, data.shape, observed)
            scales = whitening
        else:
            whitening = _whitening_of_covariance(noise_cov, observed)
            scales = np.diag(whitening)
        log_normaliser = np.sum(np.log(scales[observed] / math.sqrt(2 * math.pi)))
        data.flags.writeable = False
        self._forward, self._data = forward, data
        self._misfit = Misfit(np.nan_to_num(data), observed, whitening, np.array([log_normaliser]))

    @property
    def forward(self) -> Callable[[Any], Any]:
        return self._forward

    @property
    def data(self) -> np.ndarray:
        return self._data

    def __call__(self, field: Any) -> jax.Array:
        return self._misfit(self._forward(field))[0]


def _whitening_of_std(noise_std: Any, shape: tuple[int, ...], observed: np.ndarray) -> np.ndarray:
    std = real_array("noise_std", noise_std, allow_nan=True)
    std = one_or_each("noise_std", std, shape, "observation").ravel()
    whitening = np.zeros(len(observed))
    whitening[observed] = 1 / positive_array("noise_std", std[observed])
    return whitening


def _whitening_of_covariance(noise_cov: Any, observed: np.ndarray) -> np.ndarray:
    covariance = symmetric_matrix("noise_cov", np.atleast_2d(real_array("noise_cov", noise_cov)))
    if len(covariance) != len(observed):
        raise ValueError(
            f"`noise_cov` must be {len(observed)} × {len(observed)} to match `data`, but got "
            f"shape {covariance.shape}. Include rows for the missing observations too."
        )
    present = np.ix_(observed, observed)
    try:
        factor = np.linalg.cholesky(covariance[present])
    except np.linalg.LinAlgError:
        raise ValueError(
            "`noise_cov` must be positive definite, but it is singular or indefinite. "
            "Add the variance of the independent noise to its diagonal."
        ) from None
    whitening = np.zeros_like(covariance)
    whitening[present] = np.linalg.inv(factor)
    return whitening

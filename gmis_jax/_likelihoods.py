"""Likelihoods. Each is callable: a field in, its log-likelihood out."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ._arrays import Array
from ._checks import one_or_each, positive_array, real_array, squeezed, symmetric_matrix

LogLikelihood = Callable[[Any], Any]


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
        """The log-likelihood, NaN after a failed solve, and the whitened residuals."""
        errors = self.flat_predictions(jnp.asarray(predictions)) - self.data.ravel()
        errors = jnp.where(self.observed, errors, 0)
        if self.whitening.ndim == 1:
            residuals = self.whitening * errors
        else:
            residuals = jnp.matmul(self.whitening, errors, precision="highest")
        value = jnp.sum(self.log_normaliser) - 0.5 * jnp.sum(residuals**2)
        return jnp.where(jnp.isfinite(errors).all(), value, jnp.nan), residuals


@final
class GaussianLikelihood:
    """log N(data; forward(u), Γ), normalised so that evidences compare.

    Give Γ as `noise_std`, one number or one per observation, or as the matrix `noise_cov`.
    NaN in `data` marks a missing observation.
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


@final
class MixtureLikelihood:
    """log Σ_b p_b L_b(u), where model b holds with prior probability p_b.

    `weights` are scaled to sum to 1. A branch whose solve fails adds nothing to the sum.
    """

    def __init__(self, likelihoods: Sequence[LogLikelihood], weights: Any) -> None:
        if not isinstance(likelihoods, Sequence) or not all(map(callable, likelihoods)):
            raise TypeError(f"`likelihoods` must be a list of callables, but got {likelihoods!r}.")
        weights = real_array("weights", weights).ravel()
        if len(weights) != len(likelihoods) or weights.min() < 0 or weights.sum() == 0:
            raise ValueError(
                f"`weights` must hold a probability for each of the {len(likelihoods)} "
                f"likelihoods, none negative and not all 0, but got {weights.tolist()}."
            )
        self.likelihoods = tuple(likelihoods)
        self.weights = weights / weights.sum()

    def __call__(self, field: Any) -> jax.Array:
        values = jnp.stack([as_scalar(likelihood(field)) for likelihood in self.likelihoods])
        failed = has_failed(values)
        total = jax.nn.logsumexp(jnp.where(failed, -jnp.inf, values) + jnp.log(self.weights))
        return jnp.where(failed.all(), jnp.nan, total)


class Branch(NamedTuple):
    """One model of a likelihood. It gives predictions if there is a misfit, else a log value."""

    model: Callable[[Any], Any]
    misfit: Misfit | None
    weight: float


def branches_of(likelihood: LogLikelihood, weight: float = 1.0) -> list[Branch]:
    if isinstance(likelihood, MixtureLikelihood):
        parts = zip(likelihood.likelihoods, likelihood.weights, strict=True)
        return [branch for part, share in parts for branch in branches_of(part, weight * share)]
    if isinstance(likelihood, GaussianLikelihood):
        return [Branch(likelihood.forward, likelihood._misfit, weight)]
    if not callable(likelihood):
        raise TypeError(
            "`likelihood` must be a GaussianLikelihood, a MixtureLikelihood or a function from a "
            f"field to its log-likelihood, but got a {type(likelihood).__name__}."
        )
    return [Branch(likelihood, None, weight)]


def has_failed(log_likelihood: Array) -> Array:
    """NaN and +∞ are failures; −∞ is an honest likelihood of 0."""
    return ~(log_likelihood < jnp.inf)


def require_scalar(value: Any) -> None:
    if np.size(value) != 1 or value.dtype.kind in "bc":
        raise ValueError(
            f"The log-likelihood must be a real scalar, but it has shape {np.shape(value)} and "
            f"type {value.dtype}. Sum it over the observations; or, if these are predictions, "
            "pass the function to gm.GaussianLikelihood."
        )


def as_scalar(value: Any) -> jax.Array:
    if value is None or isinstance(value, dict):
        raise TypeError(f"The log-likelihood must return a scalar, but it returned {value!r}.")
    value = jnp.asarray(value)
    require_scalar(value)
    return value.reshape(()).astype(float)

"""Predictions observed with additive Gaussian noise."""

import math
from collections.abc import Callable
from typing import Any, final

import numpy as np

from .._base.checks import symmetric_matrix
from .._base.conversion import is_sparse, real_array
from .._base.labels import aligned
from .._priors.factors import is_diagonal
from .observations import Observations
from .parts import DataLikelihood, Noise, Pointwise
from .scaled_errors import ErrorReader, IndependentNoise, ScaledErrors


@final
class GaussianLikelihood(DataLikelihood):
    """The likelihood of data with additive Gaussian noise.

    Its value is log N(data; forward(u), Γ), normalised so that evidences compare. Give Γ by exactly
    one of `noise_std` and `noise_cov`.

    Args:
        forward: A JAX function or a black box, from a field to its predictions. It returns NaN if
            it fails, and inf for every prediction if the field is impossible.
        data: The observations. NaN marks a missing one.
        noise_std: The sd of independent noise: one number, one per observation, a function of the
            unknowns, or a frozen SciPy distribution, which is inferred.
        noise_cov: The matrix Γ, with a row for every observation, missing or not.
    """

    def __init__(
        self,
        forward: Callable[[Any], Any],
        data: Any,
        noise_std: Any = None,
        noise_cov: Any = None,
    ) -> None:
        if (noise_std is None) == (noise_cov is None):
            raise ValueError("Give exactly one of `noise_std` and `noise_cov`.")
        observations = Observations("data", data)
        noise_cov = observations.target.spread(2).numbers("`noise_cov`", noise_cov)
        is_plain = (
            is_sparse(noise_cov) and is_diagonal(noise_cov) and noise_cov.diagonal().min() > 0
        )
        if is_plain and noise_cov.shape[0] == observations.values.size:
            noise_std = np.sqrt(noise_cov.diagonal()).reshape(observations.values.shape)
        if noise_std is None:
            super().__init__(forward, CorrelatedNoise(observations, noise_cov))
        else:
            noise = IndependentNoise("noise_std", observations, noise_std, None)
            super().__init__(forward, noise, *noise.sources(noise_std))


class CorrelatedNoise(Noise):
    def __init__(self, observations: Observations, noise_cov: Any) -> None:
        axes = [index for index in observations.labels or () if len(index) > 1]
        given = aligned("`noise_cov`", noise_cov, tuple(axes * 2) * (len(axes) == 1), "data")
        matrix = np.atleast_2d(real_array("noise_cov", given, allow_nan=True, allow_infinity=True))
        size = observations.values.size
        if matrix.shape != (size, size):
            raise ValueError(
                f"`noise_cov` must be {size} × {size} to match `data`, but got shape "
                f"{matrix.shape}. Include rows for the missing observations too."
            )
        observations.ignore(np.diag(matrix) == np.inf)
        present = np.ix_(observations.observed, observations.observed)
        matrix = symmetric_matrix("noise_cov", real_array("noise_cov", matrix[present]))
        try:
            self._factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise ValueError(
                "`noise_cov` must be positive definite, but it is singular or indefinite. "
                "Add the variance of the independent noise to its diagonal."
            ) from None
        self.observations, self._whitening = observations, np.zeros((size, size))
        self._whitening[present] = np.linalg.inv(self._factor)
        self.reader = ErrorReader(observations, self._whitening)
        constant = -np.log(np.diag(self._factor) * math.sqrt(2 * math.pi)).sum()
        self.law = ScaledErrors(np.array([constant]), observations.observed)

    def recorded(self, most: int) -> np.ndarray:
        """Return the indices of the first data, whose whitened errors depend on no others."""
        return np.flatnonzero(self.observations.observed)[:most]

    def pointwise(
        self,
        rows: np.ndarray,
        features: np.ndarray,
        scores: np.ndarray,
        generator: np.random.Generator,
    ) -> Pointwise:
        """Return each datum's density given the others, which is what leaving one out needs."""
        whitened, whitening = features[..., 0, :], self._whitening[np.ix_(rows, rows)]
        precisions = np.sum(whitening**2, axis=0)
        values = (np.log(precisions / (2 * np.pi)) - (whitened @ whitening) ** 2 / precisions) / 2
        noisy = whitened + generator.standard_normal(whitened.shape)
        return Pointwise(values, self.predicted(rows, noisy))

    def predicted(self, rows: np.ndarray, features: np.ndarray) -> np.ndarray:
        return self.observations.flat[rows] + features @ self._factor[: len(rows), : len(rows)].T

    def typical_errors(self, rows: np.ndarray, features: np.ndarray, scores: np.ndarray) -> Any:
        return np.diag(self._factor)[: len(rows)]

    def fingerprint(self) -> np.ndarray | None:
        return np.abs(self._whitening).sum(axis=0)

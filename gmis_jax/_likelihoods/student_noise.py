"""Predictions observed with heavy-tailed noise."""

from collections.abc import Callable
from typing import Any, final

from .._base.checks import positive_number
from .observations import Observations
from .parts import DataLikelihood
from .scaled_errors import IndependentNoise


@final
class StudentTLikelihood(DataLikelihood):
    """Σ log t((data − forward(u)) / scale; df) − log scale, for data with outliers.

    `scale` takes the forms of a `GaussianLikelihood`'s `noise_std`. The smaller the degrees of
    freedom `df`, the less an outlier counts.
    """

    def __init__(self, forward: Callable[[Any], Any], data: Any, scale: Any, df: float = 4) -> None:
        observations = Observations("data", data)
        noise = IndependentNoise("scale", observations, scale, positive_number("df", df))
        super().__init__(forward, noise, *noise.sources(scale))

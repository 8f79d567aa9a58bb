"""Predictions observed with heavy-tailed noise."""

from collections.abc import Callable
from typing import Any, final

from .._base.checks import positive_number
from .observations import Observations
from .parts import DataLikelihood
from .scaled_errors import IndependentNoise


@final
class StudentTLikelihood(DataLikelihood):
    """The likelihood of data with outliers, whose noise follows Student's t.

    Its value is Σ [log t((data − forward(u)) / scale; df) − log scale].

    Args:
        forward: A JAX function or a black box, from a field to its predictions. It returns NaN if
            it fails, and inf for every prediction if the field is impossible.
        data: The observations. NaN marks a missing one.
        scale: The scale of the noise, in any form of a `GaussianLikelihood`'s `noise_std`.
        df: The degrees of freedom. The fewer they are, the less an outlier counts.
    """

    def __init__(self, forward: Callable[[Any], Any], data: Any, scale: Any, df: float = 4) -> None:
        observations = Observations("data", data)
        noise = IndependentNoise("scale", observations, scale, positive_number("df", df))
        super().__init__(forward, noise, *noise.sources(scale))

"""Any likelihood as a flat list of weighted models."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .alternatives import MixtureLikelihood
from .gaussian_noise import GaussianLikelihood, Misfit
from .values import LogLikelihood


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

"""A length, variance or noise level that is inferred along with the unknowns."""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .quantiles import Quantiles


class Hyperparameter(NamedTuple):
    """It is carried as normal scores. A length has the `errors` of its table."""

    name: str
    quantiles: Quantiles
    shape: tuple[int, ...]
    errors: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def within(self, owner: str | None) -> "Hyperparameter":
        return self if owner is None else self._replace(name=f"{owner}.{self.name}")


def with_distinct_names(owned: Sequence[tuple[str, Hyperparameter]]) -> tuple[Hyperparameter, ...]:
    """Those that share a name get their owner's before it."""
    counts = collections.Counter(own.name for _, own in owned)
    return tuple(own.within(owner if counts[own.name] > 1 else None) for owner, own in owned)


def with_scores(
    hyperparameters: Sequence[Hyperparameter], scores: np.ndarray
) -> Iterator[tuple[Hyperparameter, np.ndarray]]:
    """Each with its own columns of `scores`, (..., all entries)."""
    start = 0
    for own in hyperparameters:
        yield own, scores[..., start : start + own.size].astype(float)
        start += own.size


def values_of_scores(
    hyperparameters: Sequence[Hyperparameter], scores: np.ndarray
) -> dict[str, np.ndarray]:
    # A vague level that no data hold, as in an unlikely branch, can be beyond float64.
    with np.errstate(over="ignore"):
        return {
            own.name: own.quantiles(columns, np).reshape(scores.shape[:-1] + own.shape)
            for own, columns in with_scores(hyperparameters, scores)
        }

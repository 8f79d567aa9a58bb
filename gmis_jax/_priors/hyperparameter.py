"""A length, variance or noise level that is inferred along with the unknowns."""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .quantiles import Quantiles


class Hyperparameter(NamedTuple):
    """An inferred quantity, carried as normal scores. A length has the `errors` of its table."""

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
    """Return the hyperparameters, with the owner's name before any name that is shared."""
    counts = collections.Counter(parameter.name for _, parameter in owned)
    return tuple(
        parameter.within(owner if counts[parameter.name] > 1 else None)
        for owner, parameter in owned
    )


def with_scores(
    hyperparameters: Sequence[Hyperparameter], scores: np.ndarray
) -> Iterator[tuple[Hyperparameter, np.ndarray]]:
    """Yield each hyperparameter with its columns of `scores`, which is (..., all entries)."""
    start = 0
    for parameter in hyperparameters:
        yield parameter, scores[..., start : start + parameter.size].astype(float)
        start += parameter.size


def values_of_scores(
    hyperparameters: Sequence[Hyperparameter], scores: np.ndarray
) -> dict[str, np.ndarray]:
    # A vague level that no data hold, as in an unlikely branch, can be beyond float64.
    with np.errstate(over="ignore"):
        return {
            parameter.name: parameter.quantiles(columns, np).reshape(
                scores.shape[:-1] + parameter.shape
            )
            for parameter, columns in with_scores(hyperparameters, scores)
        }

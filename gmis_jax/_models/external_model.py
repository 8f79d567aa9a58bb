"""What the evaluator needs of a model that runs outside JAX."""

import abc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

# What a solve returned, or as a string why it failed.
Outcome = Any
# Each with the number of its field, in the order in which they finish.
Outcomes = Iterator[tuple[int, Outcome]]


class Solver(abc.ABC):
    """It solves `workers` fields at once. Without an adjoint, `adjoint_cost` is 0."""

    workers: int = 1
    adjoint_cost: int = 0

    @abc.abstractmethod
    def solve(self, fields: list[Any]) -> Outcomes: ...

    @abc.abstractmethod
    def pull_back(self, fields: list[Any], weights: list[Any]) -> Outcomes:
        """wᵀJ at each field."""

    def require_same_model(  # noqa: B027
        self, field: Any, on_worker: np.ndarray, read: Callable[[Outcome], np.ndarray]
    ) -> None:
        """Raise `ModelError` if a worker's features for `field` are not those of the user's model.

        `read` gives the features of an outcome.
        """


class ModelError(RuntimeError):
    """The model cannot be evaluated, and rejecting its proposals would bias the posterior.

    When `sample` raises it, `result` holds what had been drawn, as on any error that ends a run.
    """

    result: Any = None


class ExternalModel(abc.ABC):
    @abc.abstractmethod
    def _open(self) -> AbstractContextManager[Solver]:
        """Hold the workers or connections of one run."""

    @abc.abstractmethod
    def _solve_one(self, field: Any) -> Any: ...

    def __call__(self, field: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(field)):
            raise TypeError(
                f"A {type(self).__name__} cannot run inside a JAX function. Pass it directly, as "
                "the likelihood or as `forward`, and do any further steps inside it."
            )
        if isinstance(field, dict):
            return self._solve_one({name: np.array(part, float) for name, part in field.items()})
        return self._solve_one(np.array(field, float))

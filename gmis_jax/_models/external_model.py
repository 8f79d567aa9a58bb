"""What the evaluator needs of a model that runs outside JAX."""

import abc
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

# What a solve returned, or why it failed.
Outcome = np.ndarray | str
Solver = Callable[[list[Any]], list[Outcome]]


class ModelError(RuntimeError):
    """The model cannot be evaluated, and rejecting its proposals would bias the posterior.

    When `sample` raises it, `result` holds what had been drawn.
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

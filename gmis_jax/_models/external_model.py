"""What the evaluator needs of a model that runs outside JAX."""

import abc
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._base.files import file_path, require_writable
from .archive import Archive, Solve, is_lock
from .ensembles import solves_of

# What a solve returned, or as a string why it failed.
Outcome = Any
# Each with the number of its field, in the order in which they finish.
Outcomes = Iterator[tuple[int, Outcome]]


class Solver(abc.ABC):
    """An open model that solves `workers` fields at once. With no adjoint, `adjoint_cost` is 0."""

    workers: int = 1
    adjoint_cost: int = 0
    # Whether it can `pull_back`, and whether one evaluation gives the whole Jacobian.
    has_vjp: bool = True
    has_jacobian: bool = False
    # Whether its solves could disturb each other, and whether each has a copy of a folder.
    is_parallel: bool = False
    has_folder: bool = False
    # Whether they run in another process, and whether the user has set that up.
    is_elsewhere: bool = False
    may_differ_on_purpose: bool = False

    @abc.abstractmethod
    def solve(self, fields: list[Any]) -> Outcomes: ...

    @abc.abstractmethod
    def pull_back(self, fields: list[Any], weights: list[Any]) -> Outcomes:
        """Yield wᵀJ at each field."""

    def times_jacobian(self, fields: list[Any], weights: list[np.ndarray]) -> Outcomes:
        """Yield WJ at each field, for a matrix W whose columns follow the model's flat output."""
        raise NotImplementedError

    def copy_to_this_process(self) -> Callable[[Any], Outcome] | None:
        """Return a function that solves a field here, if the solves otherwise run elsewhere."""
        return None

    def solve_in_a_new_process(self, field: Any) -> Outcome:
        raise NotImplementedError


class ModelError(RuntimeError):
    """The model cannot be evaluated, and rejecting its proposals would bias the posterior.

    Attributes:
        result: What had been drawn when `sample` raised it, as on any error that ends a run.
            None if there is no such result.
    """

    result: Any = None


class ExternalModel(abc.ABC):
    archive: str | os.PathLike[str] | None = None
    # What `add_solves` was given, if there is no archive to keep it in.
    _added: tuple[Solve, ...] = ()

    def add_solves(self, fields: Any, outputs: Any) -> None:
        """Bring in solves of this model that you already have, such as an old ensemble.

        They go into the `archive` if there is one, and otherwise stay with this object. A run that
        uses them solves a few of them again, to see that they are this model's. Tables whose rows
        have labels are paired by those, and others by position.

        Args:
            fields: An array (member, *field), or for named unknowns a dict of such arrays.
            outputs: An array (member, *output), in the order and units that the model returns,
                with NaN for a failed solve. It may be a pair `(outputs, extras)`.
        """
        solves = solves_of(fields, outputs)
        with closing(self._opened_archive()) as archive:
            try:
                archive.add(solves, is_added=True)
            except sqlite3.Error as error:
                remedy = "Free some space, or copy it to a folder that you can write to."
                if is_lock(error):
                    remedy = "End the query of the program that has it open, and call again."
                raise ValueError(
                    f"{archive.name} cannot be written ({error}), so nothing was added. {remedy}"
                ) from None
        if self.archive is None:
            object.__setattr__(self, "_added", (*self._added, *solves))

    def _settle_archive(self) -> None:
        """Make the `archive` path absolute, so that a change of the working folder keeps it."""
        if self.archive is not None:
            object.__setattr__(self, "archive", str(file_path("archive", self.archive)))

    def _opened_archive(self) -> Archive:
        if self.archive is None:
            archive = Archive(None)
            archive.add(self._added, is_added=True)
            return archive
        if not (path := Path(self.archive)).exists():
            require_writable("archive", path)
        return Archive(path)

    @abc.abstractmethod
    def _open(self) -> AbstractContextManager[Solver]:
        """Hold the workers or connections of one run."""

    @abc.abstractmethod
    def _solve_one(self, field: Any) -> Any: ...

    def __call__(self, field: Any) -> Any:
        """Solve one field, outside any run. Nothing is archived.

        Args:
            field: An array, or for named unknowns a dict of arrays.

        Returns:
            The model's output for that field.
        """
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(field)):
            raise TypeError(
                f"A {type(self).__name__} cannot run inside a JAX function. Pass it directly, as "
                "the likelihood or as `forward`, and do any further steps inside it."
            )
        if isinstance(field, dict):
            return self._solve_one({name: np.array(part, float) for name, part in field.items()})
        return self._solve_one(np.array(field, float))

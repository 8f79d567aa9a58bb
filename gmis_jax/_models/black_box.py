"""A model that JAX cannot trace."""

import dataclasses
import math
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, closing, contextmanager
from pathlib import Path
from typing import Any, final

import numpy as np

from .._base.checks import positive_number, whole_number
from .._base.memory import require_room
from .._base.units import SECONDS
from . import dask, worker
from .executor import RemoteRunner, gather, size_of
from .external_model import ExternalModel, ModelError, Outcome, Outcomes, Solver

Run = Callable[[list[worker.Task]], Iterator[tuple[int, worker.Answer]]]
# An executor may not tell its size, so a vectorized batch is cut into at least this many calls.
_CALLS_PER_EXECUTOR_BATCH = 8
# The least that a Python process with NumPy takes.
_WORKER_BYTES = 2**24


@final
@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox(ExternalModel):
    """Any Python function of a float64 NumPy field, as a forward model or a log-likelihood.

    An exception, a NaN, a call longer than `timeout` and a dead worker each count as a failed
    solve.

    Args:
        fn: The function. It may return a pair `(output, extras)`.
        workers: The local processes to run it on. With 1, and no `timeout` or `folder`, it runs
            in this process.
        executor: In place of `workers`, a `concurrent.futures` executor, a Dask client, or a Dask
            scheduler's address.
        vectorized: Whether `fn` and `vjp` take and return arrays with a leading batch axis.
        timeout: The most seconds that one call may take.
        vjp: The model's adjoint. `vjp(field, w)` returns wᵀJ, shaped as the field, for a `w`
            shaped as the output.
        folder: A folder of which each worker gets its own copy to run in.
        jacobian: A function from a field to J itself, outputs × unknowns, as an array, a sparse
            matrix or a `LinearOperator`, or for named unknowns as a dict of those. It counts as
            one evaluation, and is given one field at a time even if the model is `vectorized`.
        archive: A file that keeps every solve, from which later runs learn, even with other
            data, noise or prior.
    """

    fn: Callable[[Any], Any]
    workers: int = 1
    executor: Any = None
    vectorized: bool = False
    timeout: float | None = None
    vjp: Callable[[Any, Any], Any] | None = None
    folder: str | os.PathLike[str] | None = None
    jacobian: Callable[[Any], Any] | None = None
    archive: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"`fn` must be a function of a NumPy field, but got {self.fn!r}.")
        object.__setattr__(self, "workers", whole_number("workers", self.workers))
        if self.timeout is not None:
            object.__setattr__(self, "timeout", positive_number("timeout", self.timeout, SECONDS))
        if self.vjp is not None and not callable(self.vjp):
            raise TypeError(f"`vjp` must be a function of a field and of w, but got {self.vjp!r}.")
        if self.jacobian is not None and not callable(self.jacobian):
            raise TypeError(
                f"`jacobian` must be a function of a field, but got a "
                f"{type(self.jacobian).__name__}. For a fixed matrix J, pass `lambda u: J`."
            )
        self._settle_archive()
        if self.folder is not None:
            object.__setattr__(self, "folder", self._checked_folder(self.folder))
        if self.executor is None:
            return
        if self.workers != 1:
            raise ValueError("Give `workers` or `executor`, not both: an executor has its own.")
        if not isinstance(self.executor, str) and not hasattr(self.executor, "submit"):
            raise TypeError(
                "`executor` must be a concurrent.futures executor, a Dask client or a Dask "
                f"scheduler's address, but got {self.executor!r}."
            )

    def _checked_folder(self, folder: Any) -> str:
        if not isinstance(folder, str | os.PathLike) or not Path(folder).expanduser().is_dir():
            raise ValueError(f"`folder` must be the path of a folder, but {folder!r} is not.")
        if isinstance(self.executor, ThreadPoolExecutor):
            raise ValueError(
                "`folder` needs a process for each worker, but `executor` has threads, which "
                "share a working folder. Use `workers` in its place."
            )
        path = Path(folder).expanduser().resolve()
        if Path(tempfile.gettempdir()).resolve().is_relative_to(path):
            raise ValueError(
                f"`folder` is copied to temporary files, but {path} holds those. Give the model a "
                "folder of its own."
            )
        return str(path)

    def _solve_one(self, field: Any) -> Any:
        with self._in_a_copy_of_its_folder():
            if not self.vectorized:
                return self.fn(field)
            if isinstance(field, dict):
                return worker.only_row(self.fn({name: part[None] for name, part in field.items()}))
            return worker.only_row(self.fn(field[None]))

    @contextmanager
    def _in_a_copy_of_its_folder(self) -> Iterator[None]:
        with ExitStack() as resources:
            if self.folder is not None:
                holder = resources.enter_context(tempfile.TemporaryDirectory())
                resources.enter_context(chdir(worker.copied(str(self.folder), holder)))
            yield

    @contextmanager
    def _open(self) -> Iterator[Solver]:
        with ExitStack() as resources:
            executor = self._connected(resources)
            workers = self.workers if executor is None else size_of(executor)
            yield _Calls(self, self._runner(executor, resources), workers)

    def _connected(self, resources: ExitStack) -> Any:
        """Return the `concurrent.futures` executor behind `executor`."""
        if isinstance(self.executor, str):
            return resources.enter_context(dask.connect(self.executor))
        is_client = dask.is_client(self.executor)
        return self.executor.get_executor(pure=False) if is_client else self.executor

    @property
    def _runs_here(self) -> bool:
        if self.executor is None:
            return (self.workers, self.timeout, self.folder) == (1, None, None)
        return isinstance(self.executor, ThreadPoolExecutor)

    def _runner(self, executor: Any, resources: ExitStack) -> Run:
        if self._runs_here and executor is None:
            return lambda tasks: enumerate(
                worker.solve(self._model, task, self.vectorized) for task in tasks
            )
        if self._runs_here:
            call = (worker.solve_within, self.timeout, self._model)
            return lambda tasks: gather(executor, [(*call, t, self.vectorized) for t in tasks])
        if executor is None:
            return resources.enter_context(closing(self._local_pool())).run
        runner = RemoteRunner(executor, self._pickled(), *self._settings)
        return resources.enter_context(closing(runner)).run

    def _local_pool(self) -> Any:
        from .pool import LocalPool

        require_room("workers", self.workers, _WORKER_BYTES)
        return LocalPool(self._pickled(), self.workers, *self._settings)

    @property
    def _settings(self) -> tuple[bool, float | None, str | None]:
        return self.vectorized, self.timeout, None if self.folder is None else str(self.folder)

    @property
    def _model(self) -> worker.Model:
        return {"fn": self.fn, "vjp": self.vjp, "jacobian": self.jacobian}

    def _pickled(self) -> bytes:
        import cloudpickle

        cloudpickle.register_pickle_by_value(worker)
        try:
            return bytes(cloudpickle.dumps(self._model))
        except Exception as error:
            raise TypeError(
                f"`fn` must be pickled to reach another process, but that failed ({error}). Build "
                "the solver inside the function, or pass executor=ThreadPoolExecutor(n)."
            ) from error


def _only(answer: worker.Answer) -> Outcome:
    return answer if isinstance(answer, str) else answer[0]


class _Calls(Solver):
    def __init__(self, model: BlackBox, run: Run, workers: int) -> None:
        self._model, self._run, self.workers = model, run, workers
        self.has_jacobian, self.has_vjp = model.jacobian is not None, model.vjp is not None
        self.adjoint_cost = int(self.has_vjp or self.has_jacobian)
        self.is_parallel = model.workers > 1 or model.executor is not None
        self.has_folder, self.is_elsewhere = model.folder is not None, not model._runs_here
        self.may_differ_on_purpose = model.executor is not None

    def solve(self, fields: list[Any]) -> Outcomes:
        return self._outcomes([("fn", field) for field in fields])

    def copy_to_this_process(self) -> Callable[[Any], Outcome] | None:
        if not self.is_elsewhere:
            return None
        box = self._model
        try:
            # A copy, so that what the solver builds is freed, and cannot spoil the next pickling.
            model = pickle.loads(box._pickled())
        except Exception:
            return None

        def solve_here(field: Any) -> Outcome:
            with box._in_a_copy_of_its_folder():
                return _only(
                    worker.solve_within(box.timeout, model, [("fn", field)], box.vectorized)
                )

        return solve_here

    def solve_in_a_new_process(self, field: Any) -> Outcome:
        try:
            with closing(self._model._local_pool()) as pool:
                return _only(next(pool.run([[("fn", field)]]))[1])
        except ModelError as error:
            return str(error)

    def pull_back(self, fields: list[Any], weights: list[Any]) -> Outcomes:
        return self._outcomes([("vjp", *pair) for pair in zip(fields, weights, strict=True)])

    def times_jacobian(self, fields: list[Any], weights: list[np.ndarray]) -> Outcomes:
        return self._outcomes([("jacobian", *pair) for pair in zip(fields, weights, strict=True)])

    def _outcomes(self, calls: worker.Task) -> Outcomes:
        parts = max(self.workers, _CALLS_PER_EXECUTOR_BATCH * (self._model.executor is not None))
        size = max(math.ceil(len(calls) / parts), 1) if self._model.vectorized else 1
        pending = [range(i, min(i + size, len(calls))) for i in range(0, len(calls), size)]
        while pending:
            halves = []
            for number, answer in self._run([[calls[i] for i in rows] for rows in pending]):
                rows = pending[number]
                if not isinstance(answer, str):
                    worker.require_rows(answer, len(rows))
                    yield from zip(rows, answer, strict=True)
                elif len(rows) == 1:
                    yield rows[0], answer
                else:
                    # One bad field must not reject the good ones that shared its call.
                    halves += [rows[: len(rows) // 2], rows[len(rows) // 2 :]]
            pending = halves

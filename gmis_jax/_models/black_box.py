"""A model that JAX cannot trace."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Any, final

import numpy as np

from .._base.checks import positive_number, whole_number
from . import dask, worker
from .executor import RemoteRunner, gather
from .external_model import ExternalModel, Outcome, Solver

Run = Callable[[list[list[Any]]], list[list[Any] | str]]
# We cannot ask an executor for its size, so a vectorized batch is cut into this many calls.
_CALLS_PER_EXECUTOR_BATCH = 8


@final
@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox(ExternalModel):
    """Any Python function of a float64 NumPy field, as a forward model or a log-likelihood.

    It runs in this process, on `workers` local processes, or on `executor`: a
    `concurrent.futures` executor, a Dask client, or a Dask scheduler's address. If `vectorized`,
    it takes and returns arrays with a leading batch axis. An exception, a NaN, a call longer than
    `timeout` seconds and a dead worker each count as a failed solve.
    """

    fn: Callable[[Any], Any]
    workers: int = 1
    executor: Any = None
    vectorized: bool = False
    timeout: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"`fn` must be a function of a NumPy field, but got {self.fn!r}.")
        object.__setattr__(self, "workers", whole_number("workers", self.workers))
        if self.timeout is not None:
            object.__setattr__(self, "timeout", positive_number("timeout", self.timeout))
        if self.executor is None:
            return
        if self.workers != 1:
            raise ValueError("Give `workers` or `executor`, not both: an executor has its own.")
        if not isinstance(self.executor, str) and not hasattr(self.executor, "submit"):
            raise TypeError(
                "`executor` must be a concurrent.futures executor, a Dask client or a Dask "
                f"scheduler's address, but got {self.executor!r}."
            )

    def _solve_one(self, field: Any) -> Any:
        if not self.vectorized:
            return self.fn(field)
        if isinstance(field, dict):
            return np.asarray(self.fn({name: part[None] for name, part in field.items()}))[0]
        return np.asarray(self.fn(field[None]))[0]

    @contextmanager
    def _open(self) -> Iterator[Solver]:
        with ExitStack() as resources:
            yield functools.partial(self._solve, self._runner(resources))

    def _runner(self, resources: ExitStack) -> Run:
        executor = self.executor
        if executor is None and self.workers == 1 and self.timeout is None:
            return lambda tasks: [worker.solve(self.fn, task, self.vectorized) for task in tasks]
        if isinstance(executor, ThreadPoolExecutor):
            call = (worker.solve_within, self.timeout, self.fn)
            return lambda tasks: gather(executor, [(*call, t, self.vectorized) for t in tasks])
        settings = (self.vectorized, self.timeout)
        if executor is None:
            from .pool import LocalPool

            pool = LocalPool(self._pickled(), self.workers, *settings)
            return resources.enter_context(closing(pool)).run
        if isinstance(executor, str):
            executor = resources.enter_context(dask.connect(executor))
        elif dask.is_client(executor):
            executor = executor.get_executor(pure=False)
        runner = RemoteRunner(executor, self._pickled(), *settings)
        return resources.enter_context(closing(runner)).run

    def _pickled(self) -> bytes:
        import cloudpickle

        cloudpickle.register_pickle_by_value(worker)
        try:
            return bytes(cloudpickle.dumps(self.fn))
        except Exception as error:
            raise TypeError(
                f"`fn` must be pickled to reach another process, but that failed ({error}). Build "
                "the solver inside the function, or pass executor=ThreadPoolExecutor(n)."
            ) from error

    def _solve(self, run: Run, fields: list[Any]) -> list[Outcome]:
        calls = self.workers if self.executor is None else _CALLS_PER_EXECUTOR_BATCH
        size = math.ceil(len(fields) / calls) if self.vectorized else 1
        pending = [range(i, min(i + size, len(fields))) for i in range(0, len(fields), size)]
        outcomes: dict[int, Outcome] = {}
        while pending:
            answers = run([[fields[i] for i in rows] for rows in pending])
            halves = []
            for rows, answer in zip(pending, answers, strict=True):
                if not isinstance(answer, str):
                    if len(answer) != len(rows):
                        raise ValueError(
                            f"With vectorized=True, `fn` must return one row for each field, "
                            f"but it returned {len(answer)} for {len(rows)}."
                        )
                    outcomes.update(zip(rows, answer, strict=True))
                elif len(rows) == 1:
                    outcomes[rows[0]] = answer
                else:
                    # One bad field must not reject the good ones that shared its call.
                    halves += [rows[: len(rows) // 2], rows[len(rows) // 2 :]]
            pending = halves
        return [outcomes[i] for i in range(len(fields))]

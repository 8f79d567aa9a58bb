"""Solves on the user's own `concurrent.futures` executor, which we neither start nor stop."""

import os
import queue
import tempfile
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from typing import Any

from . import dask, worker
from .external_model import ModelError

_SMALL_MODEL_BYTES = 2**14
_GLANCE_SECONDS = 1.0


class RemoteRunner:
    """Runs tasks on an executor whose workers are other processes.

    A small model travels with each task. A large one is read from a file, once per worker, and is
    sent only when a worker that cannot see the file asks for it.
    """

    def __init__(
        self,
        executor: Executor,
        payload: bytes,
        vectorized: bool,
        timeout: float | None,
        folder: str | None,
    ) -> None:
        self._executor, self._payload = executor, payload
        self._vectorized, self._timeout = vectorized, timeout
        self._token = uuid.uuid4().hex
        self._own = tempfile.TemporaryDirectory(prefix="gmis_jax_", ignore_cleanup_errors=True)
        self._folders = None if folder is None else (folder, self._own.name)
        self._source: bytes | str = payload
        self._while_waiting = dask.watch_for_workers(executor, timeout)
        if len(payload) > _SMALL_MODEL_BYTES:
            self._source = os.path.join(self._own.name, self._token)
            with open(self._source, "wb") as file:
                file.write(payload)

    def run(self, tasks: list[worker.Task]) -> Iterator[tuple[int, worker.Answer]]:
        sources: dict[int, bytes | str | None] = dict.fromkeys(range(len(tasks)), self._source)
        copies = 1
        while sources:
            numbers, missed = list(sources), []
            calls = [self._call(tasks[number], source) for number, source in sources.items()]
            for place, answer in gather(self._executor, calls, self._while_waiting):
                if answer is None:
                    missed.append(numbers[place])
                else:
                    yield numbers[place], answer
            # Doubling the copies reaches a large cluster quickly and wastes few on a small one.
            sources = {
                number: self._payload if n < copies else None for n, number in enumerate(missed)
            }
            copies *= 2

    def close(self) -> None:
        self._own.cleanup()

    def _call(self, task: worker.Task, source: bytes | str | None) -> tuple[Any, ...]:
        place = (self._token, source, self._folders)
        return worker.solve_remotely, *place, self._timeout, task, self._vectorized


def completed(
    futures: list[Future[Any]], while_waiting: Callable[[], None] = lambda: None
) -> Iterator[tuple[int, Any]]:
    """Yield each future's number and result as it ends. The rest are cancelled on leaving."""
    finished: queue.SimpleQueue[int] = queue.SimpleQueue()
    for number, future in enumerate(futures):
        future.add_done_callback(lambda _, index=number: finished.put(index))  # type: ignore[misc]
    try:
        for _ in futures:
            while True:
                try:
                    number = finished.get(timeout=_GLANCE_SECONDS)
                    break
                except queue.Empty:
                    while_waiting()
            yield number, _answer(futures[number])
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def gather(
    executor: Executor,
    calls: list[tuple[Any, ...]],
    while_waiting: Callable[[], None] = lambda: None,
) -> Iterator[tuple[int, Any]]:
    """Run each (function, *arguments). An error here is the executor's, never the model's."""
    try:
        yield from completed([executor.submit(*call) for call in calls], while_waiting)
    except (ModelError, Warning):
        raise
    except (Exception, CancelledError) as error:
        raise ModelError(
            f"The executor failed ({error!r}), so the run stops. Start a new executor and call "
            "again with the same `checkpoint`. If the model can crash its process, use "
            "BlackBox(workers=N), which replaces dead workers."
        ) from error


def size_of(executor: Executor) -> int:
    """Return the calls that an executor runs at once, or 1 if it does not say."""
    return max(dask.threads_of(executor) or getattr(executor, "_max_workers", 1) or 1, 1)


def _answer(future: Future[Any]) -> Any:
    try:
        return future.result()
    except Exception as error:
        if dask.killed_its_workers(error):
            return f"The worker process died during the solve. {error}"
        raise

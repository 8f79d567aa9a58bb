"""Solves on the user's own `concurrent.futures` executor, which we neither start nor stop."""

import os
import tempfile
import uuid
from concurrent.futures import CancelledError, Executor, Future
from typing import Any

from . import dask, worker
from .external_model import ModelError

_SMALL_MODEL_BYTES = 2**14


class RemoteRunner:
    """A small model travels with each task. A large one is read from a file, once per worker,
    and is sent only when a worker that cannot see the file asks for it."""

    def __init__(
        self, executor: Executor, payload: bytes, vectorized: bool, timeout: float | None
    ) -> None:
        self._executor, self._payload = executor, payload
        self._vectorized, self._timeout = vectorized, timeout
        self._token = uuid.uuid4().hex
        self._folder = tempfile.TemporaryDirectory(prefix="gmis_jax_")
        self._source: bytes | str = payload
        if len(payload) > _SMALL_MODEL_BYTES:
            self._source = os.path.join(self._folder.name, self._token)
            with open(self._source, "wb") as file:
                file.write(payload)

    def run(self, tasks: list[list[Any]]) -> list[list[Any] | str]:
        answers = gather(self._executor, [self._call(task, self._source) for task in tasks])
        copies = 1
        while missed := [i for i, answer in enumerate(answers) if answer is None]:
            # Doubling the copies reaches a large cluster quickly and wastes few on a small one.
            sources = [self._payload if n < copies else None for n in range(len(missed))]
            calls = [self._call(tasks[i], s) for i, s in zip(missed, sources, strict=True)]
            for i, answer in zip(missed, gather(self._executor, calls), strict=True):
                answers[i] = answer
            copies *= 2
        return answers

    def close(self) -> None:
        self._folder.cleanup()

    def _call(self, fields: list[Any], source: bytes | str | None) -> tuple[Any, ...]:
        return worker.solve_remotely, self._token, source, self._timeout, fields, self._vectorized


def gather(executor: Executor, calls: list[tuple[Any, ...]]) -> list[Any]:
    """Run each (function, *arguments). An error here is the executor's, never the model's."""
    futures: list[Future[Any]] = []
    try:
        for call in calls:
            futures.append(executor.submit(*call))
        return [_answer(future) for future in futures]
    except (Exception, CancelledError) as error:
        raise ModelError(
            f"The executor failed ({error!r}), so the run stops. Start a new executor and call "
            "again with the same `checkpoint`. If the model can crash its process, use "
            "BlackBox(workers=N), which replaces dead workers."
        ) from error
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def _answer(future: Future[Any]) -> Any:
    try:
        return future.result()
    except Exception as error:
        if dask.killed_its_workers(error):
            return f"The worker process died during the solve. {error}"
        raise

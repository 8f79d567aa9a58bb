"""Local worker processes. Each has an executor to itself, so one death costs one solve."""

import os
import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import loky

from . import worker
from .external_model import ModelError

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class LocalPool:
    def __init__(
        self, payload: bytes, workers: int, vectorized: bool, timeout: float | None
    ) -> None:
        self._payload, self._vectorized, self._timeout = payload, vectorized, timeout
        threads = str(max(1, loky.cpu_count() // workers))
        self._environment = {name: os.environ.get(name, threads) for name in _THREAD_SETTINGS}
        self._executors: list[Any] = [None] * workers
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for slot in range(workers):
            self._idle.put(slot)
        self._drivers = ThreadPoolExecutor(workers)
        self._starting = threading.Lock()
        self._closed = False

    def run(self, tasks: list[list[Any]]) -> list[list[Any] | str]:
        return list(self._drivers.map(self._run_one, tasks))

    def close(self) -> None:
        with self._starting:
            self._closed = True
        self._drivers.shutdown(wait=False, cancel_futures=True)
        for slot in range(len(self._executors)):
            self._stop(slot)

    def _run_one(self, fields: list[Any]) -> Any:
        slot = self._idle.get()
        try:
            executor = self._executors[slot] or self._start(slot)
            answer = executor.submit(worker.solve_adopted, fields, self._vectorized)
            return answer.result(self._timeout)
        except TimeoutError:
            self._stop(slot)
            return worker.timed_out(self._timeout)
        except loky.BrokenProcessPool as error:
            self._stop(slot)
            return f"The worker process died during the solve. {error}"
        finally:
            self._idle.put(slot)

    def _start(self, slot: int) -> Any:
        with self._starting:
            if self._closed:
                raise ModelError("The pool was closed.")
            executor = self._executors[slot] = loky.ProcessPoolExecutor(1, env=self._environment)
            started = executor.submit(worker.adopt, self._payload, os.getpid())
        try:
            # Waiting here keeps the start-up out of the first solve's timeout.
            started.result()
        except Exception as error:
            raise ModelError(
                f"A worker process could not load the model ({error!r}). Make its modules "
                "importable, and build what cannot be pickled inside the function."
            ) from error
        return executor

    def _stop(self, slot: int) -> None:
        executor, self._executors[slot] = self._executors[slot], None
        if executor is not None:
            executor.shutdown(wait=True, kill_workers=True)

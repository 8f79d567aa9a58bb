"""Local worker processes. Each has an executor to itself, so one death costs one solve."""

import multiprocessing
import os
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import loky

from . import watchdog, worker
from .executor import completed
from .external_model import ModelError

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC")
_SETTINGS = {
    # A worker that touched JAX would otherwise take most of the GPU's memory.
    "JAX_PLATFORMS": "cpu",
    # loky would replace a worker that grows, as one does when its solver builds an operator.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
}
_PARENTHOOD = threading.Lock()


@contextmanager
def _allow_children() -> Iterator[None]:
    """Let a daemon, such as a Dask worker, start processes. The watchdog leaves no orphan."""
    process = multiprocessing.current_process()
    with _PARENTHOOD:
        is_daemon, process.daemon = process.daemon, False
        try:
            yield
        finally:
            process.daemon = is_daemon


class LocalPool:
    def __init__(
        self,
        payload: bytes,
        workers: int,
        vectorized: bool,
        timeout: float | None,
        folder: str | None,
    ) -> None:
        self._payload, self._vectorized, self._timeout = payload, vectorized, timeout
        threads = str(max(1, loky.cpu_count() // workers))
        self._environment = {name: os.environ.get(name, threads) for name in _THREAD_SETTINGS}
        token, self._folder = uuid.uuid4().hex, folder
        self._environment |= _SETTINGS | {watchdog.MARK: token}
        self._copies = tempfile.mkdtemp(prefix="gmis_jax_")
        # Without -P, the modules beside the script would hide those of the same name.
        command = [sys.executable, "-P", watchdog.__file__, str(os.getpid()), token, self._copies]
        self._watchdog = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
        self._executors: list[Any] = [None] * workers
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for slot in range(workers):
            self._idle.put(slot)
        self._drivers = ThreadPoolExecutor(workers)
        self._starting = threading.Lock()
        self._closed = False

    def run(self, tasks: list[worker.Task]) -> Iterator[tuple[int, worker.Answer]]:
        return completed([self._drivers.submit(self._run_one, task) for task in tasks])

    def close(self) -> None:
        with self._starting:
            self._closed = True
        self._drivers.shutdown(wait=False, cancel_futures=True)
        for slot in range(len(self._executors)):
            self._stop(slot)
        self._watchdog.kill()
        self._watchdog.wait()
        shutil.rmtree(self._copies, ignore_errors=True)

    def _run_one(self, task: worker.Task) -> Any:
        slot = self._idle.get()
        try:
            executor = self._executors[slot] or self._start(slot)
            answer = executor.submit(worker.solve_adopted, task, self._vectorized)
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
        copy = None
        if self._folder is not None:
            # Afresh, since a worker that was killed may have left its files half written.
            shutil.rmtree(holder := os.path.join(self._copies, str(slot)), ignore_errors=True)
            os.mkdir(holder)
            copy = worker.copied(self._folder, holder)
        with self._starting, _allow_children():
            if self._closed:
                raise ModelError("The pool was closed.")
            executor = self._executors[slot] = loky.ProcessPoolExecutor(1, env=self._environment)
            started = executor.submit(worker.adopt, self._payload, copy)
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

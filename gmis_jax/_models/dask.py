"""Dask, an optional extra. Its futures run through the ordinary executor interface."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .._base.checks import optional_module
from .external_model import ModelError

# The seconds for which a cluster may be empty. Workers that are being restarted are back sooner.
_PATIENCE = 3.0
# The seconds between warnings that it is still empty.
_REMINDER = 600.0


@contextmanager
def connect(address: str) -> Iterator[Any]:
    distributed = optional_module("distributed", "dask")
    with distributed.Client(address, set_as_default=False) as client:
        yield client.get_executor(pure=False)


def is_client(value: Any) -> bool:
    return _from_dask(value) and hasattr(value, "get_executor")


def threads_of(executor: Any) -> int | None:
    """Count the threads of the cluster behind an executor. Return None if it is not Dask's."""
    return sum(executor._client.nthreads().values()) if _from_dask(executor) else None


def watch_for_workers(executor: Any, timeout: float | None) -> Callable[[], None]:
    """Return a function to call while tasks wait.

    A queue may yet bring workers, so only `timeout` ends the wait.
    """
    empty_since, reminded, last_call = 0.0, -_REMINDER, -_REMINDER

    def check() -> None:
        nonlocal empty_since, reminded, last_call
        now = time.monotonic()
        if threads_of(executor) != 0:
            return
        if now - last_call > _PATIENCE:
            empty_since, reminded = now, now - _REMINDER
        last_call, waited = now, now - empty_since
        if timeout is not None and waited > max(timeout, _PATIENCE):
            raise ModelError(
                f"The Dask cluster has had no workers for over the `timeout` of {timeout} s, so "
                "the run stops. Start some, and call again with the same `checkpoint`."
            )
        if waited >= _PATIENCE and now - reminded >= _REMINDER:
            reminded = now
            warnings.warn(
                "The Dask cluster has no workers, so the run is waiting. Start some, or stop it "
                "with Ctrl-C, which keeps any `checkpoint`.",
                RuntimeWarning,
                stacklevel=2,
            )

    return check


def killed_its_workers(error: BaseException) -> bool:
    """Whether Dask gave up on a task because each worker that took it died."""
    return _from_dask(error) and type(error).__name__ == "KilledWorker"


def _from_dask(value: Any) -> bool:
    return type(value).__module__.startswith("distributed.")

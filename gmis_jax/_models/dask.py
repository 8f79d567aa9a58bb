"""Dask, an optional extra. Its futures run through the ordinary executor interface."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._base.checks import optional_module


@contextmanager
def connect(address: str) -> Iterator[Any]:
    distributed = optional_module("distributed", "dask")
    with distributed.Client(address, set_as_default=False) as client:
        yield client.get_executor(pure=False)


def is_client(value: Any) -> bool:
    return _from_dask(value) and hasattr(value, "get_executor")


def killed_its_workers(error: BaseException) -> bool:
    """Whether Dask gave up on a task because each worker that took it died."""
    return _from_dask(error) and type(error).__name__ == "KilledWorker"


def _from_dask(value: Any) -> bool:
    return type(value).__module__.startswith("distributed.")

"""UM-Bridge, an optional extra. We speak its HTTP protocol, since its client has no timeouts."""

import dataclasses
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, final

import numpy as np

from .._base.checks import optional_module, positive_number, whole_number
from .._base.units import SECONDS
from .external_model import ExternalModel, ModelError, Solver
from .umbridge_server import Server
from .umbridge_session import Session


@final
@dataclasses.dataclass(frozen=True, eq=False)
class UMBridge(ExternalModel):
    """A forward model on a UM-Bridge server.

    The field is flattened and cut to the model's input sizes, and its outputs are joined. A
    `Gradient` or `ApplyJacobian` that the model offers serves as its derivative.

    Args:
        url: The server's address, which starts with http:// or https://.
        name: The model's name on that server.
        config: The configuration that is sent with each request.
        workers: The most requests that run at once.
        timeout: The seconds that a solve may take. A slower one counts as failed only if the
            server still solves another field.
        retries: How often a request that gets no answer is repeated before the run stops.
        archive: A file that keeps every solve, as for a `BlackBox`.
    """

    url: str
    name: str
    config: dict[str, Any] | None = None
    workers: int = 8
    timeout: float = 600.0
    retries: int = 3
    archive: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        optional_module("requests", "umbridge")
        if not isinstance(self.url, str) or not self.url.startswith(("http://", "https://")):
            raise ValueError(f"`url` must start with http:// or https://, but got {self.url!r}.")
        object.__setattr__(self, "url", self.url.rstrip("/"))
        object.__setattr__(self, "workers", whole_number("workers", self.workers))
        object.__setattr__(self, "timeout", positive_number("timeout", self.timeout, SECONDS))
        object.__setattr__(self, "retries", whole_number("retries", self.retries, minimum=0))
        self._settle_archive()

    def _solve_one(self, field: Any) -> np.ndarray:
        with self._open() as solver:
            ((_, outcome),) = solver.solve([field])
        if isinstance(outcome, str):
            raise ModelError(outcome)
        return outcome

    @contextmanager
    def _open(self) -> Iterator[Solver]:
        threads = ThreadPoolExecutor(self.workers)
        try:
            yield Session(
                Server(self.url, self.name, self.config, self.timeout, self.retries),
                threads,
                self.workers,
            )
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

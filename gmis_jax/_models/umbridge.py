"""UM-Bridge, an optional extra. We speak its HTTP protocol, since its client has no timeouts."""

import dataclasses
import json
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, final

import numpy as np

from .._base.checks import optional_module, positive_number, whole_number
from . import worker
from .external_model import ExternalModel, ModelError, Outcome, Solver

_SERVER_TROUBLE = (408, 429, 502, 503, 504)


@final
@dataclasses.dataclass(frozen=True, eq=False)
class UMBridge(ExternalModel):
    """The forward model `name` on the UM-Bridge server at `url`.

    Up to `workers` requests run at once, each with `config`. The field is flattened and cut to
    the model's input sizes; its outputs are joined. A request that gets no answer is repeated
    `retries` times, and then the run stops. One field's solve is a failure only if it passes
    `timeout` seconds while the server still solves another.
    """

    url: str
    name: str
    config: dict[str, Any] | None = None
    workers: int = 8
    timeout: float = 600.0
    retries: int = 3

    def __post_init__(self) -> None:
        optional_module("requests", "umbridge")
        if not isinstance(self.url, str) or not self.url.startswith(("http://", "https://")):
            raise ValueError(f"`url` must start with http:// or https://, but got {self.url!r}.")
        object.__setattr__(self, "url", self.url.rstrip("/"))
        object.__setattr__(self, "workers", whole_number("workers", self.workers))
        object.__setattr__(self, "timeout", positive_number("timeout", self.timeout))
        object.__setattr__(self, "retries", whole_number("retries", self.retries, minimum=0))

    def _solve_one(self, field: Any) -> np.ndarray:
        with self._open() as solve:
            (outcome,) = solve([field])
        if isinstance(outcome, str):
            raise ModelError(outcome)
        return outcome

    @contextmanager
    def _open(self) -> Iterator[Solver]:
        threads = ThreadPoolExecutor(self.workers)
        try:
            yield _Connection(self, threads).solve
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


class _Connection:
    def __init__(self, model: UMBridge, threads: ThreadPoolExecutor) -> None:
        self._model, self._threads = model, threads
        self._requests = optional_module("requests", "umbridge")
        self._solvable: Any = None
        response = self._post("InputSizes", retry_timeouts=True)
        try:
            self._input_sizes = response.json()["inputSizes"]
        except (ValueError, KeyError):
            raise self._refused(response) from None

    def solve(self, fields: list[Any]) -> list[Outcome]:
        outcomes = list(self._threads.map(self._evaluate, fields))
        for field, outcome in zip(fields, outcomes, strict=True):
            if isinstance(outcome, np.ndarray):
                self._solvable = field
        pairs = zip(fields, outcomes, strict=True)
        return [self._evaluate_alone(field) if got is None else got for field, got in pairs]

    def _evaluate_alone(self, field: Any) -> Outcome:
        """Tell a slow solve from one that waited behind others, and from a server that hangs."""
        self._require_working_server()
        outcome = self._evaluate(field)
        if outcome is not None:
            return outcome
        self._require_working_server()
        return worker.timed_out(self._model.timeout)

    def _require_working_server(self) -> None:
        if self._solvable is None:
            raise self._down(f"no solve came back within the timeout of {self._model.timeout} s")
        self._evaluate(self._solvable, retry_timeouts=True)

    def _evaluate(self, field: Any, retry_timeouts: bool = False) -> Outcome | None:
        parts = field.values() if isinstance(field, dict) else [field]
        flat = np.concatenate([np.ravel(part) for part in parts])
        if flat.size != sum(self._input_sizes):
            raise ValueError(
                f"The UM-Bridge model {self._model.name!r} takes inputs of sizes "
                f"{self._input_sizes}, but the prior has {flat.size} values. Match the meshes."
            )
        inputs = [part.tolist() for part in np.split(flat, np.cumsum(self._input_sizes)[:-1])]
        response = self._post("Evaluate", retry_timeouts, input=inputs)
        if response is None:
            return None
        if response.status_code == 500 and "InvalidOutput" not in response.text:
            return f"The model raised an error on the UM-Bridge server: {response.text[:2000]}"
        try:
            # The Python server writes nan and inf, which are not JSON.
            outputs = json.loads(re.sub(r"-?\b(nan|inf)\b", "NaN", response.text))["output"]
            return np.concatenate([np.array(output, float) for output in outputs])
        except (ValueError, KeyError, TypeError):
            raise self._refused(response) from None

    def _post(self, route: str, retry_timeouts: bool, **content: Any) -> Any:
        """The server's response, or None after a timeout that is not to be retried."""
        model = self._model
        body = {"name": model.name, "config": model.config or {}, **content}
        timeouts = (min(model.timeout, 10), model.timeout)
        for attempt in range(model.retries + 1):
            time.sleep(attempt and min(0.25 * 2**attempt, 30))
            try:
                response = self._requests.post(f"{model.url}/{route}", json=body, timeout=timeouts)
            except self._requests.RequestException as error:
                if isinstance(error, self._requests.ReadTimeout) and not retry_timeouts:
                    return None
                reason = type(error).__name__
            else:
                if response.status_code not in _SERVER_TROUBLE:
                    return response
                reason = f"HTTP {response.status_code}"
        raise self._down(f"{reason} on each of {model.retries + 1} attempts")

    def _down(self, reason: str) -> ModelError:
        return ModelError(
            f"The UM-Bridge server at {self._model.url} is not answering ({reason}). The run "
            "stops, since rejecting its proposals would bias the posterior. Restart the server, "
            "or raise `timeout`, and call again with the same `checkpoint` to resume."
        )

    def _refused(self, response: Any) -> ValueError:
        return ValueError(
            f"The UM-Bridge server at {self._model.url} did not serve {self._model.name!r} "
            f"(HTTP {response.status_code}: {response.text[:500]}). Check `url`, `name` and "
            "`config`."
        )

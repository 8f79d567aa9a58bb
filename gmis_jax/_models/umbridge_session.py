"""A run's solves on a UM-Bridge server. Only what is the field's fault counts as a failed solve."""

import itertools
import time
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from . import worker
from .executor import completed
from .external_model import Outcome, Outcomes, Solver
from .umbridge_server import Server

# An error must recur so often to be the field's.
_CONFIRMATIONS = 2
# It must recur so often once some error has not recurred.
_WARY_CONFIRMATIONS = 20


class Session(Solver):
    """A run's solver on a server. `workers` falls if requests queue there until they are late."""

    def __init__(self, server: Server, threads: ThreadPoolExecutor, workers: int) -> None:
        self._server, self._threads, self.workers = server, threads, workers
        self._sizes = server.ask("InputSizes", "inputSizes")
        self._solvable: Any = None
        self._confirmations = _CONFIRMATIONS
        try:
            support = server.ask("ModelInfo", "support")
        except ValueError:
            support = {}
        self._has_gradient = bool(support.get("Gradient"))
        if self._has_gradient or support.get("ApplyJacobian"):
            self._output_sizes = server.ask("OutputSizes", "outputSizes")
            each = len(self._sizes) if self._has_gradient else sum(self._sizes)
            self.adjoint_cost = each * len(self._output_sizes)

    def solve(self, fields: list[Any]) -> Outcomes:
        inputs = list(map(self._inputs, fields))
        waiting, running = deque(range(len(fields))), dict[Future[Any], int]()
        late, erred = list[int](), dict[int, str]()
        try:
            while waiting or running:
                while waiting and not late and len(running) < self.workers:
                    row = waiting.popleft()
                    running[self._threads.submit(self._timed, inputs[row])] = row
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    row, (outcome, is_late) = running.pop(future), future.result()
                    if isinstance(outcome, np.ndarray) and not (is_late and self._solvable):
                        self._solvable = inputs[row]
                    if is_late:
                        late.append(row)
                    elif isinstance(outcome, str):
                        erred[row] = outcome
                    else:
                        yield row, outcome
                if late and not running and (self._solvable or not waiting):
                    yield from self._alone({row: inputs[row] for row in sorted(late)})
                    late = []
                elif late and not running:
                    self._require_working()
            for row in sorted(erred):
                yield row, self._confirmed(inputs[row], erred[row])
        finally:
            for future in running:
                future.cancel()

    def _timed(self, inputs: Any) -> tuple[Outcome, bool]:
        """Solve one field, and say whether the answer was late.

        It waits for as long as the requests ahead of it could take, so that the queue drains.
        """
        started, timeout = time.monotonic(), self._server.timeout
        outcome = self._server.compute("Evaluate", timeout * self.workers, input=inputs)
        return outcome, outcome is None or time.monotonic() - started > timeout

    def _alone(self, late: dict[int, Any]) -> Outcomes:
        """Tell a slow solve from one that waited behind others, and from a server that hangs."""
        has_queued = False
        self._require_working()
        for row, inputs in late.items():
            outcome = self._server.compute("Evaluate", self._server.timeout, input=inputs)
            has_queued |= outcome is not None
            if outcome is None:
                self._require_working()
                yield row, worker.timed_out(self._server.timeout)
            else:
                yield row, self._confirmed(inputs, outcome) if isinstance(outcome, str) else outcome
        self.workers = max(self.workers // (1 + has_queued), 1)

    def _confirmed(self, inputs: Any, error: str) -> Outcome:
        """Solve a field again until its `error` is confirmed, or it succeeds.

        A load balancer gives the same status for a back end that is down as for an error.
        """
        for attempt in itertools.count():
            if attempt >= self._confirmations or self._solvable is None:
                return error
            if attempt == 1:
                self._require_working()
            outcome = self._server.compute("Evaluate", self._server.timeout, input=inputs)
            if isinstance(outcome, np.ndarray):
                self._confirmations = _WARY_CONFIRMATIONS
                return outcome

    def _require_working(self) -> None:
        server = self._server
        if self._solvable is None:
            raise server.down(f"no solve came back within the timeout of {server.timeout} s")
        server.compute("Evaluate", server.timeout, insist=True, input=self._solvable)

    def pull_back(self, fields: list[Any], weights: list[Any]) -> Outcomes:
        pairs = zip(map(self._inputs, fields), weights, strict=True)
        return completed([self._threads.submit(self._gradient, *pair) for pair in pairs])

    def _gradient(self, inputs: Any, weights: np.ndarray) -> Outcome:
        parts = [np.zeros(size) for size in self._sizes]
        outputs = np.split(np.ravel(weights), np.cumsum(self._output_sizes)[:-1])
        timeout = self._server.timeout * self._threads._max_workers
        for (i, sensitivity), (j, part) in itertools.product(enumerate(outputs), enumerate(parts)):
            request = {"input": inputs, "outWrt": i, "inWrt": j}
            if self._has_gradient:
                answers = [
                    self._server.compute("Gradient", timeout, sens=sensitivity.tolist(), **request)
                ]
            else:
                answers = [
                    self._server.compute("ApplyJacobian", timeout, vec=unit, **request)
                    for unit in np.eye(len(part)).tolist()
                ]
            for answer in answers:
                if not isinstance(answer, np.ndarray):
                    return answer or worker.timed_out(timeout)
            part += answers[0] if self._has_gradient else np.array(answers) @ sensitivity
        return np.concatenate(parts)

    def _inputs(self, field: Any) -> list[list[float]]:
        """Cut a field into the model's inputs.

        An unknown may span several inputs, or an input several unknowns, but not both.
        """
        parts = list(field.values()) if isinstance(field, dict) else [field]
        sizes, edges = [np.size(part) for part in parts], np.cumsum(self._sizes)
        field_edges, theirs = set(np.cumsum(sizes)), set(edges)
        if sum(sizes) != edges[-1] or not (field_edges <= theirs or theirs <= field_edges):
            has = f"{sum(sizes)} values" if len(sizes) == 1 else f"unknowns of sizes {sizes}"
            raise ValueError(
                f"The UM-Bridge model {self._server.name!r} takes inputs of sizes {self._sizes}, "
                f"but the prior has {has}. Match the meshes, and the order of the priors."
            )
        flat = np.concatenate([np.ravel(part) for part in parts])
        return [part.tolist() for part in np.split(flat, edges[:-1])]

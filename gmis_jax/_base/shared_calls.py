"""Let runs in several threads make their compiled calls as one, so that small ones fill a device.

A run waits at each shareable call until all the others wait too. The largest group with the same
function and shapes then goes as one `vmap`, and the rest wait for more to join them.
"""

import collections
import functools
import operator
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

import jax
import jax.numpy as jnp

_here = threading.local()


def shareable(function: Callable[..., Any]) -> Any:
    """Let runs share calls of a compiled function whose arguments are arrays, or trees of them."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        group = getattr(_here, "group", None)
        if group is None or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
            return function(*arguments)
        return group.call(function, arguments)

    vars(call).update({n: getattr(function, n) for n in ("trace", "lower") if hasattr(function, n)})
    return call


class CallSharing:
    """A group of runs that share calls. It counts their `calls` and its own `launches`."""

    def __init__(self) -> None:
        self._lock, self._runs, self._is_closed = threading.Lock(), 0, False
        self._waiting = collections.defaultdict[Hashable, list[tuple[Any, Future[Any]]]](list)
        self.calls = self.launches = 0

    def expect_a_run(self) -> None:
        """Count a run in before its thread starts, so that the others wait for it."""
        with self._lock:
            self._runs += 1

    @contextmanager
    def taking_part(self) -> Iterator[None]:
        _here.group = self
        try:
            yield
        finally:
            _here.group = None
            with self._lock:
                self._runs -= 1
                self._launch_if_due()

    def close(self) -> None:
        """Close the group, and interrupt any run that is still going at its next call."""
        with self._lock:
            self._is_closed = True
            while self._waiting:
                for _, answer in self._waiting.popitem()[1]:
                    answer.set_exception(KeyboardInterrupt())

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        answer = Future[Any]()
        with self._lock:
            if self._is_closed:
                raise KeyboardInterrupt
            self._waiting[function, tree, tuple(map(jax.typeof, leaves))].append(
                (arguments, answer)
            )
            self.calls += 1
            self._launch_if_due()
        found = answer.result()
        return function(*arguments) if found is None else found

    def _launch_if_due(self) -> None:
        """Launch the largest group of like calls, once every run is waiting.

        An answer of None tells a run to make its call alone.
        """
        if not self._waiting or sum(map(len, self._waiting.values())) < self._runs:
            return
        kind: Any = max(self._waiting, key=lambda key: len(self._waiting[key]))
        calls, answers = zip(*self._waiting.pop(kind), strict=True)
        found = [None] * len(calls)
        if len(calls) > 1:
            # Copies make up a power of two, so that few sizes are compiled.
            copies = calls[:1] * ((1 << (len(calls) - 1).bit_length()) - len(calls))
            # Alone, a call may fit in memory, and otherwise its error is its own run's.
            with suppress(Exception):
                found = _together(kind[0], calls + copies)
        self.launches += len(calls) if found[0] is None else 1
        for answer, output in zip(answers, found, strict=False):
            answer.set_result(output)


@functools.partial(jax.jit, static_argnums=0)
def _together(function: Callable[..., Any], calls: tuple[Any, ...]) -> list[Any]:
    outputs = jax.vmap(function)(*jax.tree.map(lambda *parts: jnp.stack(parts), *calls))
    return [jax.tree.map(operator.itemgetter(row), outputs) for row in range(len(calls))]

"""The code that runs beside the user's model, in this process or another.

It is sent to workers by value and imports nothing of the package, so they never load JAX.
"""

import os
import pickle
import signal
import sys
import threading
import time
import traceback
import types
from collections.abc import Callable
from typing import Any

import numpy as np

# Enough for the branches of a mixture, while a long-lived worker's memory stays bounded.
_MODELS_KEPT = 8


def solve(model: Callable[[Any], Any], fields: list[Any], vectorized: bool) -> list[Any] | str:
    """One output for each field, or the traceback of the call."""
    try:
        if not vectorized:
            return [_snapshot(model(field)) for field in fields]
        if isinstance(fields[0], dict):
            outputs = model({name: np.stack([f[name] for f in fields]) for name in fields[0]})
        else:
            outputs = model(np.stack(fields))
        return list(np.atleast_1d(_snapshot(outputs)))
    except (Exception, SystemExit):
        return traceback.format_exc()


def _snapshot(output: Any) -> np.ndarray:
    # A copy, because solvers often reuse their output buffer.
    return (
        np.ma.filled(output.astype(float), np.nan)
        if np.ma.isMaskedArray(output)
        else np.array(output)
    )


def solve_within(
    timeout: float | None, model: Callable[[Any], Any], fields: list[Any], vectorized: bool
) -> list[Any] | str:
    """As `solve`, but abandon a late call. For workers that are not ours to kill."""
    if timeout is None:
        return solve(model, fields, vectorized)
    answers: list[list[Any] | str] = []
    thread = threading.Thread(
        target=lambda: answers.append(solve(model, fields, vectorized)), daemon=True
    )
    thread.start()
    thread.join(timeout)
    return answers[0] if answers else timed_out(timeout)


def timed_out(timeout: float | None) -> str:
    return f"TimeoutError: the solve was given up after its timeout of {timeout} s."


def solve_remotely(
    token: str,
    source: bytes | str | None,
    timeout: float | None,
    fields: list[Any],
    vectorized: bool,
) -> list[Any] | str | None:
    """Solve with the model known as `token`. None asks for the model to be sent."""
    model = load(token, source)
    return None if model is None else solve_within(timeout, model, fields, vectorized)


def load(token: str, source: bytes | str | None) -> Callable[[Any], Any] | None:
    """The worker's copy of a model, read from `source`, a pickle or its path, on first use."""
    # This module's globals arrive anew with each task, so the models live in another.
    store = vars(sys.modules.setdefault("_gmis_jax_models", types.ModuleType("models")))
    with store.setdefault("lock", threading.Lock()):
        models = store.setdefault("models", {})
        if token not in models:
            if isinstance(source, str) and os.path.exists(source):
                with open(source, "rb") as file:
                    source = file.read()
            if not isinstance(source, bytes):
                return None
            if len(models) == _MODELS_KEPT:
                del models[next(iter(models))]
            models[token] = pickle.loads(source)
        return models[token]


def adopt(payload: bytes, parent: int) -> None:
    """Make this process a worker of `parent`, which handles Ctrl-C and which it never outlives."""

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
    vars(sys.modules.setdefault("_gmis_jax_own", types.ModuleType("own"))).update(
        model=pickle.loads(payload), solve=solve
    )


def solve_adopted(fields: list[Any], vectorized: bool) -> Any:
    """This travels with every task, so it refers to nothing that would have to travel too."""
    own = sys.modules["_gmis_jax_own"]
    return own.solve(own.model, fields, vectorized)

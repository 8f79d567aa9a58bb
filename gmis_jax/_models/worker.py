"""The code that runs beside the user's model, in this process or another.

It is sent to workers by value and imports nothing of the package, so they never load JAX.
"""

import atexit
import contextlib
import copy
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import traceback
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

# Enough for the branches of a mixture, while a long-lived worker's memory stays bounded.
_MODELS_KEPT = 8

# A model is its functions, by their arguments' names. A task holds some calls to one of them: its
# name, and then the arguments.
Model = dict[str, Any]
Task = list[tuple[Any, ...]]
Answer = list[Any] | str


def solve(model: Model, task: Task, vectorized: bool) -> Answer:
    """Return one output for each call, or the traceback of the first that fails."""
    name, calls = task[0][0], [call[1:] for call in task]
    try:
        if name == "jacobian":
            return [
                _times(weights, model[name](copy.deepcopy(field)), field)
                for field, weights in calls
            ]
        if not vectorized:
            # Solvers often write to their input, and it may be needed again.
            return [_snapshot(model[name](*copy.deepcopy(arguments))) for arguments in calls]
        return _rows(_snapshot(model[name](*map(_stacked, zip(*calls, strict=True)))), len(calls))
    except (Exception, SystemExit):
        return traceback.format_exc()


def _times(weights: np.ndarray, jacobian: Any, field: Any) -> np.ndarray:
    """Return `weights` @ `jacobian`.

    The product is taken here, since an operator may be unable to leave its process.
    """
    if isinstance(field, dict) and isinstance(jacobian, Mapping):
        if unknown := jacobian.keys() - field.keys():
            raise ValueError(f"`jacobian` returned {sorted(unknown)}, which the prior lacks.")
        # An unknown that the model does not read may be left out.
        nothing = {name: np.zeros((len(weights), part.size)) for name, part in field.items()}
        parts = nothing | {name: _times(weights, jacobian[name], field[name]) for name in jacobian}
        return np.hstack(list(parts.values()))
    size = sum(map(np.size, field.values())) if isinstance(field, dict) else field.size
    wanted = (weights.shape[1], size)
    if not hasattr(jacobian, "rmatvec") and not hasattr(jacobian, "nnz"):
        jacobian = np.asarray(jacobian, float)
        # It may be shaped (*output, *field), but a transposed matrix must not pass.
        if jacobian.size == wanted[0] * size and (jacobian.ndim != 2 or min(wanted) == 1):
            jacobian = jacobian.reshape(wanted)
    if tuple(jacobian.shape) != wanted:
        raise ValueError(
            f"`jacobian` must return outputs × unknowns, shape {wanted}, but returned shape "
            f"{tuple(jacobian.shape)}."
        )
    if hasattr(jacobian, "rmatvec"):
        return np.array([np.ravel(jacobian.rmatvec(row)) for row in weights], float)
    return np.asarray(weights @ jacobian, float)


def split(returned: Any) -> tuple[Any, Mapping[Any, Any]]:
    """Return a model's output, and any extras that it returned beside it."""
    return returned if has_extras(returned) else (returned, {})


def has_extras(returned: Any) -> bool:
    return isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping)


def _stacked(parts: tuple[Any, ...]) -> Any:
    if isinstance(parts[0], dict):
        return {name: np.stack([part[name] for part in parts]) for name in parts[0]}
    return np.stack(parts)


def _rows(outputs: Any, count: int) -> list[Any]:
    if has_extras(outputs):
        rows = _rows(outputs[0], count)
        return list(zip(rows, _rows(outputs[1], count), strict=True)) if outputs[1] else rows
    if isinstance(outputs, dict):
        columns = [_rows(part, count) for part in outputs.values()]
        return [dict(zip(outputs, row, strict=True)) for row in zip(*columns, strict=True)]
    if hasattr(outputs, "iloc"):
        return [_snapshot(outputs.iloc[row]) for row in range(len(outputs))]
    if outputs is None:
        raise TypeError(f"The model returned None for a batch of {count}.")
    rows = outputs if isinstance(outputs, list) or np.ndim(outputs) else [outputs]
    is_plain = type(outputs) is np.ndarray and outputs.dtype != object
    return list(map(np.asarray if is_plain else _snapshot, rows))


def _snapshot(output: Any) -> Any:
    """Copy an output, since solvers often reuse their buffer. Labels, masks and units survive."""
    if has_extras(output):
        return tuple(map(_snapshot, output))
    if isinstance(output, Mapping):
        return {name: _snapshot(part) for name, part in output.items()}
    if hasattr(output, "colnames"):
        return {name: _snapshot(output[name]) for name in output.colnames}
    if output is None or hasattr(output, "iloc") or hasattr(output, "coords"):
        return copy.deepcopy(output)
    if hasattr(output, "toarray"):
        return output.toarray()
    if np.ma.isMaskedArray(output):
        output = np.ma.filled(output.astype(np.result_type(output, float)), np.nan)
    if isinstance(output, list | tuple) and not all(isinstance(v, float) for v in output):
        parts = [_snapshot(part) for part in output]
        return np.array(parts) if all(type(part) is np.ndarray for part in parts) else parts
    if getattr(output, "unit", None) is not None or hasattr(output, "units"):
        # The entries of a table's column do not know its unit, while those of a quantity do.
        return copy.deepcopy(getattr(output, "quantity", output))
    return np.array(output)


def only_row(outputs: Any) -> Any:
    """Return the one row of a vectorized model's outputs for a batch of one field."""
    rows = _rows(_snapshot(outputs), 1)
    require_rows(rows, 1)
    return rows[0]


def require_rows(rows: list[Any], count: int) -> None:
    if len(rows) != count:
        raise ValueError(
            f"With vectorized=True, `fn` must return one row for each field, but it returned "
            f"{len(rows)} for {count}."
        )


def solve_within(timeout: float | None, model: Model, task: Task, vectorized: bool) -> Answer:
    """As `solve`, but abandon a late call. For workers that are not ours to kill."""
    if timeout is None:
        return solve(model, task, vectorized)
    answers: list[Answer] = []
    thread = threading.Thread(
        target=lambda: answers.append(solve(model, task, vectorized)), daemon=True
    )
    thread.start()
    thread.join(timeout)
    return answers[0] if answers else timed_out(timeout)


def timed_out(timeout: float | None) -> str:
    return f"TimeoutError: the solve was given up after its timeout of {timeout} s."


def solve_remotely(
    token: str,
    source: bytes | str | None,
    folders: tuple[str, str] | None,
    timeout: float | None,
    task: Task,
    vectorized: bool,
) -> Answer | None:
    """Solve with the model known as `token`. None asks for the model to be sent.

    `folders` are the one to copy, and the run's own, in which to put the copy if it can be seen.
    """
    # This module's globals arrive anew with each task, so the models live in another.
    store = vars(sys.modules.setdefault("_gmis_jax_models", types.ModuleType("models")))
    with store.setdefault("lock", threading.Lock()):
        model = _loaded(store.setdefault("models", {}), token, source)
        if model is not None and folders is not None:
            copies = store.setdefault("copies", {})
            if token not in copies:
                copies[token] = copied(
                    folders[0], folders[1] if os.path.isdir(folders[1]) else None
                )
                atexit.register(shutil.rmtree, os.path.dirname(copies[token]), ignore_errors=True)
            # A process has one working folder, so its threads take turns.
            with contextlib.chdir(copies[token]):
                return solve_within(timeout, model, task, vectorized)
    return None if model is None else solve_within(timeout, model, task, vectorized)


def _loaded(models: dict[str, Model], token: str, source: bytes | str | None) -> Model | None:
    """Return the worker's copy of a model. On first use it reads `source`, a pickle or its path."""
    if token not in models:
        if isinstance(source, str) and os.path.exists(source):
            with open(source, "rb") as file:
                source = file.read()
        if not isinstance(source, bytes):
            return None
        if len(models) == _MODELS_KEPT:
            del models[next(iter(models))]
        # This worker may be meant to use a GPU, but JAX must not take most of its memory at once.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        models[token] = pickle.loads(source)
    return models[token]


def copied(folder: str, within: str | None) -> str:
    holder = tempfile.mkdtemp(prefix="gmis_jax_", dir=within)
    return shutil.copytree(folder, os.path.join(holder, os.path.basename(folder)))


def adopt(payload: bytes, folder: str | None) -> None:
    """Make this process a worker of a parent that handles Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Modules that were found from the first folder must still be found.
    sys.path[:] = map(os.path.abspath, sys.path)
    if folder is not None:
        os.chdir(folder)
    vars(sys.modules.setdefault("_gmis_jax_own", types.ModuleType("own"))).update(
        model=pickle.loads(payload), solve=solve
    )


def solve_adopted(task: Task, vectorized: bool) -> Any:
    """Solve a task with the model that this process has adopted.

    This travels with every task, so it refers to nothing that would have to travel too.
    """
    adopted = sys.modules["_gmis_jax_own"]
    return adopted.solve(adopted.model, task, vectorized)

"""Detect solves that disturb each other, as those of a program with fixed file names do."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.units import magnitudes
from .external_model import ModelError, Outcome
from .worker import split

# The solves that are repeated alone. With a costly model, each takes as long as a batch.
_REPEATED = 4


def require_independence(
    together: dict[int, Outcome], alone: Callable[[int], Outcome], has_folder: bool
) -> None:
    """Solve some fields again one at a time, first those whose outcomes look suspicious."""
    numbers = {row: _numbers(outcome) for row, outcome in together.items()}
    copies = collections.Counter(own.tobytes() for own in numbers.values() if own.size)
    repeated = [row for row, own in numbers.items() if copies[own.tobytes()] > 1]
    repeated.sort(key=lambda row: (copies[numbers[row].tobytes()], numbers[row].tobytes()))
    # A timeout or a dead worker is too costly to repeat.
    failed = [
        row
        for row, own in together.items()
        if not numbers[row].size and not (isinstance(own, str) and not own.startswith("Traceback"))
    ]
    others = [row for row in reversed(together) if numbers[row].size]
    rows = list(dict.fromkeys([*repeated[:2], *failed[:2], *others]))[:_REPEATED]
    recovered = 0
    for row in rows:
        again = _numbers(alone(row))
        if not again.size or _agree(again, numbers[row], 1e-5):
            continue
        # A model with noise of its own does not agree with itself either.
        if not all(_agree(again, _numbers(alone(row)), 1e-9) for _ in range(3)):
            return
        recovered += 1
        # One failure that does not recur may be a mishap.
        if numbers[row].size or recovered > 1:
            remedy = (
                "Make it write only inside its working folder"
                if has_folder
                else "If it uses fixed file names, pass BlackBox(folder=...), which gives each "
                "worker its own copy of that folder"
            )
            raise ModelError(
                "The model gives another result alone than beside other solves, so its workers "
                f"disturb each other. {remedy}, or use one worker."
            )


def _numbers(outcome: Any) -> np.ndarray:
    """Empty for a failure."""
    outcome = magnitudes(split(outcome)[0])
    try:
        values = np.asarray(list(outcome.values()) if isinstance(outcome, dict) else outcome, float)
    except (TypeError, ValueError):
        return np.zeros(0)
    return np.zeros(0) if np.isnan(values).all() else values.ravel()


def _agree(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    floor = tolerance * np.abs(first[np.isfinite(first)]).max(initial=0) / 100
    return first.shape == second.shape and np.allclose(first, second, tolerance, floor, True)

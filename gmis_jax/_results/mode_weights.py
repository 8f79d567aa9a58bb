"""The parts of a posterior, and how well their weights are known."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._diagnostics.convergence import share_error


class _Pair(NamedTuple):
    weight: float
    mean: Any


class Mode(_Pair):
    """A part of the posterior. It unpacks as the pair (weight, mean).

    Attributes:
        weight: Its share of the draws.
        mean: The mean of those draws.
        weight_error: The weight's Monte Carlo standard error, with that of any emulator.
    """

    weight_error: float = math.nan

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, weight_error={self.weight_error!r})"


def modes_of(
    labels: np.ndarray, means: Iterable[Any], emulator_errors: Sequence[float] | None = None
) -> tuple[Mode, ...]:
    """Return a `Mode` for each of the `means`, which the `labels` (chain, draw) number."""
    modes = []
    for number, mean in enumerate(means):
        is_member = labels == number
        modes.append(Mode(float(is_member.mean()), mean))
        emulator_error = emulator_errors[number] if emulator_errors else 0
        modes[-1].weight_error = math.hypot(share_error(is_member), emulator_error)
    return tuple(modes)

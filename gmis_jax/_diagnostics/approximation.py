"""How far an emulator's posterior may lie from the true one, and when to say so."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .catalogue import CodedWarning, coded

# In posterior sd.
_TOLERABLE = 0.25
# The check fails if its solves are missed by so many noise sd, or if this share of them fail.
_WORST_PREDICTION, _MOST_FAILED = 3.0, 0.5
# An unknown noise level grows to take in the emulator's error, so it must at least be the larger.
_WORST_AGAINST_INFERRED = 1.0


class Spread(NamedTuple):
    """Of one quantity, entry by entry."""

    mean: np.ndarray
    std: np.ndarray

    def distance(self, other: np.ndarray, own: np.ndarray) -> float:
        """The root mean square in sd, over the entries that vary."""
        varies = (self.std > 0) & np.isfinite(other)
        return (
            float(np.sqrt(np.mean(((other - own)[varies] / self.std[varies]) ** 2)))
            if varies.any()
            else 0.0
        )


class Check(NamedTuple):
    """The last `solves`, at fresh draws. `prediction_error` is their rms in noise sd."""

    solves: int
    failed: int
    prediction_error: float


def shifts(
    base: Mapping[str, Spread], others: list[Mapping[str, Spread]]
) -> tuple[dict[str, float], dict[str, float]]:
    """The most that any of the `others` moves each quantity's mean, and its sd."""
    means = {n: max(own.distance(o[n].mean, own.mean) for o in others) for n, own in base.items()}
    stds = {n: max(own.distance(o[n].std, own.std) for o in others) for n, own in base.items()}
    return means, stds


def of_accuracy(
    errors: Mapping[str, float],
    check: Check,
    is_noise_inferred: bool,
    spent: int,
    most: int,
    others: int,
) -> Iterator[CodedWarning]:
    """At most one warning. The emulator has `spent` solves and takes `most`, and the run has
    spent `others` on exact draws."""
    name = max(errors, key=errors.__getitem__)
    worst = _WORST_AGAINST_INFERRED if is_noise_inferred else _WORST_PREDICTION
    # In the benchmarks the error falls about as 1 / solves, and the aim is half of the limit.
    growth = 2 * max(errors[name] / _TOLERABLE, check.prediction_error / worst, 1)
    if check.failed > _MOST_FAILED * check.solves:
        reason = f"{check.failed} of {check.solves} fresh solves failed or were impossible"
    elif not check.prediction_error <= worst:
        reason = f"the emulator missed fresh solves by {check.prediction_error:.2g} noise sd"
    elif errors[name] > _TOLERABLE:
        reason = f"{name} may be off by {errors[name]:.2g} posterior sd"
    else:
        return
    needed = float(f"{spent * growth:.2g}")
    remedy = (
        f"Raise `max_evaluations` to about {needed + others:,.0f}, and keep any `checkpoint`. With "
        "Auto(exact=False), all of a new run's solves go to the emulator."
    )
    if not needed <= most:
        remedy = (
            f"That would take about {needed:,.0f} solves, and an emulator takes {most:,} at most. "
            "For exact draws, use Auto() with no `max_evaluations`."
        )
    yield coded("inaccurate_emulator", reason=reason, remedy=remedy)

"""How far an emulator's posterior may lie from the true one, and when to say so."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import root_mean_square
from .catalogue import CodedWarning, coded

# In posterior sd.
_TOLERABLE = 0.25
# The check fails if its solves are missed by so many noise sd.
_WORST_PREDICTION = 3.0
# It also fails if this share of them fail.
_MOST_FAILED = 0.5
# An unknown noise level grows to take in the emulator's error, so it must at least be the larger.
_WORST_AGAINST_INFERRED = 1.0
# In e-foldings of the variance. A rough estimate of more would say nothing further.
_MOST_MISSED = 2.0
# In the benchmarks the error falls about as 1 / solves. A named budget aims so far under the limit.
_MARGIN = 3
# With fewer solves, a run cannot tell whether more would help.
_FEWEST_TO_JUDGE = 200


class Spread(NamedTuple):
    """One quantity's mean and sd, entry by entry. No trial shows the `doubt` in its mean."""

    mean: np.ndarray
    std: np.ndarray
    doubt: np.ndarray | float = 0.0

    def in_sd(self, changes: np.ndarray | float) -> np.ndarray:
        """Return the sizes of `changes` in sd, at the entries that vary."""
        sizes = np.abs(np.broadcast_to(changes, np.shape(self.std)))
        varies = (self.std > 0) & np.isfinite(sizes)
        return sizes[varies] / self.std[varies]


class Errors(NamedTuple):
    """The errors of one quantity's mean and of its sd, in posterior sd."""

    mean: float
    std: float

    def allow_for(self, missed_share: float) -> "Errors":
        """Raise the errors to those of missing data that would remove this share of variance."""
        growth = math.exp(min(missed_share, _MOST_MISSED))
        return Errors(max(self.mean, math.sqrt(growth - 1)), max(self.std, math.sqrt(growth) - 1))


class Check(NamedTuple):
    """The last `solves`, at fresh draws. `prediction_error` is their rms in noise sd."""

    solves: int
    failed: int
    prediction_error: float


class Outlook(NamedTuple):
    """What tells whether more solves would help.

    The emulator has `spent` solves and takes `most`, and the run has spent `others` on exact draws.
    It `is_learning` if its latest rounds lowered the error of its predictions.
    """

    spent: int
    most: int
    others: int
    is_learning: bool
    num_modes: int


def compare_posteriors(trials: Sequence[Mapping[str, Spread]], draws: int) -> dict[str, Errors]:
    """Return the most that any trial moves each quantity from the first, for so many `draws`.

    The mean's error is a root mean square over the entries. The sd's is that of the worst entry,
    less what chance gives the worst of so many. The last trial differs only by chance.
    """
    errors = {}
    for name, first in trials[0].items():
        means = [first.in_sd(trial[name].mean - first.mean) for trial in trials[1:]]
        stds = [first.in_sd(trial[name].std - first.std) for trial in trials[1:]]
        chance = stds[-1].max(initial=0)
        worst = np.sqrt(max(sizes.max(initial=0) for sizes in stds) ** 2 - chance**2)
        floor = math.hypot(root_mean_square(first.in_sd(first.doubt)), draws**-0.5)
        errors[name] = Errors(
            math.hypot(max(map(root_mean_square, means)), floor),
            math.hypot(max(worst, *map(root_mean_square, stds)), floor / math.sqrt(2)),
        )
    return errors


def of_accuracy(
    errors: Mapping[str, Errors], check: Check, is_noise_inferred: bool, outlook: Outlook
) -> Iterator[CodedWarning]:
    """Yield a warning if the emulator fails its check, or its errors are too large."""
    name = max(errors, key=lambda name: max(errors[name]))
    error, moment = max(zip(errors[name], ("mean", "sd"), strict=True))
    worst = _WORST_AGAINST_INFERRED if is_noise_inferred else _WORST_PREDICTION
    if check.failed > _MOST_FAILED * check.solves:
        reason = f"{check.failed} of {check.solves} fresh solves failed or were impossible"
    elif not check.prediction_error <= worst:
        reason = f"the emulator missed fresh solves by {check.prediction_error:.2g} noise sd"
    elif error > _TOLERABLE:
        reason = f"the {moment} of {name} may be off by {error:.2g} posterior sd"
    else:
        return
    excess = max(error / _TOLERABLE, check.prediction_error / worst, 1)
    yield coded("inaccurate_emulator", reason=reason, remedy=_choose_remedy(excess, outlook))


def _choose_remedy(excess: float, outlook: Outlook) -> str:
    """Name a budget for an error of so many times its limit, or say why none can be named."""
    needed = float(f"{outlook.spent * _MARGIN * excess:.2g}")
    can_judge = outlook.spent >= _FEWEST_TO_JUDGE
    if not needed <= outlook.most:
        obstacle = f"the emulator would need over {outlook.most:,} solves, which is all it takes"
    elif can_judge and not outlook.is_learning:
        obstacle = "the emulator's predictions have stopped improving"
    elif can_judge and outlook.num_modes > 1:
        obstacle = "one emulator learns several modes slowly"
    else:
        return (
            f"Raise `max_evaluations` to about {needed + outlook.others:,.0f}, and keep any "
            "`checkpoint`. Pass method=Auto(exact=False), so that the emulator gets all the solves."
        )
    return (
        f"No budget is sure to mend this, since {obstacle}. For exact draws, use Auto() with no "
        "`max_evaluations`."
    )

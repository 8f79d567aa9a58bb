"""The exact answer for everything that a user reads, and how far a set of draws lies from it."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

# What groundwater solvers write for a cell that they could not solve.
SENTINEL = 1e30
# The name of the unknown of a prior that is not a dict.
FIELD = "field"
# A finite error for what is absent or absurd, since JSON has no infinity.
LARGEST_ERROR = 1000.0
# A share near 0 or 1 has no sd to be measured in. With this one, 1% in place of none is 0.5 off.
_LEAST_STD_OF_A_SHARE = 0.2
# Below this share, 2,000 draws hold too few ordinary values to show their mean and sd.
_LEAST_ORDINARY_SHARE = 0.1


class Quantity(NamedTuple):
    """The exact posterior of an unknown, a hyperparameter or a forecast, entry by entry.

    Attributes:
        mean: Of `scale(value)`, over the ordinary values: those that are possible, and neither NaN
            nor the sentinel.
        std: Likewise.
        scale: A map under which the sd of 2,000 exact draws is close to the true one.
        is_possible: Which finite values the model can return. By default, all.
        nan_share: The probability of NaN.
        sentinel_share: The probability of `SENTINEL`.
    """

    mean: Any
    std: Any
    scale: Callable[[np.ndarray], np.ndarray] = np.asarray
    is_possible: Callable[[np.ndarray], np.ndarray] = np.isfinite
    nan_share: Any = 0.0
    sentinel_share: Any = 0.0


class Problem(NamedTuple):
    """What `gm.sample` is given, and the exact answers under the names that its result uses."""

    prior: Any
    likelihood: Any
    log_evidence: float
    unknowns: Mapping[str, Quantity]
    hyperparameters: Mapping[str, Quantity] = MappingProxyType({})
    forecasts: Mapping[str, Quantity] = MappingProxyType({})


class Errors(NamedTuple):
    """In posterior sd. The first two are root mean squares over the entries."""

    mean: float
    std: float
    std_at_worst_entry: float


def judge_draws(
    problem: Problem,
    unknowns: Any,
    hyperparameters: Mapping[str, np.ndarray],
    forecasts: Mapping[str, np.ndarray],
) -> dict[str, Errors]:
    """Return the errors of each quantity by name, from draws with any leading axes.

    Where NaN, the sentinel or an impossible value is either drawn or due, its share is judged too,
    as a flag would be, under a name such as "level (NaN)".
    """
    named = unknowns if isinstance(unknowns, Mapping) else {FIELD: unknowns}
    errors = {}
    for answers, draws in (
        (problem.unknowns, named),
        (problem.hyperparameters, hyperparameters),
        (problem.forecasts, forecasts),
    ):
        for name, exact in answers.items():
            errors |= _judge_quantity(name, exact, draws.get(name, ()))
    return errors


def find_worst(errors: Mapping[str, Errors]) -> tuple[float, str]:
    """Return the largest of all the errors, and a name such as "flow: mean"."""
    return max(
        (error, f"{name}: {kind}")
        for name, of_quantity in errors.items()
        for kind, error in of_quantity._asdict().items()
    )


def _judge_quantity(name: str, exact: Quantity, draws: Any) -> dict[str, Errors]:
    if not np.size(draws):
        return {name: Errors(LARGEST_ERROR, LARGEST_ERROR, LARGEST_ERROR)}
    mean, std = np.ravel(exact.mean), np.ravel(exact.std)
    rows = np.asarray(draws, float).reshape(-1, mean.size)
    # It may have been rounded to float32.
    is_nan, is_sentinel = np.isnan(rows), np.isclose(rows, SENTINEL, rtol=1e-6)
    is_ordinary = np.isfinite(rows) & ~is_sentinel & exact.is_possible(rows)
    nan_share, sentinel_share = (
        np.broadcast_to(np.ravel(share), mean.shape)
        for share in (exact.nan_share, exact.sentinel_share)
    )
    with np.errstate(all="ignore"):
        scaled, counts = exact.scale(rows), is_ordinary.sum(axis=0)
        drawn_mean = np.sum(scaled, axis=0, where=is_ordinary) / counts
        drawn_std = np.sqrt(np.sum((scaled - drawn_mean) ** 2, axis=0, where=is_ordinary) / counts)
        gaps = np.array([drawn_mean - mean, drawn_std - std]) / std
    errors = {}
    if (is_judged := 1 - nan_share - sentinel_share >= _LEAST_ORDINARY_SHARE).any():
        errors[name] = _summarise_gaps(gaps[:, is_judged])
    for kind, flags, share in (
        ("NaN", is_nan, nan_share),
        ("sentinel", is_sentinel, sentinel_share),
        ("impossible", ~(is_ordinary | is_nan | is_sentinel), np.zeros(mean.shape)),
    ):
        if flags.any() or share.any():
            errors[f"{name} ({kind})"] = _judge_share(flags, share)
    return errors


def _judge_share(flags: np.ndarray, share: np.ndarray) -> Errors:
    std = np.sqrt(share * (1 - share))
    gaps = np.array([flags.mean(axis=0) - share, flags.std(axis=0) - std])
    return _summarise_gaps(gaps / np.maximum(std, _LEAST_STD_OF_A_SHARE))


def _summarise_gaps(gaps: np.ndarray) -> Errors:
    """Reduce the gaps of the mean and of the sd, (2, entry). A NaN among them is the worst."""
    of_mean, of_std = np.fmin(np.abs(gaps), LARGEST_ERROR)
    return Errors(
        mean=float(np.sqrt(np.mean(of_mean**2))),
        std=float(np.sqrt(np.mean(of_std**2))),
        std_at_worst_entry=float(of_std.max()),
    )

"""The one test of whether a model is the same: solve known fields again, and compare.

Functions cannot be compared, so archives, checkpoints, surveys and workers all rely on this.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import root_mean_square

# What one solve shows: flat arrays, by the words that a message calls them.
Reading = Mapping[str, np.ndarray]

# The name of a model's features. Their tolerance is this share of the noise, as a root mean square.
OUTPUT = "output"
OF_NOISE = 0.1
# A quantity that has no noise may differ by this share of its spread over the fields.
_OF_SPREAD = 0.02
# Saved draws are handed back as they are, so their model gets only this share of both tolerances.
FOR_SAVED_DRAWS = 0.1
# An entry's spread counts as at least this share of its quantity's, since few fields measure it.
_LEAST_SPREAD = 0.2
# Any value may differ by this share of its size, which covers float32 and a text file.
_ROUNDING = 2e-5
# In tolerances: how far one entry may be off, and the length of an offset that all fields share.
_AT_ONE_ENTRY = 2.5
_SHARED_OFFSET = 5.0
# A model with noise of its own may be off by so many of its sd. They are measured by so many solves
# at most, and a gap of over `_HOPELESS` ends that at once.
_OWN_NOISE = 8
_REPEATS = 3
_HOPELESS = 300


class Change(NamedTuple):
    """The `entry` of the quantity `name` that differs most, in the reading numbered `row`."""

    name: str
    entry: int
    row: int
    then: float
    now: float


def name_extras(extras: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a model's extras as part of a reading."""
    return {f"extra {name!r}": np.ravel(values) for name, values in extras.items()}


def measure_spreads(readings: Sequence[Reading]) -> dict[str, np.ndarray]:
    """Return a robust sd of each entry, since one wild solve would excuse any difference."""
    spreads = {}
    for name, first in {name: part for r in readings[::-1] for name, part in r.items()}.items():
        rows = [r[name] for r in readings if name in r and r[name].shape == first.shape]
        table = np.ma.masked_invalid(rows)
        # The lower median, or a sentinel in one of two rows would count.
        distances = np.ma.sort(abs(np.ma.diff(table, axis=0)), axis=0).filled(0)
        spread = distances[(len(distances) - 1) // 2] if len(distances) else np.zeros(first.shape)
        typical = np.quantile(spread[spread > 0], 0.5, method="lower") if spread.any() else 0
        spreads[name] = np.maximum(spread, _LEAST_SPREAD * typical)
    return spreads


def tolerances_by_spread(readings: Sequence[Reading]) -> dict[str, np.ndarray]:
    """Return the tolerances of quantities that have no noise to be judged by."""
    return {name: _OF_SPREAD * spread for name, spread in measure_spreads(readings).items()}


def scale_tolerances(tolerances: Mapping[str, Any], factor: float) -> dict[str, Any]:
    return {name: factor * tolerance for name, tolerance in tolerances.items()}


def find_change(
    expected: Sequence[Reading],
    found: Sequence[Reading],
    tolerances: Mapping[str, np.ndarray | float],
    solve_again: Callable[[int], Reading] | None = None,
) -> Change | None:
    """Return the worst difference between two readings of the same fields, if it matters.

    Only the quantities that both have are compared. `solve_again(row)` tells a model with noise of
    its own from a changed one. It is called three times at most, and not at all if they agree.
    """
    gaps = _scale_gaps(expected, found, tolerances)
    excesses = {name: _measure_excess(name, table) for name, table in gaps.items()}
    if not (changed := [name for name, excess in excesses.items() if excess > 1]):
        return None
    name = max(changed, key=lambda name: (name == OUTPUT, excesses[name]))
    row, entry = divmod(int(np.abs(gaps[name]).argmax()), gaps[name].shape[1])
    repeats: list[Reading] = []
    while solve_again and len(repeats) < _REPEATS:
        repeats.append(solve_again(row))
        scatter = _scale_gaps([found[row]] * len(repeats), repeats, tolerances)
        noises = {n: root_mean_square(scatter[n]) if n in scatter else 0.0 for n in changed}
        # A quantity that comes and goes by chance has infinite noise.
        if all(excesses[n] <= 1 + _OWN_NOISE * noises[n] for n in changed):
            return None
        if any(excesses[n] > 1 + _HOPELESS * noises[n] for n in changed):
            break
    then, now = (np.append(r[row].get(name, []), np.nan) for r in (expected, found))
    return Change(name, entry, row, then[min(entry, len(then) - 1)], now[min(entry, len(now) - 1)])


def _scale_gaps(
    expected: Sequence[Reading],
    found: Sequence[Reading],
    tolerances: Mapping[str, np.ndarray | float],
) -> dict[str, np.ndarray]:
    """Return each quantity's differences (row, entry), in tolerances."""
    gaps: dict[str, np.ndarray] = {}
    for row, (old, new) in enumerate(zip(expected, found, strict=True)):
        for name in old.keys() & new.keys():
            then, now = old[name], new[name]
            table = gaps.setdefault(name, np.zeros((len(found), then.size)))
            if not then.size == now.size == table.shape[1]:
                gaps[name] = np.full((len(found), 1), np.inf)
                continue
            sizes = np.abs(then, where=np.isfinite(then), out=np.zeros(then.shape))
            # A value that is 0 but for rounding has no scale of its own.
            rounding = _ROUNDING * sizes + 1e-7 * np.median(sizes) + 1e-300
            with np.errstate(all="ignore"):
                scaled = (now - then) / (tolerances.get(name, 0) + rounding)
            is_equal = (now == then) | (np.isnan(now) & np.isnan(then))
            table[row] = np.where(is_equal, 0, np.where(np.isnan(scaled), np.inf, scaled))
    return {name: table for name, table in gaps.items() if table.size}


def _measure_excess(name: str, gaps: np.ndarray) -> float:
    """Return how many times larger than allowed a quantity's `gaps` (row, entry) are."""
    typical = root_mean_square(gaps)
    excess = max(typical, np.abs(gaps).max() / _AT_ONE_ENTRY)
    if name != OUTPUT or len(gaps) < 2 or excess > 1:
        return excess
    # Rounding averages out over many data, but an offset adds up.
    shared = (np.sum(gaps.sum(axis=0) ** 2) - np.sum(gaps**2)) / (len(gaps) * (len(gaps) - 1))
    by_chance = 5 * typical**2 * np.sqrt(gaps.shape[1])
    return max(excess, np.sqrt(max(shared - by_chance, 0)) / _SHARED_OFFSET)

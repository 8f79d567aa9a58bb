"""Judge from the numbers alone whether unnamed columns are the ones that were expected.

Over a layered earth the phase follows the slope of the apparent resistivity, roughly as
φ = 45° (1 + d ln ρ / d ln f). Periods reverse that slope, and swapped columns break the relation.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .header import COLUMNS, SHORT_NAMES
from .phases import folded

# Fewer rows fit some other layout by chance.
_FEWEST_ROWS = 5
# The relation is approximate, so a mismatch in ln ρ up to this says nothing.
_USUAL_MISMATCH = 0.25
_CLEARLY_BETTER = 2.5
_USUAL_ORDER = tuple(range(len(COLUMNS)))


class _Layout(NamedTuple):
    order: tuple[int, ...] = _USUAL_ORDER
    periods: bool = False
    radians: bool = False


def other_layout(table: np.ndarray) -> str | None:
    """Return a sentence on any other layout that the numbers suggest, with its remedy."""
    if len(table) < _FEWEST_ROWS or not np.isfinite(table).all():
        return None
    mismatch = _mismatch(table)
    if mismatch < max(_USUAL_MISMATCH, 2 * _mismatch_from_noise(table)):
        return None
    # Frequencies are in order or evenly spaced, as an error that grows with them is not.
    unevenness = [_unevenness(column) for column in table.T]
    fits = {
        # A fit that is closer than the errors allow is luck.
        layout: max(_mismatch(readings), np.median(readings[:, 2] / readings[:, 1]))
        for layout in _other_layouts()
        if unevenness[layout.order[0]] <= unevenness[0]
        and _is_typical(readings := _rearranged(table, layout))
    }
    best = min(fits.values(), default=np.inf)
    if not best < min(mismatch / _CLEARLY_BETTER, 4 * _USUAL_MISMATCH):
        return None
    good_enough = min(max(1.5 * best, _USUAL_MISMATCH), mismatch / _CLEARLY_BETTER)
    return _described(next(layout for layout, fit in fits.items() if fit <= good_enough))


def may_hold_periods(table: np.ndarray) -> bool:
    """Return whether the first column rises, as periods usually do, and the phases allow them."""
    steps = np.diff(table[:, 0])
    if (steps < 0).any() or not steps.any():
        return False
    as_periods = _mismatch(_rearranged(table, _Layout(periods=True)))
    return len(table) < _FEWEST_ROWS or as_periods < max(
        _USUAL_MISMATCH, _CLEARLY_BETTER * _mismatch(table)
    )


def _other_layouts() -> Iterator[_Layout]:
    """Yield the layouts that a table might have by mistake, the likelier ones first."""
    yield _Layout(periods=True)
    yield _Layout(radians=True)
    yield _Layout(periods=True, radians=True)
    for order in itertools.permutations(_USUAL_ORDER):
        _, resistivity, resistivity_error, phase, phase_error = order
        # The numbers cannot tell the two errors apart, so they follow the order of their values.
        if order != _USUAL_ORDER and (resistivity < phase) == (resistivity_error < phase_error):
            yield _Layout(order)
            yield _Layout(order, periods=True)


def _rearranged(table: np.ndarray, layout: _Layout) -> np.ndarray:
    readings = table[:, layout.order]
    if layout.periods and readings[:, 0].all():
        readings[:, 0] = 1 / readings[:, 0]
    if layout.radians:
        readings[:, 3:] = np.degrees(readings[:, 3:])
    return readings


def _unevenness(column: np.ndarray) -> float:
    """Return 0 for a sorted column, and otherwise how much the gaps between its logs vary."""
    if column.min() <= 0 or column.min() == column.max():
        return np.inf
    if abs(np.sign(np.diff(column)).sum()) == len(column) - 1:
        return 0.0
    gaps = np.diff(np.sort(np.log(column)))
    return float(gaps.std() / gaps.mean())


def _is_possible(readings: np.ndarray) -> bool:
    return bool(
        (readings[:, :2] > 0).all()
        and (readings[:, [2, 4]] >= 0).all()
        and (abs(readings[:, 3]) <= 360).all()
    )


def _is_typical(readings: np.ndarray) -> bool:
    """Return whether the readings look like a real sounding.

    Its frequencies span a decade, its phases keep to a quadrant and its errors are small.
    """
    frequency, resistivity, resistivity_error, phase, phase_error = readings.T
    return bool(
        _is_possible(readings)
        and frequency.max() >= 10 * frequency.min()
        and np.mean(abs(folded(phase) - 45) < 43) > 0.75
        and np.median(resistivity_error / resistivity) < 0.7
        and np.median(phase_error) < 20
    )


def _mismatch(readings: np.ndarray) -> float:
    """Return the root-mean-square distance of ln ρ from the curve that the phases imply."""
    frequency, resistivity, _, phase, _ = readings[np.argsort(readings[:, 0])].T
    if not _is_possible(readings):
        return np.inf
    implied = cumulative_trapezoid(folded(phase) / 45 - 1, np.log(frequency), initial=0)
    return float(np.std(np.log(resistivity) - implied))


def _mismatch_from_noise(readings: np.ndarray) -> float:
    """Return the mismatch that the errors explain, capped since they could be other columns."""
    if not _is_typical(readings):
        return 0.0
    frequency, resistivity, resistivity_error, _, phase_error = readings.T
    # Summed phase errors are a random walk, whose variance about its mean is a sixth of its last.
    drift = phase_error.mean() / 45 * np.ptp(np.log(frequency)) / np.sqrt(6 * len(readings))
    return min(float(np.hypot(np.mean(resistivity_error / resistivity), drift)), 0.5)


def _described(layout: _Layout) -> str:
    columns, names = list(COLUMNS), list(SHORT_NAMES)
    if layout.periods:
        columns[0], names[0] = "period", "period"
    positions = np.argsort(layout.order)
    header = " ".join(names[at] for at in positions)
    findings, remedies = [], []
    if layout.order != _USUAL_ORDER:
        findings.append("another column order: " + ", ".join(columns[at] for at in positions))
    elif layout.periods:
        findings.append("that the first column holds periods")
    if findings:
        remedies.append(f"name the columns `{header}`, in a header or a DataFrame")
    if layout.radians:
        findings.append("that the phases are in radians")
        remedies.append("convert the phases and their errors to degrees")
    return f"The numbers suggest {' and '.join(findings)}. If so, {', and '.join(remedies)}."

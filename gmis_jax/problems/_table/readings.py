"""A sounding's table, from a file, an array or a DataFrame, checked and in one order."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.conversion import real_array
from .columns import five_columns
from .delivered import format_of, read_delivered, suffix_hint
from .encoding import lines_of
from .header import COLUMNS, EXPECTED, NO_HEADER, SHORT_NAMES, Header, read_header
from .layout import may_hold_periods, other_layout
from .lines import preamble_and_rows
from .numbers import LARGEST, is_number, numbers_of
from .phases import folded, folding_notes

_ASSUMED = f"no header names the columns, so they were taken as {EXPECTED}."
_RISING = (
    "The first column rises, as periods usually do, and the other numbers do not rule them out. "
    f"If it holds periods, name the columns `period {' '.join(SHORT_NAMES[1:])}`, in a header or a "
    "DataFrame."
)
# Sea water has 0.3 Ω m, and ohms read as field units make a resistivity 600,000 times too small.
_LEAST_RESISTIVITY = 0.01


class Sounding(NamedTuple):
    """A sounding's readings, with remarks on them.

    `notes` say what was assumed or changed, and `doubts` what looks like a mistake.
    """

    readings: np.ndarray
    notes: list[str]
    doubts: list[str]


def read_table(table: Any) -> np.ndarray:
    """Return a sounding's readings. Notes go to standard error, and doubts are warnings."""
    readings, notes, doubts = read_sounding(table)
    for note in notes:
        print(note, file=sys.stderr)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return readings


def read_sounding(table: Any) -> Sounding:
    """Read a sounding as (rows, 5), from the highest frequency down. Other columns break ties."""
    is_path = isinstance(table, str | os.PathLike)
    source = os.fspath(table) if is_path else "`table`"
    try:
        readings, notes, doubts = _of_file(Path(table)) if is_path else _of_memory(table)
    except ValueError as error:
        raise ValueError(f"{source}, {error}") from error.__cause__
    notes = notes + folding_notes(readings[:, 3])
    readings[:, 3] = folded(readings[:, 3])
    return Sounding(
        readings[np.lexsort(readings.T[::-1])[::-1]],
        [f"{source}: {note}" for note in notes],
        [f"{source}: {doubt}" for doubt in doubts],
    )


def _of_file(path: Path) -> Sounding:
    lines = lines_of(path.expanduser().read_bytes())
    if delivered := format_of(lines):
        readings, notes = read_delivered(delivered, lines)
        return Sounding(readings, notes, _doubts_of_units(readings))
    try:
        preamble, rows, separator = preamble_and_rows(lines)
        rows, header = five_columns(preamble, rows, separator)
    except ValueError as error:
        raise ValueError(f"{error}{suffix_hint(path)}") from None
    values = numbers_of(rows, comma_separated=separator == ",")
    readings, doubts = _checked([row.place for row in rows], values, header)
    return Sounding(readings, [] if header.names_columns or doubts else [_ASSUMED], doubts)


def _doubts_of_units(readings: np.ndarray) -> list[str]:
    median = np.median(readings[:, 1])
    doubt = (
        f"the median apparent resistivity is only {median:.2g} ohm m, so the impedances may not be "
        "in the units that the file implies. If they are in ohms, export them in mV/km/nT."
    )
    return [doubt] if median < _LEAST_RESISTIVITY else []


def _of_memory(table: Any) -> Sounding:
    header = NO_HEADER
    if hasattr(table, "columns"):
        table, header = _of_frame(table)
    elif isinstance(table, np.ndarray) and (names := table.dtype.names):
        header = read_header("field names", names)
        table = np.ma.column_stack([table[names[at]] for at in header.order])
    readings, doubts = _checked(*_of_array(table), header)
    return Sounding(readings, [], doubts)


def _of_frame(frame: Any) -> tuple[Any, Header]:
    if len(frame.columns) < len(COLUMNS) and frame.index.name is not None:
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    if all(isinstance(name, int) for name in frame.columns):
        return frame, NO_HEADER
    if all(map(is_number, names)):
        raise ValueError(
            f"column names: {names} look like a row of data. Read the file with header=None, or "
            "pass its path."
        )
    header = read_header("column names", names)
    return frame.iloc[:, list(header.order)], header


def _of_array(table: Any) -> tuple[list[str], np.ndarray]:
    if isinstance(table, Sequence):
        for number, row in enumerate(table, 1):
            if np.ndim(row) == 1 and len(row) != len(COLUMNS):
                raise _wrong_shape(f"row {number}", f"{len(row)} values")
    readings = real_array("table", table, allow_nan=True)
    if readings.shape[1:] != (len(COLUMNS),):
        raise _wrong_shape("every row", f"the shape {readings.shape}")
    # A spreadsheet's blank rows arrive as NaN.
    (kept,) = np.nonzero(~np.isnan(readings).all(axis=1))
    if not kept.size:
        raise _wrong_shape("every row", "only NaN")
    return [f"row {index + 1}" for index in kept], readings[kept]


def _wrong_shape(place: str, found: str) -> ValueError:
    return ValueError(f"{place}: expected five columns, but got {found}. Give {EXPECTED}.")


def _checked(
    places: Sequence[str], values: np.ndarray, header: Header
) -> tuple[np.ndarray, list[str]]:
    """Check the readings, and return them with any doubt about their layout.

    A frequency takes the place of any period.
    """
    suggestion = None if header.names_columns else other_layout(values)
    try:
        for place, reading in zip(places, values, strict=True):
            _check_reading(place, reading, header.columns)
    except ValueError as error:
        if header.names_columns:
            raise
        raise ValueError(f"{error} Note that {_ASSUMED} {suggestion or ''}".strip()) from None
    if header.periods:
        values = np.column_stack([1 / values[:, 0], values[:, 1:]])
    naming = f"If not, name them `{' '.join(SHORT_NAMES)}`."
    rising = [_RISING] if not header.names_columns and may_hold_periods(values) else []
    if suggestion:
        findings = [suggestion] if "period" in suggestion else [suggestion, *rising]
        raise ValueError(" ".join(["every row: no header names the columns.", *findings, naming]))
    return values, [f"{_ASSUMED} {finding} {naming}" for finding in rising]


def _check_reading(place: str, reading: np.ndarray, columns: Sequence[str]) -> None:
    for column, value in zip(columns, reading, strict=True):
        if not abs(value) < LARGEST:
            cause = "is missing, or marked as missing"
        elif column in columns[:2] and value <= 0:
            cause = "must be positive"
        elif column.endswith("error") and value < 0:
            cause = "must not be negative"
        elif column == "phase" and abs(value) > 360:
            cause = "must lie within ±360 degrees"
        else:
            continue
        raise ValueError(
            f"{place}: the {column} {cause} (got {value:g}). Correct it, or remove the row."
        )

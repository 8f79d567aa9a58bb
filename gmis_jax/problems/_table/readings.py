"""A sounding's table, from a file, an array or a DataFrame, checked and in one order."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.conversion import real_array
from .columns import five_columns
from .encoding import lines_of
from .header import COLUMNS, EXPECTED, column_order
from .lines import preamble_and_rows
from .numbers import is_number, numbers_of

# EDI files mark a missing value with 1e32.
_LARGEST = 1e20


def read_table(table: Any) -> np.ndarray:
    """The readings, (rows, 5), from the highest frequency down. Other columns break ties."""
    try:
        if isinstance(table, str | os.PathLike):
            places, readings = _of_file(Path(table))
        else:
            places, readings = _of_array(_of_frame(table) if hasattr(table, "columns") else table)
        for place, reading in zip(places, readings, strict=True):
            _check_reading(place, reading)
    except ValueError as error:
        source = os.fspath(table) if isinstance(table, str | os.PathLike) else "`table`"
        raise ValueError(f"{source}, {error}") from None
    return readings[np.lexsort(readings.T[::-1])[::-1]]


def _of_file(path: Path) -> tuple[list[str], np.ndarray]:
    preamble, rows, separator = preamble_and_rows(lines_of(path.expanduser().read_bytes()))
    rows = five_columns(preamble, rows, separator)
    return [row.place for row in rows], numbers_of(rows, comma_separated=separator == ",")


def _of_frame(frame: Any) -> Any:
    names = [str(name) for name in frame.columns]
    if all(map(is_number, names)) and not all(isinstance(name, int) for name in frame.columns):
        raise ValueError(
            f"column names: {names} look like a row of data. Read the file with header=None, or "
            "pass its path."
        )
    return frame.iloc[:, column_order("column names", names)]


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


def _check_reading(place: str, reading: np.ndarray) -> None:
    for column, value in zip(COLUMNS, reading, strict=True):
        if not abs(value) < _LARGEST:
            cause = "is missing, or marked as missing"
        elif column in COLUMNS[:2] and value <= 0:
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

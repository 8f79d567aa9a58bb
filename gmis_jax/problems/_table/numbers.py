"""Cells as numbers, under the one decimal mark that the whole table allows."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Field software marks a missing value with 1e32.
LARGEST = 1e20
_GROUPING = {".": r"[,'\s]", ",": r"[.'\s]"}
_FRACTION = {".": r"\.[0-9]*", ",": ",[0-9]+"}
_NUMERALS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?[0-9])(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?:{grouping}[0-9]{{3}})+)"
        # Fortran writes a D for the exponent.
        rf"(?P<fraction>{_FRACTION[mark]})?(?:[eEdD][+-]?[0-9]+)?"
    )
    for mark, grouping in _GROUPING.items()
}


class Row(NamedTuple):
    """A line of the file, split into cells. `place` names it in messages."""

    place: str
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(_marks_of(cell))


def numbers_of(rows: Sequence[Row], comma_separated: bool) -> np.ndarray:
    mark = _decimal_mark(rows, comma_separated)
    for column in range(len(rows[0].cells)):
        _refuse_stray_mark([(row.place, row.cells[column]) for row in rows], mark)
    return np.array([[_value(cell, mark) for cell in row.cells] for row in rows])


def _marks_of(cell: str) -> list[str]:
    return [mark for mark, numeral in _NUMERALS.items() if numeral.fullmatch(cell)]


def _value(cell: str, mark: str) -> float:
    return float(re.sub(_GROUPING[mark], "", cell).replace(mark, ".").lower().replace("d", "e"))


def _decimal_mark(rows: Sequence[Row], comma_separated: bool) -> str:
    cells = [(row.place, cell) for row in rows for cell in row.cells]
    witnesses: dict[str, list[tuple[str, str]]] = {".": [], ",": []}
    for place, cell in cells:
        marks = _marks_of(cell)
        if len(marks) == 1:
            witnesses[marks[0]].append((place, cell))
    rarer, commoner = sorted(witnesses, key=lambda mark: len(witnesses[mark]))
    if witnesses[rarer]:
        (place, cell), (other_place, other) = witnesses[rarer][0], witnesses[commoner][0]
        raise ValueError(
            f"{place}: {cell!r} has the decimal mark {rarer!r}, but {other!r} on {other_place} "
            f"has {commoner!r}. Use one decimal mark throughout."
        )
    if witnesses[commoner]:
        return commoner
    if comma_separated and not any("," in cell for _, cell in cells):
        return "."
    for place, cell in cells:
        if _value(cell, ".") != _value(cell, ","):
            raise _ambiguous(place, cell, "no other number settles the decimal mark")
    return "."


def _refuse_stray_mark(column: list[tuple[str, str]], mark: str) -> None:
    """Refuse a number whose separator may be a decimal mark of the other kind.

    Among decimal points, 1,234 is a thousand only if its column is written that way.
    """
    doubtful, others = [], []
    for place, cell in column:
        if (
            len(_marks_of(cell)) == 2
            and _value(cell, ".") != _value(cell, ",")
            and mark not in cell
        ):
            doubtful.append((place, cell))
        elif numeral := _NUMERALS[mark].fullmatch(cell):
            others.append(numeral)
    ungrouped = any(other["whole"].isdigit() and len(other["whole"]) > 3 for other in others)
    decimals = {len(other["fraction"] or "") for other in others}
    fixed_decimals = len(others) > 2 and len(decimals) == 1 and 0 not in decimals
    if doubtful and (ungrouped or fixed_decimals):
        raise _ambiguous(*doubtful[0], "the rest of its column is written in another way")


def _ambiguous(place: str, cell: str, reason: str) -> ValueError:
    small, large = sorted((_value(cell, mark) for mark in ".,"), key=abs)
    return ValueError(
        f"{place}: {cell!r} is ambiguous: it may be {small:g} or {large:g}, and {reason}. Remove "
        "the thousands separators, or write this number with a fourth decimal."
    )

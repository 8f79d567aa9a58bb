"""Pick the five columns out of a file's rows, with the help of its header."""

import re
from collections import Counter
from collections.abc import Sequence

from .header import (
    COLUMNS,
    EXPECTED,
    NAMING,
    NO_HEADER,
    Header,
    mentions,
    read_description,
    read_header,
)
from .lines import COMMENT, WHITESPACE, Line, split
from .numbers import Row, is_number

_TITLE_REMEDY = "Mend it, or start the line with # if it is not data."


def five_columns(
    preamble: Sequence[Line], rows: Sequence[Row], separator: str
) -> tuple[list[Row], Header]:
    """Return each row as five numerals, ordered as `COLUMNS`, and what the header says of them."""
    if separator == "\t" and _tabs_only_align(preamble, rows):
        rows = [Row(row.place, _filled(row.cells)) for row in rows]
        separator = WHITESPACE
    used = _usual_positions(rows)
    headers = {line: names for line in preamble if (names := _names(line.text, separator, used))}
    # A title above a header cannot overrule it, but a line of units below it can.
    below = preamble[preamble.index(next(iter(headers))) if headers else 0 :]
    said = {line.place: read_description(*line) for line in below if line not in headers}
    if len(used) < len(COLUMNS) or (len(used) > len(COLUMNS) and not headers):
        raise _wrong_count(next(row for row in rows if len(_filled(row.cells)) == len(used)))
    if headers:
        names = [" ".join(parts).strip() for parts in zip(*headers.values(), strict=True)]
        place = " and ".join(line.place for line in headers)
        said = {place: read_header(place, names), **said}
    header = _agreed({place: one for place, one in said.items() if one})
    if not header.names_columns:
        _refuse_unknown_header(preamble, separator)
    order = dict(zip(header.columns, (used[at] for at in header.order), strict=True))
    named = {at for line in headers for at, name in enumerate(split(line.text, separator)) if name}
    allowed = set(used) if separator == WHITESPACE else set(used) | named
    return [_picked(row, order, used[-1] + 1, allowed) for row in rows], header


def _agreed(headers: dict[str, Header]) -> Header:
    if len({header.periods for header in headers.values()}) > 1:
        raise ValueError(
            f"{' and '.join(headers)}: one names a frequency and another a period. Delete the "
            "line that is wrong."
        )
    return next(iter(headers.values()), NO_HEADER)


def _refuse_unknown_header(preamble: Sequence[Line], separator: str) -> None:
    """Refuse the last line above the data, comments aside, if it has a name for each column."""
    for place, text in [line for line in preamble if not COMMENT.match(line.text)][-1:]:
        is_title = _is_prose(text) or any(map(is_number, text.split()))
        ways = [] if separator == WHITESPACE else [_filled(split(text, separator))]
        for names in ways + ([] if is_title else _splittings(text)):
            if len(names) == len(COLUMNS):
                raise ValueError(
                    f"{place}: the header {names} is not understood. {NAMING} If the line is a "
                    "title, start it with #."
                )


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _tabs_only_align(preamble: Sequence[Line], rows: Sequence[Row]) -> bool:
    """Return whether runs of tabs stand for one separator, and not for empty cells."""
    return all(len(_filled(row.cells)) == len(COLUMNS) for row in rows) and all(
        len(_filled(split(line.text, "\t"))) <= len(COLUMNS) for line in preamble
    )


def _usual_positions(rows: Sequence[Row]) -> list[int]:
    """Return the cells that most rows fill. In a tie, the pattern nearest five columns wins."""
    patterns = Counter(tuple(at for at, cell in enumerate(row.cells) if cell) for row in rows)
    return list(max(patterns, key=lambda at: (patterns[at], -abs(len(at) - len(COLUMNS)))))


def _names(text: str, separator: str, used: Sequence[int]) -> list[str] | None:
    """Return what a line calls each column, or None if it is no header."""
    text = re.sub(r"^\s*(columns|units)\s*:", "", _uncommented(text), flags=re.IGNORECASE)
    cells = split(text, separator)
    if separator != WHITESPACE and len(cells) > used[-1] and len(_filled(cells)) > 2:
        names = [cells[at] for at in used]
        if any(len(name.split()) < 5 and mentions(name) for name in names):
            return names
    for names in _splittings(text):
        known = [letters for letters in map(mentions, names) if letters]
        # A title may have five words by chance, but few of them will name a column.
        is_terse = len(set(known)) > 1 and not _is_prose(text)
        if len(names) == len(used) and (len(known) > 3 or is_terse):
            return names
    return None


def _splittings(text: str) -> list[list[str]]:
    """Return the ways in which a line may be a list of names."""
    ways = [split(text, other) for other in "\t;|,"] + [
        re.split(r"\s{2,}", text.strip()),
        # A unit in brackets stays with its name, unless the line holds only units.
        re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text),
        re.findall(r"[(\[][^)\]]*[)\]]|\S+", text),
        split(text, WHITESPACE),
    ]
    return [_filled(names) for names in ways]


def _uncommented(text: str) -> str:
    comment = COMMENT.match(text)
    return text[comment.end() :] if comment else text


def _is_prose(text: str) -> bool:
    return bool(re.search(r"\b(and|against|versus|vs|with|for|from|at|of|in)\b|[:=]", text, re.I))


def _picked(row: Row, order: dict[str, int], width: int, allowed: set[int]) -> Row:
    if len(row.cells) < width or any(at not in allowed for at, c in enumerate(row.cells) if c):
        raise _wrong_count(row)
    cells = [row.cells[at] for at in order.values()]
    for column, cell in zip(order, cells, strict=True):
        if not is_number(cell):
            cause = f"is {cell[:40]!r}, which is not a number" if cell else "is missing"
            raise ValueError(f"{row.place}: the {column} {cause}. {_TITLE_REMEDY}")
    return Row(row.place, cells)


def _wrong_count(row: Row) -> ValueError:
    count = len(_filled(row.cells))
    if count < len(COLUMNS):
        cause, remedy = "a column is missing", _TITLE_REMEDY
    elif count == len(COLUMNS):
        cause, remedy = "they do not line up with the other rows", _TITLE_REMEDY
    else:
        cause = "which five to read is ambiguous"
        remedy = (
            "Remove the others or name every column in a header, and quote any number that "
            "holds the separator."
        )
    return ValueError(
        f"{row.place}: found {count} value{'s' * (count != 1)}, so {cause}. The five columns "
        f"are {EXPECTED}. {remedy}"
    )

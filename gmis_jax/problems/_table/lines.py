"""Tell a file's rows of data from its titles and comments, and split them into cells."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from .header import COLUMNS, EXPECTED
from .numbers import Row, is_number

WHITESPACE = " "
# Where two fit equally well the earlier wins, since a cell may hold the later ones.
_SEPARATORS = (";", "|", "\t", ",", WHITESPACE)
# A spreadsheet's #N/A or ##### opens a damaged row, not a comment.
_SPREADSHEET_ERROR = r"#(?:N/?[AV]\b|[A-Z/0]+[!?]|#{2,}(?=[\s\"]*[,;|\s][\s\"]*[0-9]))"
COMMENT = re.compile(rf"[\s\"]*(?!{_SPREADSHEET_ERROR})(?:[#%!]+|//)")
_MISSING = re.compile(rf"[+-]?(?:n/?a|nan|inf|null|none|missing)|{_SPREADSHEET_ERROR}", re.I)
_DATE_OR_TIME = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}|\d\d?(:\d\d){1,2}")


class Line(NamedTuple):
    place: str
    text: str


def preamble_and_rows(texts: Sequence[str]) -> tuple[list[Line], list[Row], str]:
    """Return the lines above the data, the rows of data, and their separator."""
    lines = [
        Line(f"line {number}", text)
        for number, text in enumerate(texts, 1)
        # This leaves out blank rows, rows of separators, and rules such as |---|---|.
        if any(character.isalnum() for character in text)
    ]
    separator = _separator([_bare(line.text) for line in lines if not COMMENT.match(line.text)])
    preamble: list[Line] = []
    rows: list[Row] = []
    for line in lines:
        is_comment = COMMENT.match(line.text)
        cells = split(_bare(line.text), separator)
        if not is_comment and _looks_like_data(cells):
            rows.append(Row(line.place, cells))
        elif not rows:
            preamble.append(line)
        elif not is_comment and all(line.text != above.text for above in preamble):
            raise ValueError(
                f"{line.place}: {line.text.strip()[:60]!r} is not a row of five numbers. Mend it, "
                "or start the line with # if it is a note."
            )
    if not rows:
        where = f"{lines[-1].place}: the file ends without" if lines else "line 1: the file has no"
        raise ValueError(f"{where} rows of numbers. Give one row for each reading: {EXPECTED}.")
    return preamble, rows, separator


def split(text: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
        # A spreadsheet that held each line in one cell leaves its own separators at the end.
        cells = re.findall(r'"[^"]*"(?!\S)|\S+', text.rstrip(",; \t"))
    else:
        try:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [text]
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _bare(text: str) -> str:
    """Strip a line of its closing comment, and of the quotes of a one-column spreadsheet."""
    text = re.sub(r"\s+#\s.*", "", text)
    whole = re.fullmatch(r'\s*"([^"]*)"[\s,;]*', text)
    return whole[1] if whole else text


def _separator(texts: Sequence[str]) -> str:
    counts = {
        separator: [sum(map(is_number, split(text, separator))) for text in texts]
        for separator in _SEPARATORS
    }
    # Short rows count only if there is no full one, to say which column is missing.
    for enough in range(len(COLUMNS), 1, -1):
        fits = {key: sum(count >= enough for count in row) for key, row in counts.items()}
        if any(fits.values()):
            return max(fits, key=fits.__getitem__)
    return WHITESPACE


def _looks_like_data(cells: Sequence[str]) -> bool:
    """Return whether the cells are a row of data.

    A damaged row counts, since it must be refused rather than skipped as a title.
    """
    filled = [cell for cell in cells if cell]
    if sum(map(is_number, filled)) >= len(COLUMNS):
        return True
    if len(filled) == len(COLUMNS) and all(map(is_number, filled[-2:])):
        return True
    tokens = [
        token
        for piece in re.findall(r"[^\s;|]+", " ".join(filled))
        for token in ([piece] if is_number(piece) else piece.split(","))
        if any(character.isalnum() for character in token) and not _DATE_OR_TIME.fullmatch(token)
    ]
    if not tokens or tokens[0].endswith((":", "=")):
        return False
    words = sum(map(_is_word, tokens))
    numbers = sum(bool(re.match(r"[+-]?[.,]?[0-9]", token)) for token in tokens)
    opens_with_numbers = len(tokens) > 1 and all(map(is_number, tokens[:2]))
    return not words or opens_with_numbers or numbers >= max(3, len(tokens) - numbers + 1)


def _is_word(token: str) -> bool:
    without_exponent = re.sub("(?<=[0-9.])[eEdD]", "", token)
    return any(map(str.isalpha, without_exponent)) and not _MISSING.fullmatch(token)

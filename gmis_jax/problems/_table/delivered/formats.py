"""Recognise a delivered file by its content, and read it with its format's module."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import edi, emtf_xml, j_file, z_file
from .impedance import Impedances, determinant_readings


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signature: str
    read: Callable[[Sequence[str]], Impedances]


# XML comes first, since its notes may quote the file that it was made from.
_FORMATS = (
    Format("an EMTF XML file", (".xml",), r"<EM_TF\b", emtf_xml.read),
    Format("an EDI file", (".edi",), r"^[ \t]*>[ \t]*(HEAD\b|=\w+SECT\b)", edi.read),
    Format("a Z-file", (".zmm", ".zrr", ".zss"), z_file.COUNTS, z_file.read),
    Format("a J-file", (".j",), r"^[ \t]*[ZRT][XYZ][XY]\b.*\n\s*\d+[ \t]*$", j_file.read),
)


def format_of(lines: Sequence[str]) -> Format | None:
    text = "\n".join(lines)
    return next((one for one in _FORMATS if re.search(one.signature, text, re.I | re.M)), None)


def suffix_hint(path: Path) -> str:
    """Return what to add to the error for a file that is no table, nor what its suffix says."""
    for one in _FORMATS:
        if path.suffix.lower() in one.suffixes:
            return f" The suffix is that of {one.name}, but the content is not: check your copy."
    return ""


def read_delivered(delivered: Format, lines: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Return a delivered file's five columns, and notes on what was left out or assumed."""
    try:
        return determinant_readings(delivered.read(lines))
    except ImportError as error:
        raise ImportError(f"The sounding is {delivered.name}. {error}") from error
    except ValueError as error:
        raise ValueError(f"read as {delivered.name}: {error}") from error.__cause__

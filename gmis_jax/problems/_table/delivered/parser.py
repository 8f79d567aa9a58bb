"""Call a parser of mt-metadata, quietly, and say what is wrong with a damaged file."""

import contextlib
import importlib
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...._base.checks import optional_module

DAMAGED = "The file is damaged or cut short: mend it, or export it again."
SEVERAL_SOUNDINGS = "it holds several soundings. Export one station to each file."


@contextlib.contextmanager
def parser_and_copy(parser: str, suffix: str, lines: Sequence[str]) -> Iterator[tuple[Any, Path]]:
    """Yield a new parser of that name, and a file of the lines.

    A parser opens only files with its own suffix.
    """
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optional_module("mt_metadata", "mt")
        path = Path(folder, f"sounding{suffix}")
        path.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")
        reader = getattr(importlib.import_module("mt_metadata.transfer_functions.io"), parser)
        # It logs to standard output, about metadata that play no part here.
        logger = importlib.import_module("loguru").logger
        logger.disable("mt_metadata")
        try:
            yield reader(), path
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            raise ValueError(f"mt-metadata cannot read it ({cause}). {DAMAGED}") from error
        finally:
            logger.enable("mt_metadata")


def numbers_on(line_number: int, text: str) -> list[float]:
    """Read a line's numbers, as Fortran writes them. An overflow, such as stars, becomes NaN."""
    values = []
    # A minus sign can fill the space between two numbers.
    for word in re.sub(r"(?<=[eEdD][+-]\d\d)-", " -", text).split():
        try:
            values.append(np.nan if set(word) == {"*"} else float(re.sub("[dD]", "e", word)))
        except ValueError:
            raise ValueError(
                f"line {line_number} has {word[:40]!r}, which is not a number. {DAMAGED}"
            ) from None
    return [value if np.isfinite(value) else np.nan for value in values]

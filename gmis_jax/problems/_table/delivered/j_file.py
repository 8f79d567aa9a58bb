"""Alan Jones's J format, which BIRRP writes too."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .impedance import ELEMENTS, NO_IMPEDANCE, OHM, Impedances, impedance_of
from .parser import DAMAGED, numbers_on

_MISSING = -999
# A Z row is period, real, imaginary, error and weight. An R row is period, resistivity, phase,
# and the upper and lower bounds of each.
_WIDTHS = {"Z": 5, "R": 7}


class _Block(NamedTuple):
    units: str
    rows: np.ndarray


def read(lines: Sequence[str]) -> Impedances:
    blocks = _blocks(lines)
    if blocks.keys() & {"ZXY", "ZYX"}:
        elements = {name: block.rows for name, block in blocks.items() if name[0] == "Z"}
        unit = _unit(blocks, from_birrp=any("BIRRP" in line.upper() for line in lines))
    else:
        names = sorted(blocks.keys() & {"RXY", "RYX"})
        elements = {f"Z{name[1:]}": _from_resistivities(blocks[name].rows) for name in names}
        unit = 1.0
    if not elements:
        raise ValueError(NO_IMPEDANCE)
    if elements.keys() & {"ZXX", "ZYY"} and len(elements) < 4:
        raise ValueError(f"it has only the elements {sorted(elements)}. {DAMAGED}")
    periods = np.unique(np.concatenate([rows[:, 0] for rows in elements.values()]))
    values = np.zeros((len(periods), len(ELEMENTS), 3))
    for name, rows in elements.items():
        # A negative weight marks a value as rejected.
        kept = rows[~(rows[:, 4] < 0)]
        values[np.searchsorted(periods, kept[:, 0]), ELEMENTS.index(name)] = kept[:, 1:4]
    real, imaginary, error = np.moveaxis(unit * values, -1, 0).reshape(3, -1, 2, 2)
    return Impedances(1 / periods, real + 1j * imaginary, error)


def _blocks(lines: Sequence[str]) -> dict[str, _Block]:
    numbered = [pair for pair in enumerate(lines, 1) if not re.match(r"\s*([#>]|$)", pair[1])]
    starts = [
        at
        for at in range(len(numbered) - 1)
        if re.match(r"\s*[A-Za-z]", numbered[at][1]) and numbered[at + 1][1].strip().isdigit()
    ]
    blocks = {}
    for start, end in zip(starts, [*starts[1:], len(numbered)], strict=True):
        (_, title), (_, count), *rows = numbered[start:end]
        if not (found := re.match(r"\s*([ZR][XY]{2})\b(.*)", title.upper())):
            continue
        name, units = found.groups()
        if name in blocks:
            raise ValueError(f"it has two blocks {name}. Export one station to each file.")
        # Some writers repeat the station's name above each block.
        if len(rows) == int(count) + 1 and len(rows[-1][1].split()) == 1:
            rows.pop()
        if len(rows) != int(count):
            raise ValueError(
                f"the block {name} promises {int(count)} rows, but has {len(rows)}. {DAMAGED}"
            )
        if (values := _values(rows, _WIDTHS[name[0]])).size:
            blocks[name] = _Block(units, values)
    return blocks


def _values(rows: Sequence[tuple[int, str]], width: int) -> np.ndarray:
    """Return the rows that have a period, with NaN for what is missing."""
    values = np.full((len(rows), width), np.nan)
    for row, (number, text) in zip(values, rows, strict=True):
        found = numbers_on(number, text)[:width]
        if len(found) < width - 1:
            raise ValueError(f"line {number} has only {len(found)} numbers. {DAMAGED}")
        row[: len(found)] = found
    values[values == _MISSING] = np.nan
    values = values[abs(values[:, 0]) > 0]
    # A negative period stands for a frequency.
    values[:, 0] = np.where(values[:, 0] < 0, -1 / values[:, 0], values[:, 0])
    return values


def _unit(blocks: dict[str, _Block], from_birrp: bool) -> float:
    """Return the size of the impedances' unit, which is ohms or field units.

    BIRRP labels field units as S.I., so any resistivities decide.
    """
    mode = "XY" if "ZXY" in blocks else "YX"
    units, rows = blocks[f"Z{mode}"]
    if f"R{mode}" in blocks:
        stated = blocks[f"R{mode}"].rows
        _, in_z, in_r = np.intersect1d(rows[:, 0], stated[:, 0], return_indices=True)
        period, real, imaginary = rows[in_z, :3].T
        implied = period / 5 * (real**2 + imaginary**2)
        known = (implied > 0) & (stated[in_r, 1] > 0)
        if known.any():
            # The ratio is 1 for field units, and the square of OHM for ohms.
            return OHM if np.median(stated[in_r, 1][known] / implied[known]) > OHM else 1.0
    return OHM if re.search(r"\bS\.?I\b|OHM", units) and not from_birrp else 1.0


def _from_resistivities(rows: np.ndarray) -> np.ndarray:
    period, resistivity, phase, _, _, upper, lower = rows.T
    z, error = impedance_of(1 / period, resistivity, phase, abs(upper - lower) / 2)
    return np.column_stack([period, z.real, z.imag, error, np.ones_like(period)])

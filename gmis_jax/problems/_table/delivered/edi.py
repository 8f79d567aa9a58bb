"""The SEG's EDI format, with impedances, resistivities and phases, or spectra."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .impedance import ELEMENTS, NO_IMPEDANCE, Impedances, impedance_of, size_of_unit
from .parser import DAMAGED, SEVERAL_SOUNDINGS, numbers_on, parser_and_copy

_DATA = re.compile(r"FREQ|Z[XY]{2}(R|I|\.VAR)|(RHO|PHS)(XY|YX)|PHS(XY|YX)\.ERR")
_HEAD = [">HEAD", "DATAID=sounding", ">INFO", ">=DEFINEMEAS"]
# mt-metadata takes spectra in this order whatever the file says, and misreads them without Hz.
_CHANNELS = ["HX", "HY", "HZ", "EX", "EY"]


class _Block(NamedTuple):
    """A line that starts with `>`, split into its keyword and the rest, and the lines below it."""

    keyword: str
    options: str
    lines: list[tuple[int, str]]

    @property
    def text(self) -> str:
        return "\n".join([self.options, *(line for _, line in self.lines)])


def read(lines: Sequence[str]) -> Impedances:
    blocks = _blocks(lines)
    keywords = [block.keyword for block in blocks]
    if "END" not in keywords:
        raise ValueError(f"its last line, >END, is missing. {DAMAGED}")
    if max(map(keywords.count, ("FREQ", "=SPECTRASECT"))) > 1:
        raise ValueError(SEVERAL_SOUNDINGS)
    head = "\n".join(block.text for block in blocks if block.keyword == "HEAD")
    empty = _option("EMPTY", head)
    markers = [1e32, *(numbers_on(1, empty) if re.match(r"[-+.\d]", empty) else [])]
    has_only_spectra = "SPECTRA" in keywords and "FREQ" not in keywords
    reader = _of_spectra if has_only_spectra else _of_impedances
    frequencies, tensors, errors = reader(blocks, markers)
    unit = size_of_unit(_option("UNITS", head)) or 1.0
    return Impedances(frequencies, unit * tensors, unit * errors)


def _blocks(lines: Sequence[str]) -> list[_Block]:
    blocks: list[_Block] = []
    for number, line in enumerate(lines, 1):
        if re.match(r"\s*>?\s*!", line):
            continue
        if opening := re.match(r"\s*>\s*([=\w.]+)(.*)", line):
            blocks.append(_Block(opening[1].upper(), opening[2], []))
        elif blocks:
            blocks[-1].lines.append((number, line))
    return blocks


def _option(name: str, text: str) -> str:
    found = re.search(rf'\b{name}[ \t]*=[ \t"]*([^\s"]*)', text, re.IGNORECASE)
    return found[1] if found else ""


def _values(block: _Block, markers: Sequence[float]) -> np.ndarray:
    values = np.array([value for line in block.lines for value in numbers_on(*line)])
    promised = re.search(r"//\s*(\d+)", block.options)
    if promised and int(promised[1]) != len(values):
        raise ValueError(
            f"the block >{block.keyword} promises {promised[1]} values, but has {len(values)}. "
            f"{DAMAGED}"
        )
    return np.where(np.isin(values, markers), np.nan, values)


def _of_impedances(blocks: Sequence[_Block], markers: Sequence[float]) -> Impedances:
    data = {one.keyword: _values(one, markers) for one in blocks if _DATA.fullmatch(one.keyword)}
    if "FREQ" not in data:
        raise ValueError(f"the block >FREQ is missing. {DAMAGED}")
    for keyword, values in data.items():
        if len(values) != len(data["FREQ"]):
            raise ValueError(
                f"the block >{keyword} has {len(values)} values for {len(data['FREQ'])} "
                f"frequencies. {DAMAGED}"
            )
    for element in ELEMENTS:
        if (f"{element}R" in data) != (f"{element}I" in data):
            raise ValueError(f"one of >{element}R and >{element}I is missing. {DAMAGED}")
    if not data.keys() & {"ZXYR", "ZYXR"}:
        data = _from_resistivities(data)
    absent = np.zeros_like(data["FREQ"])
    real, imaginary, variance = (
        np.column_stack([data.get(name + part, absent) for name in ELEMENTS]).reshape(-1, 2, 2)
        for part in ("R", "I", ".VAR")
    )
    return Impedances(data["FREQ"], real + 1j * imaginary, np.sqrt(abs(variance)))


def _from_resistivities(data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Convert blocks of resistivities and phases to blocks of impedances."""
    frequency = data["FREQ"]
    converted: dict[str, np.ndarray] = {}
    for mode, sign in {"XY": 1, "YX": -1}.items():
        if {f"RHO{mode}", f"PHS{mode}"} <= data.keys():
            phase_error = data.get(f"PHS{mode}.ERR", np.zeros_like(frequency))
            z, error = impedance_of(frequency, data[f"RHO{mode}"], data[f"PHS{mode}"], phase_error)
            # Writers differ on whether to fold the phases, and so on the sign.
            z *= sign if np.nansum(np.sign(z.real)) >= 0 else -sign
            converted |= {f"Z{mode}R": z.real, f"Z{mode}I": z.imag, f"Z{mode}.VAR": error**2}
    if not converted:
        raise ValueError(NO_IMPEDANCE)
    return {"FREQ": frequency, **converted}


def _of_spectra(blocks: Sequence[_Block], markers: Sequence[float]) -> Impedances:
    """Have mt-metadata estimate the impedances, from a copy of the spectra alone."""
    kinds = {
        _option("ID", block.text).lstrip("0"): _option("CHTYPE", block.text).upper()
        for block in blocks
        if block.keyword in ("HMEAS", "EMEAS")
    }
    listing = "".join(block.text for block in blocks if block.keyword == "=SPECTRASECT")
    identifiers = listing.partition("//")[2].split()[1:]
    channels = [kinds.get(identifier.lstrip("0"), "?") for identifier in identifiers]
    if channels[:5] != _CHANNELS or len(channels) not in (5, 7):
        raise ValueError(
            f"its spectra are of the channels {channels}, but only {_CHANNELS} can be read, with "
            "or without two references. Export the impedances instead."
        )
    section = [">=SPECTRASECT", f"NCHAN={len(channels)}"]
    for block in blocks:
        if block.keyword == "SPECTRA":
            frequency, averages = _option("FREQ", block.options), _option("AVGT", block.options)
            section.append(f">SPECTRA FREQ={frequency} AVGT={averages}")
            section.append(" ".join(map(str, _values(block, markers))))
    with parser_and_copy("EDI", ".edi", [*_HEAD, *section, ">END"]) as (station, path):
        station.read(path, get_elevation=False)
        return Impedances(station.frequency, station.z, station.z_err)

"""The EMTF XML format, in which the IRIS archive holds transfer functions."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np

from .impedance import NO_IMPEDANCE, Impedances, size_of_unit
from .parser import DAMAGED, SEVERAL_SOUNDINGS, parser_and_copy

_FIELD_UNITS = "[mV/km]/[nT]"


def read(lines: Sequence[str]) -> Impedances:
    text = "\n".join(lines)
    declared = re.search(r'<DataType\b(?=[^>]*name="Z")[^>]*units="([^"]+)"', text)
    data, units = ElementTree.Element("Data"), []
    for period in _data_element(text):
        tensor = period.find("Z")
        kept = ElementTree.SubElement(data, "Period", value=_seconds(period))
        kept.extend(part for part in period if part.tag in ("Z", "Z.VAR"))
        name = None if tensor is None else tensor.get("units")
        units.append(_unit(name or (declared[1] if declared else _FIELD_UNITS)))
    if data.find("Period/Z") is None:
        raise ValueError(NO_IMPEDANCE)
    unit = np.reshape(units, (-1, 1, 1))
    document = ["<EM_TF>", ElementTree.tostring(data, encoding="unicode"), "</EM_TF>"]
    with parser_and_copy("EMTFXML", ".xml", document) as (station, path):
        station.element_keys = ["data"]
        station.read(path, get_elevation=False)
        found = station.data
        return Impedances(1 / found.period, unit * found.z, unit * np.sqrt(found.z_var))


def _data_element(text: str) -> ElementTree.Element:
    """Parse the <Data> element alone, since the notes around it are often not valid XML."""
    found = list(re.finditer(r"<Data[\s>].*?</Data>", text, re.DOTALL))
    if not found:
        raise ValueError(f"it has no whole <Data> element. {DAMAGED}")
    if len(found) > 1:
        raise ValueError(SEVERAL_SOUNDINGS)
    # The blank lines keep the line numbers of errors true.
    above = "\n" * text.count("\n", 0, found[0].start())
    try:
        return ElementTree.fromstring(above + found[0][0])
    except ElementTree.ParseError as error:
        raise ValueError(f"its data are not valid XML ({error}). {DAMAGED}") from None


def _seconds(period: ElementTree.Element) -> str:
    unit = period.get("units", "secs")
    if not re.fullmatch("s|secs?|seconds?", unit, re.IGNORECASE):
        raise ValueError(f"its periods are in {unit!r}. Export them in seconds.")
    return period.get("value", "")


def _unit(name: str) -> float:
    size = size_of_unit(name)
    if size is None:
        raise ValueError(f"its impedances are in {name!r}. Export them in {_FIELD_UNITS}.")
    return size

"""From impedance tensors to the apparent resistivity and phase of their determinant."""

import re
from typing import NamedTuple

import numpy as np

from ..numbers import LARGEST

NO_IMPEDANCE = (
    "it holds no impedance, and a tipper alone does not give a resistivity. Use a file that was "
    "processed with the electric channels."
)
# The elements of a tensor, row by row.
ELEMENTS = ("ZXX", "ZXY", "ZYX", "ZYY")
# Each in field units, mV/km/nT.
OHM = 1e4 / (4 * np.pi)
_UNITS = {
    r"mv/km/nt|[uµμ]v/m/nt|km/s|millivolts?/kilomet(er|re)/nanotesla": 1.0,
    r"v/m/t|m/s": 1e-3,
    r"ohms?|ω|v/m/a/m|v/a": OHM,
}


class Impedances(NamedTuple):
    """Frequencies in Hz, with tensors and standard errors in mV/km/nT, each (frequency, 2, 2)."""

    frequencies: np.ndarray
    tensors: np.ndarray
    errors: np.ndarray


def size_of_unit(name: str) -> float | None:
    """Return the size of a unit of impedance in mV/km/nT, or None if it is not known as one."""
    plain = re.sub(r"[\s\[\]()_\"]", "", name.lower()).replace("per", "/")
    return next((size for unit, size in _UNITS.items() if re.fullmatch(unit, plain)), None)


def impedance_of(
    frequency: np.ndarray, resistivity: np.ndarray, phase: np.ndarray, phase_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return one element of Z and its error, from resistivities and phases in degrees."""
    size = np.sqrt(5 * abs(frequency) * np.where(resistivity > 0, resistivity, np.nan))
    return size * np.exp(1j * np.radians(phase)), size * np.radians(phase_error)


def determinant_readings(impedances: Impedances) -> tuple[np.ndarray, list[str]]:
    """Return the five columns for √det Z, and notes on what was left out or assumed.

    The determinant does not depend on how the sensors were turned.
    """
    (frequencies, tensors, errors), notes = _without_gaps(impedances)
    (xx, xy), (yx, yy) = tensors.transpose(1, 2, 0)
    determinant = xx * yy - xy * yx
    # The modes have opposite signs, unless a sensor was reversed or the file has folded one.
    if np.mean(((xy / yx).real > 0) & (abs(xy * yx) > abs(xx * yy))) > 0.5:
        determinant = -determinant
        notes.append("Zxy and Zyx have the same sign, so one of them was reversed.")
    if not determinant.all():
        raise ValueError(
            f"the tensor at {frequencies[determinant == 0][0]:g} Hz is singular. Remove that "
            "frequency, or process the recording again."
        )
    # To first order, and with independent elements, each error is weighted by its cofactor.
    spread = np.linalg.norm(abs(tensors[:, ::-1, ::-1]) * errors, axis=(1, 2))
    relative_error = spread / abs(determinant)
    resistivity = abs(determinant) / (5 * frequencies)
    phase, phase_error = np.angle(determinant, deg=True) / 2, np.degrees(relative_error) / 2
    columns = [frequencies, resistivity, resistivity * relative_error, phase, phase_error]
    return np.column_stack(columns), notes


def _without_gaps(impedances: Impedances) -> tuple[Impedances, list[str]]:
    """Keep only the frequencies that have both modes, with zero for whatever else is missing."""
    frequencies = np.asarray(impedances.frequencies, float)
    tensors = np.where(abs(impedances.tensors) < LARGEST, impedances.tensors, 0).astype(complex)
    # A marker such as 1e32 stands for the variance, which is the error's square.
    errors = np.where(impedances.errors < LARGEST**0.5, impedances.errors, 0).astype(float)
    errors[tensors == 0] = 0
    notes = []
    for (row, column), name in {(0, 1): "Zxy", (1, 0): "Zyx"}.items():
        if not tensors[:, row, column].any() and tensors[:, column, row].any():
            tensors[:, row, column] = -tensors[:, column, row]
            tensors[:, [0, 1], [0, 1]] = 0
            # The copy is no second measurement, and must not shrink the error.
            errors[:, [0, 1], [1, 0]] = np.sqrt(2) * errors[:, [column], row]
            notes.append(f"{name} is absent, so the other mode was used alone.")
    modes = (slice(None), [0, 1], [1, 0])
    kept = tensors[modes].all(axis=1) & (frequencies > 0) & (frequencies < LARGEST)
    if not kept.any():
        raise ValueError(NO_IMPEDANCE)
    gaps = {
        "lack Zxy or Zyx, and were left out": ~kept,
        "lack Zxx or Zyy, which was taken as zero": kept & ~tensors.all(axis=(1, 2)),
        "lack an error, which was taken as zero before the floors": kept & ~errors[modes].all(1),
    }
    notes += [f"{at.sum()} of {at.size} frequencies {gap}." for gap, at in gaps.items() if at.any()]
    return Impedances(frequencies[kept], tensors[kept], errors[kept]), notes

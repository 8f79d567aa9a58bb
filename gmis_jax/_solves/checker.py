"""Solves that only check a black box. They are no part of the draws, but the budget pays."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._likelihoods.parts import Reader
from .._models.external_model import Outcome, Solver
from .._models.worker import split
from .._priors.unknowns import Layout
from .extras import read_extras
from .sameness import OF_NOISE, OUTPUT, Change, Reading, measure_spreads, name_extras
from .sameness import tolerances_by_spread as by_spread

# A noise level that is unknown is taken to be at most this share of an output's spread.
_NOISE_OF_SPREAD = 0.1


@dataclasses.dataclass
class Tally:
    """The count of a run's checking solves. It only grows, even when a block is taken again."""

    solves: int = 0


def to_reading(reader: Reader, flat: np.ndarray, extras: Mapping[str, np.ndarray]) -> Reading:
    """Return what a solve shows, from its `flat` output in the order and units of the data."""
    with np.errstate(all="ignore"):
        features = reader.features(flat, np) * reader.precision
    if not np.isfinite(features).all():
        # One missing output spoils all the features, and must still be found.
        is_missing = ~np.isfinite(flat)
        features = np.where(is_missing | ~is_missing.any(), np.nan, 0)
    return {OUTPUT: features, **name_extras(extras)}


def read_outcome(reader: Reader, outcome: Outcome) -> Reading:
    """Return what a model's own outcome shows. Its output is NaN if it failed."""
    flat, (output, returned) = np.full(reader.size, np.nan), split(outcome)
    extras = {}
    if not isinstance(outcome, str):
        with suppress(TypeError, ValueError):
            flat = reader.flat(output, np)
            extras = read_extras(reader.name, returned, np)
    return to_reading(reader, flat, extras)


def has_solved(reading: Reading) -> bool:
    return bool(np.isfinite(reading[OUTPUT]).all())


def choose_tolerances(reader: Reader, readings: Sequence[Reading]) -> dict[str, Any]:
    """Judge a model's output by the noise, and its extras by their spread over the `readings`."""
    noise: Any = 1.0
    if not reader.knows_noise and (spread := measure_spreads(readings)[OUTPUT]).any():
        noise = np.minimum(noise, _NOISE_OF_SPREAD * spread)
    return by_spread(readings) | {OUTPUT: OF_NOISE * noise}


def describe_change(reader: Reader, change: Change) -> str:
    """Return a clause that names what differs, and by how much."""
    if change.name != OUTPUT:
        return (
            f"entry {change.entry} of the {change.name} is {change.now:.6g}, not {change.then:.6g}"
        )
    name, gap = reader.name_entry(change.entry), abs(change.now - change.then)
    if not np.isfinite(gap):
        return f"{name} is missing or not finite in one of the two solves"
    return f"{name} differs by {gap:.2g} {reader.scale_name}"


class Checker:
    """Solves a black box's flat fields for a check, and counts each in the `tally`."""

    def __init__(self, reader: Reader, solver: Solver, layout: Layout, tally: Tally) -> None:
        self.reader, self.solver, self._layout, self._tally = reader, solver, layout, tally

    def solve(self, fields: Sequence[np.ndarray]) -> list[Outcome]:
        self._tally.solves += len(fields)
        found = dict(self.solver.solve([self._layout.unflatten(f.copy()) for f in fields]))
        return [found[row] for row in range(len(fields))]

    def read(self, field: np.ndarray, solve: Callable[[Any], Outcome] | None = None) -> Reading:
        """Solve one field alone, where the model runs or else by `solve`."""
        if solve is None:
            return read_outcome(self.reader, self.solve([field])[0])
        self._tally.solves += 1
        return read_outcome(self.reader, solve(self._layout.unflatten(field.copy())))

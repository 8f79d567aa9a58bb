"""A black box's archive during one run: whether it is this model's, and what it holds."""

import sqlite3
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._models.archive import Archive, Solve
from .._models.archive_writer import ArchiveWriter
from .._models.external_model import Outcome
from .._models.worker import split
from .._priors.unknowns import Layout
from .checker import (
    Checker,
    choose_tolerances,
    describe_change,
    has_solved,
    read_outcome,
    to_reading,
)
from .sameness import Reading, find_change

# The fields that are solved again: of earlier runs, of those that were added, and of the failed.
_REPEATED = 3
# The solves over which each output's spread is taken.
_FOR_SPREAD = 64

# From a fresh outcome and some flat outputs like it, to those in the order and units of the data.
Convert = Callable[[Outcome, np.ndarray], np.ndarray]


class Archived:
    """A run's view of an `archive`. Another model's is refused before anything is written to it.

    `usable` holds the digests of what a run may learn from.
    """

    def __init__(
        self, archive: Archive, checker: Checker, layout: Layout, convert: Convert
    ) -> None:
        self._archive, self._checker, self._layout = archive, checker, layout
        self._convert, self._error = convert, ""
        archive.require_sizes(Solve.of(layout.unflatten(np.zeros(layout.size))).sizes)
        self.writer = ArchiveWriter(archive)
        for is_added in (False, True):
            if digests := archive.digests(has_failed=False, is_added=is_added):
                self._require_same_model(digests, is_added)
        self.usable = archive.digests(has_failed=False)
        if self.usable and (failed := archive.digests(has_failed=True)):
            # A failure that does not recur was a mishap, and says nothing of its field.
            again = checker.solve(list(self.read(pick_evenly(failed, _REPEATED))[0]))
            if not any(has_solved(read_outcome(checker.reader, outcome)) for outcome in again):
                self.usable += failed

    @property
    def name(self) -> str:
        return self._archive.name

    @property
    def error(self) -> str:
        """Any reason why the archive lacks a solve."""
        return self._error or self.writer.describe_backlog()

    def add(self, field: np.ndarray, outcome: Outcome | None) -> None:
        """Write a solve. The `outcome` is None if the model raised."""
        try:
            self.writer.add(_as_solve(outcome, self._layout.unflatten(field)))
        except (sqlite3.Error, OSError, ValueError) as error:
            # Stopping would lose the run as well.
            self._error = str(error)

    def read(self, digests: Sequence[bytes]) -> tuple[np.ndarray, list[Solve]]:
        """Return the flat fields, and their solves."""
        solves, names = list(self._archive.read(digests)), self._layout.names or [""]
        fields = [np.concatenate([solve.field[name] for name in names]) for solve in solves]
        return np.array(fields), solves

    def _require_same_model(self, digests: list[bytes], is_added: bool) -> None:
        checker, reader = self._checker, self._checker.reader
        fields, solves = self.read(pick_evenly(digests, _REPEATED))
        outcomes = checker.solve(list(fields))
        found = [read_outcome(reader, outcome) for outcome in outcomes]
        # A solve may fail by mishap.
        if failed := [row for row, reading in enumerate(found) if not has_solved(reading)][:1]:
            (outcomes[failed[0]],) = checker.solve(list(fields[failed]))
            found[failed[0]] = read_outcome(reader, outcomes[failed[0]])
        sizes = {solve.output.size for solve in solves} - {reader.size}
        failure = next((f" It now fails with:\n{o}" for o in outcomes if isinstance(o, str)), "")
        if sizes:
            what = f"it holds {min(sizes):,} outputs for a field, and the data are {reader.size:,}"
        elif not all(map(has_solved, found)):
            what = "one of them fails, or gives outputs that do not suit the data"
        else:
            others = self._archive.read(pick_evenly(digests, _FOR_SPREAD))
            others = (solve for solve in others if solve.output.size == reader.size)
            tolerances = choose_tolerances(reader, [self._recall(s, outcomes[0]) for s in others])
            expected = [self._recall(solve, outcomes[0]) for solve in solves]
            change = find_change(expected, found, tolerances, lambda row: checker.read(fields[row]))
            if change is None:
                return
            what = describe_change(reader, change)
        remedy = "Give this model an `archive` path of its own."
        if is_added:
            remedy = "Check the order, units and digits of what was given to `add_solves`."
            if self._archive.path:
                remedy += " The SQL statement DELETE FROM solves WHERE is_added removes those."
        raise ValueError(
            f"{self.name} belongs to another model, or the model has changed. When {len(solves)} "
            f"of its fields are solved again, {what}. It was left as it is. {remedy}{failure}"
        )

    def _recall(self, solve: Solve, example: Outcome) -> Reading:
        flat = self._convert(example, solve.output[None])[0]
        return to_reading(self._checker.reader, flat, solve.extras)


def pick_evenly(items: Sequence[Any], count: int) -> list[Any]:
    """Return up to `count` evenly spaced `items`, from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    return [items[place] for place in places]


def _as_solve(outcome: Outcome | None, field: Any) -> Solve:
    """Return an outcome as an archive holds it. What cannot be read as numbers is left out."""
    output, extras = split(outcome)
    if outcome is not None and not isinstance(outcome, str):
        for kept in (extras, {}):
            try:
                return Solve.of(field, output, kept)
            except (TypeError, ValueError):
                pass
    return Solve.of(field)

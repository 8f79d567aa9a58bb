"""A black box's archive during one run: whether it is this model's, and what it holds."""

import sqlite3
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._models.archive import Archive, Solve
from .._models.external_model import Outcome, Solver
from .._models.worker import split
from .._priors.unknowns import Layout

# The fields that are solved again: of earlier runs, of those that were added, and of the failed.
_REPEATED = 3
# An output may differ by this share of its sd over some solves, and by the rounding of a text file.
_OF_SPREAD, _FOR_SPREAD, _ROUNDING = 0.01, 64, 1e-5
# It may never differ by more than this many sd of the noise, unless the model is itself noisy. Then
# it may differ by the second number times as much as two fresh solves do.
_OF_NOISE, _OF_OWN_NOISE = 0.05, 6

# From a fresh outcome and some flat outputs like it, to the features of those.
Features = Callable[[Outcome, np.ndarray], np.ndarray]


class Archived:
    """Checking the `archive` takes `solves`. It is refused before anything is written to it.

    `usable` holds the digests of what a run may learn from. `error` is any reason why a solve could
    not be written.
    """

    def __init__(self, archive: Archive, solver: Solver, layout: Layout, read: Features) -> None:
        self._archive, self._solver, self._layout, self._read = archive, solver, layout, read
        self.solves, self.error = 0, ""
        archive.require_sizes(Solve.of(layout.unflatten(np.zeros(layout.size))).sizes)
        for is_added in (False, True):
            if digests := archive.digests(has_failed=False, is_added=is_added):
                self._require_same_model(digests, is_added)
        self.usable = archive.digests(has_failed=False)
        if self.usable and (failed := archive.digests(has_failed=True)):
            # A failure that does not recur was a mishap, and says nothing of its field.
            again = self._solved(self._some(failed, _REPEATED))
            if not any(np.isfinite(_as_solve(own).output).any() for own in again):
                self.usable += failed

    @property
    def name(self) -> str:
        return self._archive.name

    def add(self, field: np.ndarray, outcome: Outcome | None) -> None:
        """The `outcome` is None if the model raised."""
        if self._archive.path is None:
            return
        solve = _as_solve(outcome, self._layout.unflatten(field))
        try:
            self._archive.add([solve])
        except (sqlite3.Error, ValueError) as error:
            # Stopping would lose the run as well.
            self.error = str(error)

    def read(self, digests: Sequence[bytes]) -> tuple[np.ndarray, list[Solve]]:
        """The flat fields, and their solves."""
        solves = list(self._archive.read(digests))
        return np.array(list(map(self._flat, solves))), solves

    def _flat(self, solve: Solve) -> np.ndarray:
        return np.concatenate([solve.field[name] for name in self._layout.names or [""]])

    def _some(self, digests: list[bytes], count: int) -> list[Solve]:
        return list(self._archive.read(evenly(digests, count)))

    def _solved(self, solves: list[Solve]) -> list[Outcome]:
        self.solves += len(solves)
        found = dict(self._solver.solve([self._layout.unflatten(self._flat(s)) for s in solves]))
        return [found[row] for row in range(len(solves))]

    def _require_same_model(self, digests: list[bytes], is_added: bool) -> None:
        then, others = self._some(digests, _REPEATED), self._some(digests, _FOR_SPREAD)
        first = self._solved(then)
        if self._distance(first, then, others) <= 1:
            return
        second = self._solved(then)
        own = self._distance(second, list(map(_as_solve, first)), others)
        if self._distance(second, then, others) <= 1 + _OF_OWN_NOISE * np.nan_to_num(own, posinf=0):
            return
        remedy = "Give this model an `archive` path of its own."
        if is_added:
            remedy = "Check the order and units of the fields and outputs given to `add_solves`."
            if self._archive.path:
                remedy += " The SQL statement DELETE FROM solves WHERE is_added removes those."
        failure = next((f" It now fails with:\n{o}" for o in second if isinstance(o, str)), "")
        raise ValueError(
            f"{self.name} belongs to another model, or the model has changed: solving {len(then)} "
            f"of its fields again gave other outputs or extras. It was left as it is. {remedy}"
            f"{failure}"
        )

    def _distance(self, outcomes: list[Outcome], then: list[Solve], others: list[Solve]) -> float:
        """The largest difference, in units of what is allowed."""
        gaps = [0.0]
        for outcome, old in zip(outcomes, then, strict=True):
            new = _as_solve(outcome)
            if new.output.size != old.output.size or not np.isfinite(new.output).any():
                return np.inf
            gaps.append(_gap(new.output, old.output, [own.output for own in others]))
            for name in new.extras.keys() & old.extras.keys():
                known = [own.extras[name] for own in others if name in own.extras]
                gaps.append(_gap(new.extras[name], old.extras[name], known))
            rounded = new.output * (1 + _ROUNDING)
            now, before, near = self._read(outcome, np.stack([new.output, old.output, rounded]))
            with np.errstate(invalid="ignore"):
                allowed = _OF_NOISE + np.abs(near - now)
                gaps.append(np.nan_to_num(np.abs(before - now) / allowed).max())
        return max(gaps)


def evenly(items: Sequence[Any], count: int) -> list[Any]:
    """Up to `count` of them, from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    return [items[place] for place in places]


def _as_solve(outcome: Outcome | None, field: Any = ()) -> Solve:
    """What cannot be read as numbers is left out."""
    output, extras = split(outcome)
    if outcome is not None and not isinstance(outcome, str):
        for kept in (extras, {}):
            try:
                return Solve.of(field, output, kept)
            except (TypeError, ValueError):
                pass
    return Solve.of(field)


def _gap(new: np.ndarray, old: np.ndarray, others: list[np.ndarray]) -> float:
    if new.size != old.size:
        return np.inf
    table = np.ma.masked_invalid([own.ravel() for own in others if own.size == old.size] or [old])
    # By the median, since one wild solve would excuse any difference.
    spread = 1.5 * np.ma.filled(np.ma.median(abs(table - np.ma.median(table, axis=0)), axis=0), 0)
    new, old = new.ravel(), old.ravel()
    differs = ~np.isclose(new, old, 0, 0, equal_nan=True)
    with np.errstate(all="ignore"):
        size = np.abs(old, where=np.isfinite(old), out=np.zeros(old.shape))
        # An output that is 0 but for rounding has no scale of its own.
        allowed = _OF_SPREAD * spread + _ROUNDING * size + 1e-12 * size.max(initial=0)
        return float(np.nan_to_num(abs(new - old) / allowed, nan=np.inf)[differs].max(initial=0))

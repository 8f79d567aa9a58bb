"""A model that runs outside JAX, during one run. It gets and returns float64."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.labels import aligned, labels_of
from .._base.units import magnitudes
from .._likelihoods.parts import Reader
from .._models.archive import Archive, Solve, flat_numbers
from .._models.external_model import ModelError, Outcome, Solver
from .._models.worker import split
from .._priors.unknowns import Layout
from .archived import Archived
from .checker import Checker, Tally, choose_tolerances, has_solved, to_reading
from .extras import Shapes, read_extras, size_of, split_by_name
from .journal import Journal
from .sameness import Reading, find_change
from .worker_check import require_sound_workers

# So many failures in a row suggest a broken model, and not unlucky fields.
_HOPELESS_RUN = 256
# The solves by which workers are checked at the start. A second field shows a setting to which the
# first happens not to respond. It waits for a batch of over so many, in which solves can collide.
_CHECKED_SOLVES = 2
_FEW = 3


class ExternalSource:
    def __init__(
        self,
        reader: Reader,
        solver: Solver,
        layout: Layout,
        checks: Tally,
        archive: Archive | None = None,
    ) -> None:
        self.reader, self.solver, self._layout = reader, solver, layout
        self._checker, self.journal = Checker(reader, solver, layout, checks), Journal()
        self._has_workers = solver.is_parallel or solver.is_elsewhere
        self._checks_due = _CHECKED_SOLVES if self._has_workers else 0
        self._latest_batch: tuple[np.ndarray, np.ndarray] | None = None
        self._failures_in_a_row = 0
        self._solvable: np.ndarray | None = None
        self._example: Any = None
        # The first solve that works sets them. Any others that come later are not kept.
        self.extra_shapes: Shapes | None = None
        self.has_dropped_extras = False
        self.first_failure = self.adjoint_failure = self._last_failure = ""
        self.archived = (
            Archived(archive, self._checker, layout, self._convert_to_data) if archive else None
        )
        if self.archived and not self._has_workers:
            self.archived.writer.confirm()

    def _convert_to_data(self, outcome: Outcome, outputs: np.ndarray) -> np.ndarray:
        """Convert flat `outputs` to the data's order and units. The `outcome` shows their form."""
        self._read_with_extras(*split(outcome))
        return self._as_read(outputs)

    def of_archived(self, solves: Sequence[Solve]) -> np.ndarray:
        """Return archived `solves` as `outputs` gives fresh ones."""
        outputs = np.full((len(solves), self.reader.size), np.nan)
        for row, solve in enumerate(solves):
            if solve.output.size in (1, self.reader.size):
                outputs[row] = solve.output
        extras = np.full((len(solves), size_of(self.extra_shapes)), np.nan)
        for name, columns in split_by_name(extras, self.extra_shapes or {}).items():
            for row, solve in enumerate(solves):
                extra = solve.extras.get(name)
                if extra is not None and extra.size == columns[row].size:
                    columns[row] = extra.reshape(columns[row].shape)
        return np.hstack([self._as_read(outputs), extras])

    def _as_read(self, outputs: np.ndarray) -> np.ndarray:
        """Convert `outputs` from the model's own order and units to those of the data."""
        if type(self._example) is np.ndarray:
            return outputs
        changes = np.empty(outputs.shape)
        changes[:, self._places()] = outputs - flat_numbers(self._example)
        return self.reader.flat(self._example, np) + changes * self._factors()

    def _places(self) -> np.ndarray:
        """Return where each of the model's flat outputs stands among the data."""
        numbers = np.arange(self.reader.size, dtype=float)
        return flat_numbers(self._arrange_like(magnitudes(self._example), numbers)).astype(int)

    def _factors(self) -> np.ndarray | float:
        """Return the factors from the units that the model returns to those of the data."""
        if magnitudes(self._example) is self._example:
            return 1.0
        factors = self.reader.target.or_that_of(self._example).factors(self._example)
        return self.reader.flat(factors, np)

    def outputs(
        self, fields: np.ndarray, keys: list[bytes], after_each: Callable[[], None]
    ) -> np.ndarray:
        """Solve the `fields`, and return (row, size + extras) with NaN where a solve failed."""
        restored, size = self.journal.restored, self.reader.size
        if restored and not self.journal.is_trusted:
            self._check_journal(fields, keys)
        solves = {row: restored.pop(key) for row, key in enumerate(keys) if key in restored}
        for row, output in solves.items():
            self.journal.note(keys[row], output)
        waiting, reasons = [row for row in range(len(keys)) if row not in solves], {}
        misread: Exception | None = None
        for number, outcome in self.solver.solve(list(map(self._input, fields[waiting]))):
            row = waiting[number]
            try:
                if isinstance(outcome, str):
                    reasons[row] = outcome
                else:
                    solves[row] = self._read_with_extras(*split(outcome))
                    self.journal.note(keys[row], solves[row])
            except (TypeError, ValueError) as error:
                misread, reasons[row] = error, f"{type(error).__name__}: {error}"
            if self.archived:
                self.archived.add(fields[row], outcome if row in solves else None)
            after_each()
        outputs = np.full((len(fields), size + size_of(self.extra_shapes)), np.nan)
        for row, output in solves.items():
            outputs[row, : len(output)] = output
        is_solved = ~np.isnan(outputs[:, :size]).all(axis=1)
        if misread and self._solvable is None and not is_solved.any():
            # It is not a rare field that is at fault.
            raise misread
        self._tally(fields, is_solved, reasons)
        if self._has_workers and is_solved[waiting].any():
            self._latest_batch = fields[waiting], outputs[waiting]
            if count := self._checks_due - (len(waiting) <= _FEW and self._checks_due > 0):
                failures = {n: reasons[row] for n, row in enumerate(waiting) if row in reasons}
                self.check_workers(count, failures)
        return outputs

    def check_workers(self, count: int, failures: Mapping[int, str]) -> None:
        """Solve `count` fields of the latest batch again. Solves that prove wrong are withdrawn."""
        if self._latest_batch is None:
            return
        fields, outputs = self._latest_batch
        readings = list(map(self._to_reading, outputs))
        if not any(map(has_solved, readings)):
            return
        try:
            require_sound_workers(self._checker, fields, readings, failures, count)
        except ModelError:
            self.journal.clear()
            if self.archived:
                self.archived.writer.withdraw()
            raise
        self._checks_due = max(self._checks_due - count, 0)
        if self.archived and not self._checks_due:
            self.archived.writer.confirm()

    def _check_journal(self, fields: np.ndarray, keys: list[bytes]) -> None:
        """Drop a checkpoint's solves if the model has changed. It had no witness to show that."""
        restored = self.journal.restored
        saved = {row: self._to_reading(restored[k]) for row, k in enumerate(keys) if k in restored}
        if not saved:
            return
        self.journal.is_trusted = True
        rows = [row for row, reading in saved.items() if has_solved(reading)][:1]
        tolerances = choose_tolerances(self.reader, list(saved.values()))
        expected = [saved[row] for row in rows]
        found = [self._checker.read(fields[row]) for row in rows]
        if not rows or find_change(
            expected, found, tolerances, lambda _: self._checker.read(fields[rows[0]])
        ):
            restored.clear()

    def _to_reading(self, row: np.ndarray) -> Reading:
        flat, extras = np.split(row, [self.reader.size])
        # A solve that came before the first with extras has no columns for them.
        shapes = (self.extra_shapes or {}) if len(extras) == size_of(self.extra_shapes) else {}
        return to_reading(self.reader, flat, split_by_name(extras, shapes))

    def _read_with_extras(self, output: Any, extras: Mapping[Any, Any]) -> np.ndarray:
        """Return one solve's flat output, followed by its extras.

        Once their shapes are known, a fault in the extras never rejects a field.
        """
        flat = self._read(output)
        if not extras and not self.extra_shapes:
            return flat
        if not np.isfinite(flat).any():
            return flat
        if self.extra_shapes is None:
            first = read_extras(self.reader.name, extras, np)
            self.extra_shapes = {name: extra.shape for name, extra in first.items()}
        columns = {name: np.full(shape, np.nan) for name, shape in self.extra_shapes.items()}
        for name, value in extras.items():
            try:
                (extra,) = read_extras(self.reader.name, {name: value}, np).values()
                columns[name] = extra.reshape(self.extra_shapes[name])
            except (TypeError, ValueError, KeyError):
                self.has_dropped_extras = True
        return np.concatenate([flat, *(extra.ravel() for extra in columns.values())])

    def _read(self, outcome: Outcome) -> np.ndarray:
        example = self._example
        is_plain = type(outcome) is type(example) is np.ndarray and outcome.size == self.reader.size
        is_plain = is_plain and outcome.dtype != object
        if is_plain and (outcome.shape, outcome.dtype) == (example.shape, example.dtype):
            # For a cheap model, checking each output again would take longer than solving.
            return outcome.reshape(-1).astype(float)
        flat = self.reader.flat(outcome, np)
        if np.isfinite(flat).any():
            self._example = outcome
        return flat

    def _tally(self, fields: np.ndarray, is_solved: np.ndarray, reasons: dict[int, str]) -> None:
        solved, failed = np.flatnonzero(is_solved), np.flatnonzero(~is_solved)
        if len(solved):
            self._failures_in_a_row, self._solvable = -int(solved[-1]) - 1, fields[solved[-1]]
        self._failures_in_a_row += len(fields)
        if len(failed):
            self._last_failure = reasons.get(int(failed[-1]), "It returned NaN.")
        if reasons:
            self.first_failure = self.first_failure or reasons[min(reasons)]

    def pull_back(self, fields: np.ndarray, outputs: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Pull gradients with respect to the features back to the fields, by the model's adjoint.

        They are 0 where it fails.
        """
        with np.errstate(all="ignore"):
            weights = self.reader.pulled_back(outputs, slopes.astype(float))
        rows = np.flatnonzero(np.isfinite(weights).all(axis=1) & weights.any(axis=1))
        # The adjoint works in the units that the model returns.
        pulled, weights = np.zeros(fields.shape), weights * self._factors()
        # The rows of a Jacobian come as copies of one field, and so take one call.
        is_one_field = len(fields) > 1 and bool((fields == fields[0]).all())
        by_matrix = self.solver.has_jacobian and (is_one_field or not self.solver.has_vjp)
        groups = [rows] * bool(len(rows)) if by_matrix and is_one_field else list(rows[:, None])
        inputs = [self._input(fields[group[0]]) for group in groups]
        if by_matrix:
            places = self._places() if groups else np.zeros(0, int)
            outcomes = self.solver.times_jacobian(inputs, [weights[g][:, places] for g in groups])
        else:
            example = magnitudes(self._example)
            outcomes = self.solver.pull_back(
                inputs, [self._arrange_like(example, weights[r]) for r in rows]
            )
        for number, outcome in outcomes:
            try:
                is_flat = by_matrix and not isinstance(outcome, str)
                pulled[groups[number]] = outcome if is_flat else self._flat_gradient(outcome)
            except (TypeError, ValueError, KeyError, IndexError) as error:
                reason = outcome if isinstance(outcome, str) else repr(error)
                self.adjoint_failure = self.adjoint_failure or reason
        return np.where(np.isfinite(pulled), pulled, 0)

    def _arrange_like(self, example: Any, weights: np.ndarray) -> Any:
        """Arrange flat `weights` in the shape and order of the model's `example` output."""
        if isinstance(example, dict):
            order = self.reader.flat(dict(zip(example, range(len(example)), strict=True)), np)
            return dict(zip(example, weights[np.argsort(order)], strict=True))
        numbers = np.arange(weights.size, dtype=float).reshape(np.shape(example))
        if labels_of(example) is None:
            return weights.reshape(numbers.shape)
        blank = example.isna() * 0 if hasattr(example, "isna") else example.isnull() * 0
        return blank + weights[np.argsort(self.reader.flat(blank + numbers, np))].reshape(
            numbers.shape
        )

    def _flat_gradient(self, outcome: Outcome) -> np.ndarray:
        if isinstance(outcome, str):
            raise ValueError(outcome)
        layout, outcome = self._layout, magnitudes(outcome)
        parts = [outcome]
        if layout.names is not None:
            by_name = _by_name(outcome, layout.names)
            if by_name is None:
                return np.asarray(outcome, float).reshape(layout.size)
            # An unknown that the model does not read may be left out.
            pairs = zip(layout.names, layout.shapes, strict=True)
            parts = [by_name.get(name, np.zeros(shape)) for name, shape in pairs]
        matched = (
            np.asarray(aligned("The adjoint", part, labels, "prior"), float).ravel()
            for part, labels in itertools.zip_longest(parts, layout.labels)
        )
        return np.concatenate(list(matched)).reshape(layout.size)

    def error_if_broken(self) -> ModelError | None:
        """Return an error if the model keeps failing, even on a field that it solved before."""
        count, last = self._failures_in_a_row, self._last_failure
        if count < _HOPELESS_RUN:
            return None
        if self._solvable is not None and has_solved(self._checker.read(self._solvable)):
            self._failures_in_a_row = 0
            return None
        return ModelError(
            f"No finite value came from the model's last {count} calls, so the run stops. Mend it "
            f"and call again. The last failure was:\n{last}"
        )

    def _input(self, field: np.ndarray) -> Any:
        return self._layout.unflatten(field.copy())


def _by_name(gradient: Any, names: tuple[str, ...]) -> dict[str, Any] | None:
    """Return the parts of a gradient whose keys, or labels along its last axis, name unknowns."""
    if isinstance(gradient, dict):
        return gradient
    labels = labels_of(gradient)
    if not labels or set(labels[-1]).isdisjoint(names):
        return None
    return dict(zip(labels[-1], np.moveaxis(np.asarray(gradient), -1, 0), strict=True))

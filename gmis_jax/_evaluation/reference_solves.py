"""Solved and failed fields, by which a checkpoint recognises its likelihood."""

import numpy as np

from .._base.arrays import Array
from .._base.batching import joined
from .._likelihoods.values import has_failed
from .states import States

# For each branch.
_FAILURES = 8


class ReferenceSolves:
    def __init__(self) -> None:
        self.solved: States | None = None
        self.failed: States | None = None

    def note(self, coefficients: Array, values: np.ndarray, rows: range) -> None:
        """The batch's `coefficients` stay on the device, unless some of these `rows` are wanted."""
        values = values[rows.start : rows.stop]
        finite, failed = np.isfinite(values).sum(axis=1), has_failed(values)

        def taken(chosen: np.ndarray) -> States:
            return States.bare(np.asarray(coefficients)[rows.start + chosen], values[chosen])

        if self.solved is None and finite.any():
            self.solved = taken(np.flatnonzero(finite == finite.max())[:2])
        held = 0 if self.failed is None else has_failed(self.failed.branches).sum(axis=0)
        is_wanted = failed & (np.cumsum(failed, axis=0) + held <= _FAILURES)
        if is_wanted.any():
            parts = [*filter(None, [self.failed]), taken(np.flatnonzero(is_wanted.any(axis=1)))]
            self.failed = joined(parts)

"""Solved and failed fields, by which a checkpoint recognises its likelihood."""

import numpy as np

from .._base.arrays import Array
from .._base.batching import joined
from .._base.weights import logsumexp, usable
from .._likelihoods.values import has_failed
from .states import States

# For each branch.
_FAILURES = 2


class ReferenceSolves:
    def __init__(self) -> None:
        self.solved: States | None = None
        self.failed: States | None = None

    def note(
        self, coefficients: Array, values: np.ndarray, rows: range, outputs: Array | None = None
    ) -> None:
        """Keep what is wanted of these `rows` of a batch. The rest stays on the device."""
        values = values[rows.start : rows.stop]
        finite, failed = np.isfinite(values).sum(axis=1), has_failed(values)

        def take(chosen: np.ndarray) -> States:
            return States.bare(np.asarray(coefficients)[rows.start + chosen], values[chosen])

        if self.solved is None and finite.any():
            chosen = np.flatnonzero(finite == finite.max())[:2]
            self.solved = take(chosen)
            if outputs is not None:
                self.solved = self.solved._replace(outputs=np.asarray(outputs)[rows.start + chosen])
        held = 0 if self.failed is None else has_failed(self.failed.branches).sum(axis=0)
        is_wanted = failed & (np.cumsum(failed, axis=0) + held <= _FAILURES)
        if is_wanted.any():
            parts = [*filter(None, [self.failed]), take(np.flatnonzero(is_wanted.any(axis=1)))]
            self.failed = joined(parts)

    def note_latest(self, states: States) -> None:
        """Let the likeliest of some `states` be the second witness, as it is near the posterior."""
        best = states.take(logsumexp(usable(states.branches)).argmax(axis=0, keepdims=True))
        if self.solved and np.isfinite(best.branches).any():
            first = self.solved.take(np.array([0]))
            is_alike = first.outputs.shape == best.outputs.shape
            if is_alike and not np.array_equal(first.coefficients, best.coefficients):
                self.solved = joined([first, best])

"""All that changes during a run, between one block and the next."""

from typing import Any, NamedTuple

import numpy as np

from .._diagnostics.convergence import bulk_ess
from .._emulator.emulation import Emulation
from .._solves.counts import Counts
from .._warmup.outcome import HistoryLine
from .._warmup.plan import SHORTEST_CHAIN
from .drawing import Drawn

# The latest draws of each chain from which progress estimates the ESS.
_GLANCED = 2000
HISTORY = np.dtype(
    [("phase", "U9"), ("temperature", float), ("acceptance", float), ("evaluations", int)]
)


class Run(NamedTuple):
    """A run between two blocks.

    `stage` is the method's own state, and a `Frozen` once warm-up is over.
    """

    batch: int
    counts: Counts
    warm_up_counts: Counts
    history: np.ndarray = np.zeros(0, HISTORY)
    block: int = 0
    stage: Any = None
    drawn: Drawn | None = None
    emulation: Emulation | None = None

    def quality(self) -> str:
        """Describe the quality of the answer so far, in a few words."""
        if self.drawn and (record := self.drawn.record) and self.drawn.length >= SHORTEST_CHAIN:
            # The checks at the end look at more, and may find less.
            latest = np.dstack(
                [record.watched[:, -_GLANCED:, :4], record.squared_norm[:, -_GLANCED:]]
            )
            sizes = bulk_ess(latest[:, :, np.isfinite(latest[0, 0])])
            return f"ESS about {np.fmin.reduce(sizes) * self.drawn.length / latest.shape[1]:,.0f}"
        if self.emulation and not self.emulation.closed_at and self.emulation.error:
            return f"predictions off by {self.emulation.error:.2g} noise sd"
        return ""

    def add_report(self, report: HistoryLine, counts: Counts) -> "Run":
        line = np.array([(*report, counts.evaluations)], HISTORY)
        return self._replace(counts=counts, history=np.concatenate([self.history, line]))


class Block(NamedTuple):
    """The run after one step of a stage, and the solves that are `remaining`, if that is known."""

    run: Run
    report: HistoryLine
    remaining: float | None = None

"""All that changes during a run, between one block and the next."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._evaluation.counts import Counts
from .._warmup.outcome import HistoryLine
from .drawing import Drawn
from .emulation import Emulation

HISTORY = np.dtype(
    [("phase", "U9"), ("temperature", float), ("acceptance", float), ("evaluations", int)]
)


class Run(NamedTuple):
    """`stage` is the method's own state, and a `Frozen` once warm-up is over."""

    batch: int
    counts: Counts
    warm_up_counts: Counts
    history: np.ndarray = np.zeros(0, HISTORY)
    block: int = 0
    stage: Any = None
    drawn: Drawn | None = None
    emulation: Emulation | None = None

    def reporting(self, report: HistoryLine, counts: Counts) -> "Run":
        line = np.array([(*report, counts.evaluations)], HISTORY)
        return self._replace(counts=counts, history=np.concatenate([self.history, line]))


# The run after each block, that block's report, and the evaluations still to come, if known.
Blocks = Iterator[tuple[Run, HistoryLine, float | None]]

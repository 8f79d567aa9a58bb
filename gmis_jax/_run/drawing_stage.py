"""The stage after warm-up: exact draws from the frozen kernel, until they pass their review."""

import math
import time

from .._methods.method import Method
from .._solves.evaluator import Evaluator
from .._warmup.outcome import HistoryLine
from .._warmup.plan import Plan
from .drawing import Drawer
from .review import revision
from .state import Block, Run
from .store import Keeper

# Quick blocks grow to about this length, so that the host is visited less often.
_BLOCK_SECONDS = 0.25
_MOST_GROWTH = 8


class DrawingStage:
    """Draws with the kernel of one `run`. The size of its blocks changes no draw."""

    def __init__(
        self, run: Run, plan: Plan, method: Method, evaluator: Evaluator, keeper: Keeper
    ) -> None:
        self._plan, self._method, self._evaluator = plan, method, evaluator
        capacity = method._capacity(evaluator.unknowns, len(evaluator.branches))
        self._drawer = Drawer(run.stage, capacity, evaluator, plan, keeper)
        self._drawn, self._block_solves = self._drawer.start(run.drawn), 1

    @property
    def is_due_for_review(self) -> bool:
        return self._drawn.length >= self._drawer.goal(self._drawn)

    def advance(self, run: Run) -> Block | None:
        """Draw one block. Return None if the budget allows no further draw."""
        evaluator, drawer = self._evaluator, self._drawer
        started, before = time.monotonic(), evaluator.spent
        if (drawn := drawer.advance(self._drawn, self._block_solves)) is None:
            return None
        growth = min(_BLOCK_SECONDS / (time.monotonic() - started + 1e-9), _MOST_GROWTH)
        self._drawn, self._block_solves = drawn, math.ceil((evaluator.spent - before) * growth)
        wanted = (drawer.goal(drawn) - drawn.length) * drawer.cost_per_draw
        return Block(
            run._replace(drawn=drawn, counts=evaluator.counts),
            HistoryLine("sampling", 1.0, drawn.accepted / drawn.tried),
            min(wanted, self._plan.left(evaluator.charged)),
        )

    def review(self, run: Run) -> Run | None:
        """Return the run with a better kernel or a further goal, or None if its draws will do."""
        drawn = self._drawn
        found = revision(self._method, run.stage, drawn, self._drawer, self._evaluator, self._plan)
        if found is None:
            return None
        kernel, kept = found
        run = run._replace(stage=kernel, drawn=kept)
        if kept is not None:
            return run
        # The draws so far have become part of warm-up.
        run = run.add_report(HistoryLine("adapting", 1.0, drawn.accepted / drawn.tried), run.counts)
        return run._replace(warm_up_counts=run.counts)

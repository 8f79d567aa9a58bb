"""What warm-up may still spend, and whether a step is affordable."""

import math
from collections.abc import Callable
from typing import NamedTuple

# Without `max_evaluations`, this keeps a hopeless problem from running for ever.
MOST_SOLVES = 5_000_000


class Budget(NamedTuple):
    """A part of a run that must end once `counter()` has reached `limit` solves.

    `total` is the run's `max_evaluations`, which is infinite if it has none. `in_time` gives the
    count that the time allows.
    """

    counter: Callable[[], int]
    limit: float
    total: float = math.inf
    in_time: Callable[[], float] = lambda: math.inf

    @property
    def spent(self) -> int:
        return self.counter()

    @property
    def left(self) -> float:
        return min(self.limit, self.in_time()) - self.spent

    @property
    def is_half_spent(self) -> bool:
        return self.spent >= self.limit / 2

    def affords(self, solves: float) -> bool:
        return solves <= self.left

    def times(self, wanted: float, cost: float, reserve: float = 0) -> int:
        """How many of the `wanted` steps it pays for, if each has this `cost`."""
        return int(min(wanted, (self.left - reserve) / cost))

    def at_most(self, solves: float) -> "Budget":
        """The budget of a step that may take only so many more."""
        return self._replace(limit=min(self.limit, self.spent + solves))

    def of_the_run(self) -> "Budget":
        """Return the whole run's budget, which includes the solves set aside for the draws."""
        return Budget(self.counter, self.total, self.total)

    def first_shares(self, count: int, among: int, start: float) -> "Budget":
        """The first `count` of equal shares of what follows `start` solves."""
        return self._replace(limit=start + (self.limit - start) * count / among)

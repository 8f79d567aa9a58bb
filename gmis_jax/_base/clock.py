"""A limit on wall time, as the count of solves that a run can reach within it."""

import math
import time
from collections.abc import Callable

# The share of the time that is kept for the result and the checkpoint.
_RESERVE = 0.1
# The most seconds that are kept for them.
_LONGEST_RESERVE = 300.0


class Clock:
    """A limit on wall time, which starts when it is made.

    There is none if `seconds` is infinite.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds, self._started = seconds, time.monotonic()
        self.usual_reserve = min(_RESERVE * seconds, _LONGEST_RESERVE)
        self._usable = seconds - self.usual_reserve
        self._counter: Callable[[], int] = lambda: 0
        self._pace: Callable[[], float] = lambda: 1.0

    @property
    def has_limit(self) -> bool:
        return math.isfinite(self.seconds)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def reserve(self, seconds: float) -> None:
        """Keep so many seconds for the end of the call, or the usual reserve if that is more."""
        self._usable = self.seconds - max(seconds, self.usual_reserve)

    def follow(self, counter: Callable[[], int], pace: Callable[[], float]) -> None:
        """Follow a run. `counter` gives its solves so far, and `pace` the seconds for each."""
        self._counter, self._pace = counter, pace

    def seconds_left(self, share: float = 1.0) -> float:
        """Return the seconds until this `share` of the usable time has passed."""
        return share * self._usable - self.elapsed

    def solves_in(self, seconds: float) -> float:
        return max(seconds, 0) / self._pace()

    def limit(self, share: float = 1.0) -> float:
        """Return the count at the end of this `share` of the time, at the present pace."""
        if not self.has_limit:
            return math.inf
        return self._counter() + math.floor(self.solves_in(self.seconds_left(share)))

"""Keep back the time that the end of a call will take: its checks, its result and its checkpoint.

That grows with the draws, and for a cheap model it rivals the drawing. It depends on the machine
and the problem, so it is timed on the first draws and scaled up.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._base.clock import Clock
from .state import Run

# The length of the chains that are timed first. Shorter ones would skip some checks.
_FIRST_LENGTH = 64
# Each timing takes so many times the draws of the last, so that all together cost little more.
_GROWTH = 4
# A timing that takes this share of the limit, and has grown with the draws, is the last.
_LONGEST_TIMING = 0.01
# Sorting and the cache make each draw of a long run dearer than one of a short run.
_MARGIN = 1.5
# A smaller checkpoint takes a time that says little of a large one's.
_TIMED_BYTES = 2**25


class _Timing(NamedTuple):
    length: int
    seconds: float

    def scale_to(self, length: int) -> float:
        return self.seconds * length / max(self.length, 1)


class TimeReserve:
    """The keeper of a `clock`'s reserve."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._finishing = self._saving = _Timing(0, 0.0)
        self._is_settled = False

    def update(self, run: Run, save_seconds: float, finish: Callable[[Run], object]) -> None:
        """Set the reserve after a block, whose checkpoint took `save_seconds` if it was due.

        `finish` makes the result of a run.
        """
        if not self._clock.has_limit:
            return
        length = run.drawn.length if run.drawn else 0
        record = run.drawn.record if run.drawn else None
        is_large = record is not None and sum(part.nbytes for part in record) >= _TIMED_BYTES
        if is_large and save_seconds > self._saving.seconds:
            self._saving = _Timing(length, save_seconds)
        while self._is_timing_due(length):
            self._time_finishing(run, finish)
        self._clock.reserve(self._estimate_seconds(length))

    def _estimate_seconds(self, length: int) -> float:
        # A save may begin just before the time ends, and the last one then follows it.
        work = _MARGIN * self._finishing.scale_to(length) + 2 * self._saving.scale_to(length)
        # Half of the usual reserve stays for what does not grow, such as the last block.
        return work + self._clock.usual_reserve / 2

    @property
    def _next_length(self) -> int:
        return _GROWTH * self._finishing.length or _FIRST_LENGTH

    def _is_timing_due(self, length: int) -> bool:
        """Whether to time the finish again.

        Fixed costs inflate an early estimate, so it is renewed before it cuts the run short.
        """
        if self._is_settled or length < self._next_length:
            return False
        is_first = not self._finishing.length
        return is_first or self._estimate_seconds(length) > self._clock.usual_reserve

    def _time_finishing(self, run: Run, finish: Callable[[Run], object]) -> None:
        assert run.drawn is not None
        length, before, started = self._next_length, self._finishing, self._clock.elapsed
        finish(run._replace(drawn=run.drawn._replace(length=length)))
        seconds = self._clock.elapsed - started
        has_grown = before.length > 0 and seconds > _GROWTH / 2 * before.seconds
        self._is_settled = has_grown and seconds > _LONGEST_TIMING * self._clock.seconds
        self._finishing = _Timing(length, seconds)

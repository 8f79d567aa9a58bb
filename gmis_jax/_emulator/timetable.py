"""Fit an emulator's rounds into the time that is left, with their fitting and the result."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from .._base.clock import Clock

# Judging the emulator and drawing from it take about as long as so many fits. They also compile for
# about as long as the first fit did.
_FINISH = 6


class Timetable:
    def __init__(self, clock: Clock) -> None:
        self._clock, self._fits = clock, list[float]()

    @contextmanager
    def fitting(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._fits.append(time.monotonic() - started)

    def trim_rounds(self, sizes: list[int], workers: int) -> list[int]:
        """Return the rounds that there is time for.

        One is always left, as the last is the check.
        """
        if not (self._clock.has_limit and self._fits and sizes):
            return sizes
        first, *later = self._fits
        each = later[-1] if later else 0.0
        seconds = self._clock.seconds_left() - first - _FINISH * each
        for count in range(len(sizes), 1, -1):
            if sum(sizes[:count]) <= self._clock.solves_in(seconds - (count - 1) * each):
                return sizes[:count]
        least = max(workers, sizes[0] // 4)
        return [int(min(max(self._clock.solves_in(seconds), least), sum(sizes[:2])))]

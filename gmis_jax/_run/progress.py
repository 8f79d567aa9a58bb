"""Progress as plain text: one live line in a terminal or a notebook, and in a file a line now and
then. It gives no share that is done, since a run that fails its checks draws on."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tqdm import tqdm

from .._warmup.outcome import HistoryLine

# Between lines: at least, and at most while the phase stays the same.
_SECONDS = (1.0, 30.0)
# The phases of `history`, in the user's words.
_PHASES = {
    "searching": "exploring the prior",
    "climbing": "optimising",
    "tempering": "warming up",
    "adapting": "warming up",
    "scouting": "searching for modes",
}


class Status(NamedTuple):
    """What the display shows of a run.

    The solves that are `remaining` are only a bound until warm-up ends, and may be unknown.

    `quality` describes the answer so far. That takes work, so it is asked only for a line shown.
    """

    report: HistoryLine
    evaluations: int
    remaining: float | None
    is_bound: bool
    quality: Callable[[], str]


class _Describer:
    """The writer of progress lines.

    The time left follows the recent pace, so that a compilation is soon forgotten.
    """

    def __init__(self, status: Status) -> None:
        self.started, self._status = time.monotonic(), status
        self._last, self._seconds, self._solves = self.started, 0.0, 0.0
        # A black box's solves in the block under way.
        self.under_way = 0.0

    def note(self, status: Status) -> None:
        now, new = time.monotonic(), status.evaluations - self._status.evaluations
        self._seconds, self._solves = self._seconds / 2 + now - self._last, self._solves / 2 + new
        self._last, self._status, self.under_way = now, status, 0.0

    def line_within_a_block(self) -> str:
        status, done, waited = self._status, int(self.under_way), time.monotonic() - self._last
        remaining = status.remaining and max(status.remaining - done, 0)
        status = status._replace(evaluations=status.evaluations + done, remaining=remaining)
        # The quality reads draws that the run is writing.
        return self.line(status._replace(quality=str), waited if done else 0, done)

    def line(self, status: Status, more_seconds: float = 0, more_solves: int = 0) -> str:
        phase, elapsed = status.report.phase, _duration(time.monotonic() - self.started)
        seconds, solves = self._seconds + more_seconds, self._solves + more_solves
        parts = [f"{_PHASES.get(phase, phase)}: {status.evaluations:,} solves in {elapsed}"]
        if status.remaining and solves:
            left = _duration(status.remaining * seconds / solves)
            parts.append(f"{'at most' if status.is_bound else 'about'} {left} left")
        if phase == "tempering":
            parts.append(f"the data at {status.report.temperature:.2g} of their weight")
        return ", ".join(filter(None, [*parts, status.quality()]))


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress_display(enabled: bool, first: Status) -> Iterator["ProgressBar | ProgressLines"]:
    """Open the display that suits the stream.

    One block can take minutes, so a thread keeps the display's clock going meanwhile.
    """
    is_live = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
    display = ProgressLines(first) if enabled and not is_live else ProgressBar(enabled, first)
    has_ended = threading.Event()

    def keep_time() -> None:
        while not has_ended.wait(_SECONDS[0]):
            display.tick()

    clock = threading.Thread(target=keep_time, daemon=True)
    if enabled:
        clock.start()
    try:
        yield display
    finally:
        has_ended.set()
        if enabled:
            clock.join()
        display.close()


class _Display:
    def __init__(self, first: Status) -> None:
        self._describer, self._written = _Describer(first), -math.inf

    def count_solves(self, count: float) -> None:
        self._describer.under_way += count


class ProgressLines(_Display):
    def __init__(self, first: Status) -> None:
        super().__init__(first)
        self._phase, self._unwritten = "", list[Status]()

    def show(self, status: Status) -> None:
        self._describer.note(status)
        self._unwritten, now, phase = [status], time.monotonic(), status.report.phase
        if now - self._written >= _SECONDS[phase == self._phase]:
            self._written, self._phase = now, phase
            self.close()

    def tick(self) -> None:
        now, started = time.monotonic(), self._describer.started
        if now - max(self._written, started) >= _SECONDS[0] + _SECONDS[1]:
            self._written = now
            print(self._describer.line_within_a_block(), file=sys.stderr, flush=True)

    def close(self) -> None:
        while self._unwritten:
            print(self._describer.line(self._unwritten.pop()), file=sys.stderr, flush=True)


class ProgressBar(_Display):
    def __init__(self, enabled: bool, first: Status) -> None:
        super().__init__(first)
        # Notebooks show standard error as a warning.
        stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
        shape = "{desc} [{elapsed}]"
        self._bar = tqdm(desc="starting", bar_format=shape, disable=not enabled, file=stream)
        self._enabled, self._unwritten = enabled, list[Status]()

    def show(self, status: Status) -> None:
        if self._enabled:
            self._describer.note(status)
            self._unwritten = [status]
            if time.monotonic() - self._written >= _SECONDS[0]:
                self._write()

    def _write(self) -> None:
        while self._unwritten:
            self._bar.set_description_str(self._describer.line(self._unwritten.pop()))
        self._written = time.monotonic()

    def tick(self) -> None:
        if self._describer.under_way >= 1 and time.monotonic() - self._written >= 2 * _SECONDS[0]:
            self._bar.set_description_str(self._describer.line_within_a_block(), refresh=False)
        self._bar.refresh()

    def close(self) -> None:
        self._write()
        self._bar.close()

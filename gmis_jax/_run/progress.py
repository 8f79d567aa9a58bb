"""Progress as plain text: a bar in a terminal or a notebook, and in a file a line now and then."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from .._warmup.outcome import HistoryLine

_WARM_UP = "{desc}: {n:,} evaluations [{elapsed}{postfix}]"
_SAMPLING = "{desc}: {percentage:3.0f}%|{bar:12}| {n:,} evaluations [{remaining} left{postfix}]"
# Between lines: at least, and at most while the phase stays the same.
_SECONDS = (1.0, 30.0)


@contextmanager
def progress_display(enabled: bool, evaluations: int) -> Iterator["ProgressBar | ProgressLines"]:
    """One block can take minutes, so a thread keeps the display's clock going meanwhile."""
    is_live = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
    display = (
        ProgressLines(evaluations) if enabled and not is_live else ProgressBar(enabled, evaluations)
    )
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


class ProgressLines:
    def __init__(self, evaluations: int) -> None:
        self._started, self._initial = time.monotonic(), evaluations
        self._written, self._phase, self._line = -math.inf, "", ""

    def show(self, report: HistoryLine, evaluations: int, remaining: float | None) -> None:
        now, details = time.monotonic(), f"temperature {report.temperature:.2g}"
        if remaining is not None:
            left = remaining * (now - self._started) / max(evaluations - self._initial, 1)
            details = f"{evaluations / (evaluations + remaining):.0%} done, {left:.0f} s left"
        if not math.isnan(report.acceptance):
            details += f", acceptance {report.acceptance:.2f}"
        self._line = (
            f"{report.phase}: {evaluations:,} evaluations in {now - self._started:.0f} s, {details}"
        )
        if now - self._written >= _SECONDS[report.phase == self._phase]:
            self._written, self._phase = now, report.phase
            self.close()

    def tick(self) -> None:
        now = time.monotonic()
        if now - max(self._written, self._started) >= _SECONDS[0] + _SECONDS[1]:
            self._written = now
            line = f"{self._phase or 'starting'}: still at work after {now - self._started:.0f} s"
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._line:
            print(self._line, file=sys.stderr, flush=True)
        self._line = ""


class ProgressBar:
    def __init__(self, enabled: bool, evaluations: int) -> None:
        # Notebooks show standard error as a warning.
        stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr
        self._bar = tqdm(
            desc="starting",
            initial=evaluations,
            bar_format=_WARM_UP,
            disable=not enabled,
            file=stream,
            miniters=1,
        )
        self._acceptance = 0.0

    def show(self, report: HistoryLine, evaluations: int, remaining: float | None) -> None:
        """`remaining` evaluations are not known until warm-up ends."""
        if not math.isnan(report.acceptance):
            self._acceptance = report.acceptance
        details = f"acceptance {self._acceptance:.2f}"
        if remaining is None:
            details += f", temperature {report.temperature:.2g}"
        else:
            self._bar.bar_format, self._bar.total = _SAMPLING, evaluations + remaining
        self._bar.set_description_str(report.phase, refresh=False)
        self._bar.set_postfix_str(details, refresh=False)
        self._bar.update(evaluations - self._bar.n)

    def tick(self) -> None:
        self._bar.refresh()

    def close(self) -> None:
        self._bar.close()

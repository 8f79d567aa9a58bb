"""The progress bar. It is plain text, so it needs no widgets in a notebook."""

import math
import sys

from tqdm import tqdm

from .._warmup.outcome import Report

_WARM_UP = "{desc}: {n:,} evaluations [{elapsed}{postfix}]"
_SAMPLING = "{desc}: {percentage:3.0f}%|{bar:12}| {n:,} evaluations [{remaining} left{postfix}]"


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

    def show(self, report: Report, evaluations: int, remaining: float | None) -> None:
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

    def close(self) -> None:
        self._bar.close()

"""The tables that set `Auto` beside its rivals. The README repeats the two headlines."""

from typing import Any

import numpy as np

from benchmarks.sections.accuracy import OURS, WITH_DERIVATIVES
from benchmarks.sections.peers import TARGETS

from . import figures
from .rows import Rows, cell, column, grouped, spread, table

_KINDS = {
    "beam": "easy",
    "basin": "easy, never tuned on",
    "three_modes": "hard: three modes",
    "heat": "hard: a PDE, two modes",
    "counts": "hard: 500 informed directions",
    "aquifer": "hard: a 2-D PDE",
}

_GRADIENT_PEERS = ("BlackJAX NUTS", "BlackJAX NUTS, low rank", "BlackJAX adjusted MCLMC")
_TIMED_AGAINST_GRADIENTS = ("beam", "counts", "aquifer")
# In posterior sd: an error of the mean that is good enough for most purposes.
_GOOD = 0.15


def peers_headline(rows: Rows) -> str:
    keys = [*(f"seconds_to_{target}" for target in TARGETS), f"solves_to_{TARGETS[-1]}"]

    def line(problem: str, own: Rows) -> list[Any]:
        cells = [f"`{problem}`", _KINDS.get(problem)]
        for key in keys:
            costs = _medians_of_right_runs(own, key)
            ours, best = costs.pop("Auto", None), min(costs, key=costs.get, default=None)
            cells += [ours, best and f"{cell(costs[best])}, {best.removeprefix('BlackJAX ')}"]
        return cells

    header = (
        "Problem|Kind|Seconds to an ESS of 400|Best rival|To 10,000|Best rival|"
        "Solves to 10,000|Best rival"
    )
    return table(header, (line(*group) for group in grouped(rows, "problem").items()))


def _medians_of_right_runs(rows: Rows, key: str) -> dict[str, float]:
    return {
        sampler: float(np.median(column(runs, key)))
        for sampler, runs in grouped(rows, "sampler").items()
        if all(key in own and not own["wrong"] for own in runs)
    }


def peers(rows: Rows, _: Any) -> str:
    def ratio(problem: str, own: Rows) -> list[Any]:
        seconds = _medians_of_right_runs(own, f"seconds_to_{TARGETS[-1]}")
        best = min((seconds[name] for name in _GRADIENT_PEERS if name in seconds), default=None)
        return [f"`{problem}`", best and best / seconds["Auto"]]

    def line(names: tuple[str, str], own: Rows) -> list[Any]:
        start, done = [f"`{names[0]}`", names[1]], [row for row in own if "ess" in row]
        if not done:
            return [*start, *[None] * 7, f"no result in {cell(own[0]['gave_up_after'])} s"]
        costs = [spread(column(done, f"seconds_to_{target}")) for target in TARGETS]
        costs += [np.median(column(done, key)) for key in (f"solves_to_{TARGETS[-1]}", "ess")]
        errors = [column(done, key).max() for key in ("mean_error", "std_error")]
        counts = {note: sum(bool(row.get(note)) for row in done) for note in ("wrong", "warned")}
        notes = [f"{note} in {count} of {len(done)}" for note, count in counts.items() if count]
        return [*start, len(done), *costs, *errors, ", ".join(notes)]

    ratios = table(
        "Problem|ESS per second, against the better of NUTS and adjusted MCLMC",
        (
            ratio(*group)
            for group in grouped(rows, "problem").items()
            if group[0] in _TIMED_AGAINST_GRADIENTS
        ),
    )
    every_run = table(
        "Problem|Sampler|Seeds|Seconds to 400|To 10,000|Solves to 10,000|ESS of the run|"
        "Mean error|Sd error|Note",
        (line(*group) for group in grouped(rows, "problem", "sampler").items()),
    )
    return "\n\n".join([peers_headline(rows), ratios, every_run])


def solves_to_good(rows: Rows) -> float | None:
    """Where one method's median error falls to `_GOOD` for good, between budgets on log scales."""
    budgets, errors = np.log(_median_errors(rows))
    if errors[-1] > np.log(_GOOD):
        return None
    if not (too_large := np.flatnonzero(errors > np.log(_GOOD))).size:
        return round(np.exp(budgets[0]))
    pair = [too_large[-1] + 1, too_large[-1]]
    return float(f"{np.exp(np.interp(np.log(_GOOD), errors[pair], budgets[pair])):.2g}")


def _median_errors(rows: Rows) -> tuple[list[int], list[float]]:
    by_budget = dict(sorted(grouped(rows, "budget").items()))
    return list(by_budget), [np.median(column(own, "mean_error")) for own in by_budget.values()]


def accuracy_headline(rows: Rows) -> str:
    def line(problem: str, own: Rows) -> list[Any]:
        needed = {name: solves_to_good(runs) for name, runs in grouped(own, "sampler").items()}
        cells = [f"`{problem}`"]
        for ours, has_derivatives in zip(OURS, (False, True), strict=True):
            others = {
                name: solves
                for name, solves in needed.items()
                if name not in OURS and (name in WITH_DERIVATIVES) == has_derivatives
            }
            best = min(filter(others.get, others), key=others.get, default=None)
            rival = f"{cell(others[best])}, {best.removeprefix('BlackJAX ')}" if best else None
            cells += [needed.get(ours), rival or ("none gets there" if others else None)]
        return cells

    header = "Problem|Solves to 0.15 sd, with no derivatives|Best rival|With derivatives|Best rival"
    return table(header, (line(*group) for group in grouped(rows, "problem").items()))


def accuracy(rows: Rows, save: Any) -> str:
    budgets = sorted({row["budget"] for row in rows})

    def line(names: tuple[str, str], own: Rows) -> list[Any]:
        errors = dict(zip(*_median_errors(own), strict=True))
        warned = {row["budget"] for row in own if row.get("warned")}
        return [
            f"`{names[0]}`",
            names[1],
            len(grouped(own, "seed")),
            *(cell(errors.get(b)) + "†" * (b in warned) for b in budgets),
        ]

    every_method = table(
        "|".join(["Problem", "Method", "Seeds", *map(cell, budgets)]),
        (line(*group) for group in grouped(rows, "problem", "sampler").items()),
    )
    figure = save("accuracy", figures.accuracy(rows, _GOOD))
    return "\n\n".join([figure, accuracy_headline(rows), every_method])

"""The tables of whether `Auto` is right, and whether it says so when it is not."""

from typing import Any

import numpy as np

from benchmarks.sections.small_budgets import WORST_TOLERABLE

from . import figures
from .rows import Rows, cell, column, grouped, spread, table

_PAPER_ACCEPTANCE = {
    ("bimodal", "prior"): "under 0.01",
    ("bimodal", "one Gaussian"): "up to 0.17",
    ("bimodal", "mixture"): "about 0.8",
    **{(problem, "pCN"): "0.2 to 0.3" for problem in ("ode", "bimodal", "heat")},
}


def efficiency(rows: Rows, _: Any) -> str:
    def line(names: tuple[str, bool], own: Rows) -> list[Any]:
        name, derivatives = names
        worst = [
            column(own, key).max()
            for key in ("mean_error", "std_error", "evidence_error", "weight_error")
        ]
        missed = np.sum(column(own, "weight_error") > 0.08)
        return [
            f"`{name}`",
            derivatives,
            own[0]["draws"],
            len(own),
            spread(column(own, "efficiency")),
            *worst,
            missed,
            np.median(column(own, "stated_limit")),
            column(own, "warned").sum(),
        ]

    header = (
        "Problem|Derivatives|Draws|Seeds|ESS per 1,000 evaluations|Mean error|Sd error|"
        "Log evidence error|Weight error|Missed a mode|Basin ruled out|Warned"
    )
    return table(
        header, (line(*group) for group in grouped(rows, "problem", "derivatives").items())
    )


def hyperparameters(rows: Rows, _: Any) -> str:
    def line(name: str, own: Rows) -> list[Any]:
        worst = (column(own, key).max() for key in ("mean_error", "std_error", "evidence_error"))
        figures = (spread(column(own, "efficiency")), *worst)
        return [f"`{name}`", len(own), *figures, column(own, "warned").sum()]

    header = "Problem|Seeds|ESS per 1,000 evaluations|Mean error|Sd error|Log evidence error|Warned"
    return table(header, (line(*group) for group in grouped(rows, "problem").items()))


def paper(rows: Rows, save: Any) -> str:
    lines = (
        [
            f"`{r['problem']}`",
            r["scheme"],
            r["acceptance"],
            _PAPER_ACCEPTANCE.get((r["problem"], r["scheme"])),
            r["ess"],
            r["mean_error"],
            r["std_error"],
            r["warned"],
        ]
        for r in rows
    )
    images = [
        save(f"paper_{name}", figures.paper(own, 2 if name == "heat" else 1))
        for name, own in grouped(rows, "problem").items()
    ]
    return "\n\n".join(
        [
            table(
                "Problem|Scheme|Acceptance|The paper's|Least ESS|Mean error|Sd error|Warned", lines
            ),
            *images,
        ]
    )


def calibration(rows: Rows, _: Any) -> str:
    def line(name: str, own: Rows) -> list[Any]:
        tallies = (own[0][key] for key in ("runs", "multimodal", "walked", "warned"))
        worst = min(own, key=lambda row: row["p"])
        ranks = " ".join(map(str, worst["counts"]))
        return [f"`{name}`", *tallies, ", ".join(cell(row["p"]) for row in own), ranks]

    header = (
        "Problem|Runs|With several modes|With local moves|Warned|p of χ²|The worst ranks, by tenth"
    )
    return table(header, (line(*group) for group in grouped(rows, "problem").items()))


def reliability(rows: Rows, _: Any) -> str:
    def verdict(row: dict[str, Any]) -> int:
        if row["is_right"]:
            return bool(row["warnings"])
        return 2 if row["warnings"] else 3 if row["is_excused"] else 4

    def outcomes(name: str, own: Rows) -> list[Any]:
        counts = np.bincount(np.array(list(map(verdict, own)), int), minlength=5)
        medians = [
            np.median(column(own, key)) if own else None for key in ("stated_limit", "evaluations")
        ]
        return [name, len(own), *counts, *medians]

    def coverage(name: str, scores: list[float]) -> list[Any]:
        return [name, len(scores), np.mean(np.abs(scores) < 1.96) if scores else None]

    groups = {
        "All": rows,
        "JAX": [row for row in rows if not row["black_box"]],
        "Black box": [row for row in rows if row["black_box"]],
        "With `target_ess`": [row for row in rows if row.get("target_ess")],
        "One mode": [row for row in rows if row["modes"] == 1],
        "Several, up to 16 directions": [r for r in rows if r["modes"] > 1 and r["informed"] <= 16],
        "Several, more directions": [r for r in rows if r["modes"] > 1 and r["informed"] > 16],
    }
    intervals = []
    for route in ("importance", "bridge"):
        own = [row for row in rows if row.get("route") == route and "evidence_score" in row]
        intervals.append(coverage(f"Log evidence, {route}", [row["evidence_score"] for row in own]))
        scores = [score for row in own for score in row["weight_scores"]]
        intervals.append(coverage(f"Mode weights, {route}", scores))
    for name, has_target in (("Mean, with `draws`", False), ("Mean, with `target_ess`", True)):
        own = [row for row in rows if "mean_score" in row and bool(row["target_ess"]) == has_target]
        intervals.append(coverage(name, [row["mean_score"] for row in own]))
    header = (
        "Problems|Runs|Right|Right, warned|Wrong, warned|Missed a basin below its limit|"
        "Wrong in silence|Median limit|Median solves"
    )
    return "\n\n".join(
        [
            table(header, (outcomes(*group) for group in groups.items())),
            table("95% intervals, by route|Count|Cover", intervals),
        ]
    )


def _judge_small_budgets(rows: Rows) -> list[str]:
    """Return the worst errors, how many went unwarned, and how many named budgets were enough."""
    worst = column(rows, "worst_error")
    silent = np.sum((worst > WORST_TOLERABLE) & (column(rows, "warned") == 0))
    enough = [row["was_enough"] for row in rows if "was_enough" in row]
    return [
        spread(worst),
        f"{silent} of {len(rows)}",
        f"{sum(enough)} of {len(enough)}" if enough else cell(None),
    ]


def small_budgets(rows: Rows, _: Any) -> str:
    # A file that judges the field alone lacks the figures of these columns.
    has_worst = all("worst_error" in row for row in rows)
    more = (
        "|Worst error of all|Any over 0.5 in silence|Named budget was enough" if has_worst else ""
    )

    def judge(group: Rows) -> list[str]:
        return _judge_small_budgets(group) if has_worst else []

    def errors(names: tuple[str, int], own: Rows) -> list[Any]:
        keys = ("mean_error", "std_error", "stated_error")
        figures = [spread(column([r for r in own if r[key] is not None], key)) for key in keys]
        return [*names, *figures, f"{column(own, 'warned').sum():.0f} of {len(own)}", *judge(own)]

    def honesty(budget: int, own: Rows) -> list[Any]:
        true, stated, warned = (
            column(own, key) for key in ("mean_error", "stated_error", "warned")
        )
        covered = np.abs(column(own, "evidence_score")) < 1.96
        counts = [(true < np.maximum(3 * stated, 0.15)), (true > 0.5) & (warned == 0)]
        counts += [true < 0.15, (true < 0.15) & (warned == 1), covered]
        return [budget, len(own), *map(np.count_nonzero, counts), *judge(own)]

    header = (
        "Solves|Random problems|Within three times the stated error, or 0.15|"
        "Over 0.5 in silence|Within 0.15|Within 0.15, but warned|Evidence within 1.96 errors"
    )
    numbers = [row["seed"] for row in rows]
    return "\n\n".join(
        [
            f"These are the problems numbered {min(numbers)} to {max(numbers)}.",
            table(
                "Problem|Solves|Error of the mean|Error of the sd|Stated error|Warned" + more,
                (errors(*group) for group in grouped(rows, "problem", "budget").items()),
            ),
            table(header + more, (honesty(*group) for group in grouped(rows, "budget").items())),
        ]
    )


def aristoff_bangerth(results: dict[str, Any], save: Any) -> str:
    keys = (
        "sampler",
        "seed",
        "evaluations",
        "median_error",
        "worst_precise_error",
        "ess",
        "warned",
    )
    header = "Sampler|Seed|Evaluations|Median error|Worst precise error|Least ESS|Warned"
    return "\n\n".join(
        [
            f"Our solver matches its ten test vectors to {results['solver_error']:.0e}.",
            save("aristoff_bangerth", figures.aristoff_bangerth(results["runs"])),
            table(header, (map(r.get, keys) for r in results["runs"])),
        ]
    )

"""Write benchmarks.md and its figures from the JSON results: python -m benchmarks.report

The text of each section is in report.md, where {name} stands for what is generated.
"""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from . import figures, harness
from .efficiency import GOALS, LARGE_GOALS
from .figures import Rows, column, grouped
from .hyperparameters import PROBLEMS as HIERARCHICAL
from .predictive_problems import FAMILIES

DOCS = Path(__file__).parents[1] / "docs"
_PAPER_ACCEPTANCE = {
    ("bimodal", "prior"): "under 0.01",
    ("bimodal", "one Gaussian"): "up to 0.17",
    ("bimodal", "mixture"): "about 0.8",
    **{(problem, "pCN"): "0.2 to 0.3" for problem in ("ode", "bimodal", "heat")},
}
_SPEED = {
    "solver_share": (
        "Share of a compiled run on `heat` that its count of forward solves explains",
        "≥ 0.8",
    ),
    "overhead": (
        "400,000 frozen draws with a trivial likelihood, against drawing and mapping alone",
        "≤ 1.5",
    ),
    "overhead_of_small_batches": (
        "The same in batches of 512, as a run of under 131,072 draws has",
        "≤ 1.5",
    ),
    "large_field": ("A first run on the smooth 256² field, against as many prior fields", "≤ 2"),
    "second_process": ("A second process on `ode` with JAX's cache, against the first", "≤ 0.5"),
    "heat_solver": ("Speed of the heat solver, against Kvaerno3", "≥ 30"),
    "two_workers": ("Throughput of two workers against one, on a 20 ms model", "≥ 1.7"),
}
_KINDS = {
    "ode_like": "easy",
    "beam": "easy, never tuned on",
    "three_modes": "hard: three modes",
    "heat": "hard: a PDE, two modes",
    "counts": "hard: 500 informed directions",
    "aquifer": "hard: a 2-D PDE",
    "sounding": "field data",
}


def table(header: str, rows: Iterable[Iterable[Any]]) -> str:
    names = header.split("|")
    lines = [names, ["---"] * len(names), *([cell(value) for value in row] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or np.isnan(value):
        return "–"
    return (
        f"{value:,.0f}"
        if abs(value) >= 100 or value % 1 == 0
        else f"{value:.{3 if abs(value) >= 1 else 2}g}"
    )


def spread(values: np.ndarray) -> str:
    extremes = f" ({cell(values.min())} to {cell(values.max())})" if len(values) > 1 else ""
    return cell(np.median(values)) + extremes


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
            (GOALS | LARGE_GOALS).get(name),
            *worst,
            missed,
            np.median(column(own, "stated_limit")),
            column(own, "warned").sum(),
        ]

    header = (
        "Problem|Derivatives|Draws|Seeds|ESS per 1,000 evaluations|Goal|Mean error|Sd error|"
        "Log evidence error|Weight error|Missed a mode|Basin ruled out|Warned"
    )
    return table(
        header, (line(*group) for group in grouped(rows, "problem", "derivatives").items())
    )


def hyperparameters(rows: Rows, _: Any) -> str:
    def line(name: str, own: Rows) -> list[Any]:
        worst = (column(own, key).max() for key in ("mean_error", "std_error", "evidence_error"))
        figures = (spread(column(own, "efficiency")), HIERARCHICAL[name][1], *worst)
        return [f"`{name}`", len(own), *figures, column(own, "warned").sum()]

    header = (
        "Problem|Seeds|ESS per 1,000 evaluations|Goal|Mean error|Sd error|Log evidence error|Warned"
    )
    return table(header, (line(*group) for group in grouped(rows, "problem").items()))


def priors(rows: Rows, _: Any) -> str:
    lines = (
        [
            r["kind"],
            r["points"],
            r["seconds"],
            r["memory"],
            f"{r['error']:.2%}",
            1000 * r["draw_seconds"],
        ]
        for r in rows
    )
    return table("Prior|Points|Seconds|Peak GiB|Covariance error|ms for a field", lines)


def pools(rows: Rows, _: Any) -> str:
    lines = ([r["phase"], r["workers"], r["solves"], f"{r['busy']:.0%}"] for r in rows)
    return table("Phase|Workers|Solves|Busy", lines)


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


def small_budgets(rows: Rows, _: Any) -> str:
    def errors(names: tuple[str, int], own: Rows) -> list[Any]:
        figures = [spread(column(own, key)) for key in ("mean_error", "std_error")]
        stated = [row for row in own if row["stated_error"] is not None]
        figures.append(spread(column(stated, "stated_error")) if stated else "exact draws")
        return [*names, *figures, f"{column(own, 'warned').sum():.0f} of {len(own)}"]

    def honesty(budget: int, own: Rows) -> list[Any]:
        true, stated, warned = (
            column(own, key) for key in ("mean_error", "stated_error", "warned")
        )
        covered = np.abs(column(own, "evidence_score")) < 1.96
        counts = [(true < np.maximum(3 * stated, 0.15)), (true > 0.5) & (warned == 0)]
        counts += [true < 0.15, (true < 0.15) & (warned == 1), covered]
        return [budget, len(own), *map(np.count_nonzero, counts)]

    random = [row for row in rows if row["problem"] in FAMILIES]
    by_budget = [
        (b, [r for r in random if r["budget"] == b]) for b in sorted({r["budget"] for r in random})
    ]
    header = (
        "Solves|Random problems|Within three times the stated error, or 0.15|"
        "Over 0.5 in silence|Within 0.15|Within 0.15, but warned|Evidence within 1.96 errors"
    )
    return "\n\n".join(
        [
            table(
                "Problem|Solves|Error of the mean|Error of the sd|Stated error|Warned",
                (errors(*group) for group in grouped(rows, "problem", "budget").items()),
            ),
            table(header, (honesty(*group) for group in by_budget)),
        ]
    )


def reuse(rows: Rows, _: Any) -> str:
    def line(name: str, own: Rows) -> list[Any]:
        errors = [spread(column(own, key)) for key in ("mean_error", "std_error", "stated_error")]
        return [name, own[0]["budget"], *errors, f"{sum(r['warned'] for r in own)} of {len(own)}"]

    lines = (line(*group) for group in grouped(rows, "run").items())
    return table("Run|New evaluations|Error of the mean|Of the sd|Stated|Warned", lines)


def survey_line(rows: Rows, _: Any) -> str:
    keys = ("run", "soundings", "budget", "seconds", "coverage", "width", "stated_error", "warned")
    header = "Run|Soundings|Solves each|Seconds|Coverage|Mean width|Median stated error|Warned"
    return table(header, ([row.get(key) for key in keys] for row in rows))


def speed(rows: Rows, _: Any) -> str:
    def line(name: str, own: Rows) -> list[Any]:
        units = {
            "seconds": "{} s",
            "microseconds": "{} µs each",
            "error": "error {}",
        }
        details = [
            text.format(cell(np.median(column(own, key))))
            for key, text in units.items()
            if key in own[0]
        ]
        return [_SPEED[name][0], spread(column(own, "ratio")), _SPEED[name][1], ", ".join(details)]

    return table(
        "Ratio|Measured|Goal|Ours", (line(*group) for group in grouped(rows, "measure").items())
    )


def first_run(rows: Rows, _: Any) -> str:
    keys = ("seconds", "nuts_seconds", "ratio")
    line = [spread(column(rows, key)) if key in rows[0] else None for key in keys]
    return table("Auto, seconds|NUTS, seconds|Ratio", [line])


def device(results: dict[str, Any], _: Any) -> str:
    def line(row: dict[str, Any]) -> list[Any]:
        drawing, phases = row["phases"]["sampling"], row["phases"]
        trips = {name: own.get("round_trips", 0) for name, own in phases.items()}
        rounds = [name for name in ("tempering", "adapting") if name in phases]
        each = sum(map(trips.get, rounds)) / sum(phases[name]["blocks"] for name in rounds)
        counts = (drawing["frozen_calls"], drawing["copies"])
        optimising = trips.get("climbing", 0) + trips.get("scouting", 0)
        sizes = (f"`{row['problem']}`", row["chains"], row["efficiency"])
        return [*sizes, row["mean_error"], row["warned"], each, optimising, *counts]

    header = (
        "Problem|Chains|ESS per 1,000|Mean error|Warned|Round trips for a block of warm-up|"
        "For all optimising|Frozen calls|Copies after the freeze"
    )
    return table(header, map(line, results["runs"])) + "\n\n" + _on_a_t4(results["runs"])


def _on_a_t4(runs: Rows) -> str:
    columns = {
        "programs": "Programs",
        "kernels": "Kernels in all",
        "most_kernels": "Most in one",
        "frozen_kernels": "In a frozen call",
        "frozen_waits": "Waits in a frozen call",
        "program_mib": "Largest program, MiB",
        "held_mib": "Arrays held, MiB",
    }
    lines = [
        [f"`{row['problem']}`", *map(row["t4"].get, columns), not row["t4"]["faults"]]
        for row in runs
        if row["t4"]
    ]
    header = "|".join(["Problem", *columns.values(), "All compile and fit"])
    return table(header, lines) if lines else "The CUDA compiler was not installed."


def _rates(rows: Rows) -> list[np.ndarray]:
    ess = column(rows, "ess")
    return [1000 * ess / column(rows, "evaluations"), ess / column(rows, "seconds")]


def headline(rows: Rows) -> str:
    def line(problem: str, own: Rows) -> list[Any]:
        right = {
            sampler: np.median(_rates(runs), axis=1)
            for sampler, runs in grouped(own, "sampler").items()
            if all(r["finished"] and not r["wrong"] for r in runs)
        }
        ours, cells = right.pop("Auto", [None, None]), []
        for i in range(2):
            best = max(right, key=lambda sampler, i=i: right[sampler][i], default=None)
            name = best and best.removeprefix("BlackJAX ")
            cells += [ours[i], best and f"{cell(right[best][i])}, {name}"]
        return [f"`{problem}`", _KINDS.get(problem), *cells]

    header = "Problem|Kind|ESS per 1,000 solves|Best rival|ESS per second|Best rival"
    return table(header, (line(*group) for group in grouped(rows, "problem").items()))


def peers(rows: Rows, _: Any) -> str:
    def line(names: tuple[str, str], own: Rows) -> list[Any]:
        start, done = [f"`{names[0]}`", names[1]], [r for r in own if r["finished"]]
        if not done:
            return [*start, *[None] * 6, f"no result in {cell(own[0]['limit'])} s"]
        errors = [column(done, key).max() for key in ("mean_error", "std_error")]
        notes = [note for note in ("wrong", "warned") if any(r.get(note) for r in done)]
        sizes = (spread(column(done, key)) for key in ("seconds", "ess"))
        return [*start, *sizes, *map(spread, _rates(done)), *errors, ", ".join(notes)]

    header = "Problem|Sampler|Seconds|ESS|Per 1,000 solves|Per second|Mean error|Sd error|Note"
    every_run = (line(*group) for group in grouped(rows, "problem", "sampler").items())
    return headline(rows) + "\n\n" + table(header, every_run)


def accuracy(rows: Rows, save: Any) -> str:
    return save("accuracy", figures.accuracy(rows))


def meshes(rows: Rows, save: Any) -> str:
    def line(names: tuple[str, str, int], own: Rows) -> list[Any]:
        family, sampler, n = names
        medians = (np.median(column(own, key)) for key in ("set_up_seconds", "seconds", "memory"))
        return [
            family,
            cell(n) + ("" if family == "ode" else "²"),
            sampler,
            np.median(column(own, "acceptance")),
            spread(column(own, "efficiency")),
            column(own, "mean_error").max(),
            *medians,
        ]

    lines = (line(*group) for group in grouped(rows, "family", "sampler", "n").items())
    header = (
        "Problem|Points|Sampler|Acceptance|ESS per 1,000|Mean error|Set-up, s|In all, s|Peak GiB"
    )
    return save("meshes", figures.meshes(rows)) + "\n\n" + table(header, lines)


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


def machine(found: dict[str, Any]) -> str:
    descriptions = {}
    for name, content in found.items():
        e = content["environment"]
        versions = ", ".join(f"{package} {version}" for package, version in e["versions"].items())
        text = (
            f"Size `{content['size']}`, on {e['devices']} × {e['device']} "
            f"({e['processor']}, {e['cores']} cores), in {e['precision']}, "
            f"with Python {e['python']}, {versions}"
        )
        descriptions.setdefault(text, []).append(name)
    return "\n\n".join(
        text + (f": {', '.join(names)}." if len(descriptions) > 1 else ".")
        for text, names in descriptions.items()
    )


def write(results: Path, folder: Path) -> None:
    def save(name: str, figure: Any) -> str:
        (folder / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "figures" / f"{name}.png", dpi=80)
        plt.close(figure)
        return f"![{name.replace('_', ' ')}](figures/{name}.png)"

    found = {path.stem: json.loads(path.read_text()) for path in sorted(results.glob("*.json"))}
    sections = (efficiency, hyperparameters, priors, pools, reliability, calibration, paper)
    last = (small_budgets, reuse, survey_line, meshes, aristoff_bangerth)
    parts = {
        section.__name__: section(found[section.__name__]["results"], save)
        if section.__name__ in found
        else "Not run."
        for section in (*sections, speed, first_run, device, peers, accuracy, *last)
    }
    template = Path(__file__).with_name("report.md").read_text()
    (folder / "benchmarks.md").write_text(template.format(machine=machine(found), **parts))


if __name__ == "__main__":
    write(harness.RESULTS, DOCS)

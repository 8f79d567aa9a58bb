"""The tables of time, memory and solves."""

from typing import Any

import numpy as np

from . import figures
from .rows import Rows, cell, column, grouped, spread, table

_SPEED = {
    "solver_share": "Share of a compiled run on `heat` that its count of forward solves explains",
    "overhead": "400,000 kept draws with a trivial likelihood, against drawing and mapping alone",
    "long_run": "ESS per second on `ode_like` at 200,000 draws, against plain NUTS",
    "large_field": "A first run on the smooth 256² field, against as many prior fields",
    "second_process": "A second process on `ode` with JAX's cache, against the first",
    "heat_solver": "Speed of the heat solver, against Kvaerno3",
    "two_workers": "Throughput of two workers against one, on a 20 ms model",
}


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
        return [_SPEED[name], spread(column(own, "ratio")), ", ".join(details)]

    return table(
        "Ratio|Measured|Ours", (line(*group) for group in grouped(rows, "measure").items())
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
        "For all optimising|Drawing calls|Copies after warm-up"
    )
    return table(header, map(line, results["runs"])) + "\n\n" + _on_a_t4(results["runs"])


def _on_a_t4(runs: Rows) -> str:
    columns = {
        "programs": "Programs",
        "kernels": "Kernels in all",
        "most_kernels": "Most in one",
        "launches_per_draw": "Launches for an effective draw",
        "frozen_kernels": "Kernels in a drawing call",
        "frozen_waits": "Waits in a drawing call",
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


def meshes(rows: Rows, save: Any) -> str:
    def line(names: tuple[str, int], own: Rows) -> list[Any]:
        by_sampler = grouped(own, "sampler")
        exact, approximate = by_sampler["exact"], by_sampler["approximate"]
        rates = [_median(by_sampler[name], "efficiency") for name in ("pCN", "random walk")]
        costs = [
            _median(runs, key)
            for runs in (exact, approximate)
            for key in ("mean_error", "seconds", "memory")
        ]
        power = round(np.log(own[0]["points"]) / np.log(names[1]))
        size = cell(names[1]) + ("", "²", "³")[power - 1]
        return [names[0], size, spread(column(exact, "efficiency")), *rates, *costs]

    header = (
        "Problem|Points|ESS per 1,000 solves|pCN's|The random walk's|"
        "Exact draws: error|Seconds|GiB|From 300 solves: error|Seconds|GiB"
    )
    lines = (line(*group) for group in grouped(rows, "family", "n").items())
    return save("meshes", figures.meshes(rows)) + "\n\n" + table(header, lines)


def _median(rows: Rows, key: str) -> float:
    return float(np.median(column(rows, key)))

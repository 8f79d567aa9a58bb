"""Auto's effective draws per evaluation, and its errors, over many seeds."""

import argparse
import json
from typing import Any

import numpy as np

import gmis_jax as gm

from . import cases, harness

GOALS = {"ode": 650, "bimodal": 650, "bimodal_2": 600, "heat": 450, "heat_strong": 250}

_SEEDS = dict.fromkeys([*GOALS, "late_mode"], 20) | {
    "deblurring_hidden": 3,
    "heat_strong_hidden": 3,
    "saturating": 2,
    "saturating_hidden": 2,
}


def measures(result: gm.Result, answer: cases.Answer) -> dict[str, Any]:
    row = {
        "evaluations": result.num_evaluations,
        "efficiency": 1000 * cases.flat(result.ess()).min() / result.num_evaluations,
        "evidence_error": abs(result.log_evidence - answer.log_evidence),
        "warned": bool(result.warnings),
        **cases.errors(answer, cases.flat(result.draws, 2).reshape(-1, len(answer.mean))),
    }
    if result.branch_probabilities is not None:
        row["weight_error"] = np.abs(result.branch_probabilities - answer.mode_weights).max()
    return row


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    draws, rows = harness.by_size(arguments, 400, 40_000, 40_000), []
    names = arguments.only or harness.by_size(arguments, ["bimodal"], cases.PAPER, cases.CASES)
    if arguments.only and (earlier := arguments.out / "efficiency.json").exists():
        rows = [r for r in json.loads(earlier.read_text())["results"] if r["problem"] not in names]
    for name in names:
        case = cases.CASES[name]()
        for seed in range(harness.by_size(arguments, 1, 1, _SEEDS.get(name, 10))):
            result, _ = harness.timed_sample(case.prior, case.likelihood, draws=draws, seed=seed)
            rows.append(
                harness.log({"problem": name, "seed": seed, **measures(result, case.answer)})
            )
    return sorted(rows, key=lambda row: list(cases.CASES).index(row["problem"]))


def options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", nargs="+", choices=cases.CASES, help="run these, and keep the others' results"
    )


if __name__ == "__main__":
    harness.main("efficiency", run, options)

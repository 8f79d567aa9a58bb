"""Auto's effective draws per evaluation, and its errors, with derivatives and without."""

import argparse
import itertools
import json
from typing import Any

import numpy as np

import gmis_jax as gm

from . import cases, harness, large_cases

GOALS = {"ode": 650, "bimodal": 650, "bimodal_2": 600, "heat": 450, "heat_strong": 250}
LARGE_GOALS = {"counts": 80, "aquifer": 45, "tomography": 2, "deblurring_hidden": 500}

CASES = cases.CASES | large_cases.LARGE
# Others have 40,000.
_DRAWS = dict.fromkeys(("deblurring_hidden", "counts"), 20_000) | {
    "aquifer": 8000,
    "tomography": 8000,
}
_SEEDS = dict.fromkeys(GOALS, 5) | {"late_mode": 20, "hidden_mode": 20}
_SEEDS |= dict.fromkeys(("saturating", "saturating_hidden", "heat_strong_hidden", "tomography"), 1)


def measures(result: gm.Result, answer: cases.Answer) -> dict[str, Any]:
    row = {
        "evaluations": result.num_evaluations,
        "efficiency": 1000 * cases.flat(result.ess()).min() / result.num_evaluations,
        "evidence_error": abs(result.log_evidence - answer.log_evidence),
        "warned": bool(result.warnings),
        "stated_limit": result._smallest_basin,
        **cases.errors(answer, cases.flat(result.draws, 2).reshape(-1, len(answer.mean))),
    }
    if result.branch_probabilities is not None:
        row["weight_error"] = np.abs(result.branch_probabilities - answer.mode_weights).max()
    return row


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    rows = []
    names = arguments.only or harness.by_size(arguments, ["bimodal"], cases.PAPER, CASES)
    if arguments.only and (earlier := arguments.out / "efficiency.json").exists():
        rows = [r for r in json.loads(earlier.read_text())["results"] if r["problem"] not in names]
    for name in names:
        case, usual = CASES[name](), _DRAWS.get(name, 40_000)
        draws = harness.by_size(arguments, 400, usual, usual)
        routes = (None,) if name in large_cases.LARGE else (None, False)
        seeds = range(harness.by_size(arguments, 1, 1, _SEEDS.get(name, 3)))
        for derivatives, seed in itertools.product(routes, seeds):
            options = {"method": gm.Auto(derivatives=derivatives), "draws": draws, "seed": seed}
            result, _ = harness.timed_sample(case.prior, case.likelihood, **options)
            row = {
                "problem": name,
                "derivatives": derivatives is None,
                "draws": draws,
                "seed": seed,
            }
            rows.append(harness.log(row | measures(result, case.answer)))
    return sorted(rows, key=lambda row: list(CASES).index(row["problem"]))


def options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", nargs="+", choices=CASES, help="run these, and keep the others' results"
    )


if __name__ == "__main__":
    harness.main("efficiency", run, options)

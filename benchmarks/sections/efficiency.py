"""Auto's effective draws per evaluation, and its errors, with derivatives and without."""

import argparse
import itertools
from typing import Any

import numpy as np

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import by_name, cases

GOALS = {"ode": 650, "bimodal": 650, "bimodal_2": 600, "heat": 450, "heat_strong": 250}
GOALS |= {"deblurring_hidden": 500}
# Others have 40,000 draws and three seeds. A narrow mode is lost only now and then.
_DRAWS = {"deblurring_hidden": 20_000}
_SEEDS = {"late_mode": 10, "hidden_mode": 10, "saturating": 1}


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


def of_problem(job: tuple[str, int, int]) -> list[dict[str, Any]]:
    name, draws, seeds = job
    case, rows = by_name.case_of(name), []
    for derivatives, seed in itertools.product((None, False), range(seeds)):
        options = {"method": gm.Auto(derivatives=derivatives), "draws": draws, "seed": seed}
        result, _ = harness.timed_sample(case.prior, case.likelihood, **options)
        row = {"problem": name, "derivatives": derivatives is None, "draws": draws, "seed": seed}
        rows.append(harness.log(row | measures(result, case.answer)))
    return rows


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size != "full":
        return of_problem(("bimodal", harness.by_size(arguments, 400, 40_000, None), 1))
    jobs = [(name, _DRAWS.get(name, 40_000), _SEEDS.get(name, 3)) for name in cases.CASES]
    return [row for rows in harness.in_pool(of_problem, jobs, arguments.workers) for row in rows]


if __name__ == "__main__":
    harness.main(run)

"""Random problems at small budgets: the default method's error, beside the error that it states."""

import argparse
from typing import Any

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import cases
from benchmarks.problems.predictive_problems import FAMILIES, predictive_problem

BUDGETS, DRAWS = (300, 1000), 2000


def measure(job: tuple[int, int]) -> dict[str, Any]:
    number, budget = job
    case, options = predictive_problem(number), {"max_evaluations": budget, "seed": number}
    result, seconds = harness.timed_sample(
        case.prior, case.likelihood, method=gm.Auto(derivatives=False), draws=DRAWS, **options
    )
    row = {
        "problem": FAMILIES[number % len(FAMILIES)],
        "seed": number,
        "budget": budget,
        "solves": result.num_evaluations,
        "stated_error": result.approximation_error,
        "warned": any(own.code == "inaccurate_emulator" for own in result.warnings),
        "seconds": seconds,
    }
    if not result.draws.size:
        # Too few solves worked to learn from, so the user is left with the prior.
        return harness.log(
            row | {"warned": True} | cases.typical_errors(case.answer, case.prior.sample(DRAWS))
        )
    row["evidence_score"] = (
        result.log_evidence - case.answer.log_evidence
    ) / result.log_evidence_error
    fields = result.draws.reshape(*result.draws.shape[:2], -1)
    return harness.log(row | cases.typical_errors(case.answer, fields))


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size == "tiny":
        return [measure((arguments.first, BUDGETS[0]))]
    numbers = range(arguments.first, arguments.first + harness.by_size(arguments, 0, 5, 100))
    jobs = [(number, budget) for budget in BUDGETS for number in numbers]
    return harness.in_pool(measure, jobs, arguments.workers)


if __name__ == "__main__":
    harness.main(run)

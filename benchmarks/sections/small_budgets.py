"""Random problems at small budgets: the default method's error, beside the error that it states."""

import argparse
import re
from collections.abc import Iterable
from typing import Any

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems.by_family import FAMILIES, build_problem, list_numbers
from benchmarks.problems.judging import Problem, find_worst, judge_draws
from benchmarks.problems.predictive_problems import FAMILIES as PREDICTIVE_FAMILIES

BUDGETS = (300, 1000)
# Their own noise is about 0.025 sd.
DRAWS = 2000
# In posterior sd. A run that is further off than this must warn.
WORST_TOLERABLE = 0.5
# Those that tell a user not to trust the draws of an emulator.
_WARNING_CODES = ("inaccurate_emulator", "unfitted_peak")
_NAMED_BUDGET = re.compile(r"about (\d+(?:,\d{3})*)", re.IGNORECASE)


def measure(job: tuple[str, int, int]) -> dict[str, Any]:
    """Run and judge one job, which is a family, a problem number and a budget."""
    family, number, budget = job
    problem, options = build_problem(family, number), {"max_evaluations": budget, "seed": number}
    method = gm.Auto(derivatives=False, exact=False)
    result, seconds = harness.timed_sample(
        problem.prior, problem.likelihood, method=method, draws=DRAWS, **options
    )
    row = {"problem": family, "seed": number, "budget": budget, "seconds": seconds}
    return harness.log(row | judge_result(problem, result))


def judge_result(problem: Problem, result: gm.Result) -> dict[str, Any]:
    """Return what a result states, and its true errors.

    `mean_error` and `std_error` are those of the worst unknown or hyperparameter. `worst_error`
    also covers the forecasts, and the sd at single entries.
    """
    warnings = [warning for warning in result.warnings if warning.code in _WARNING_CODES]
    row = {
        "solves": result.num_evaluations,
        "stated_error": result.approximation_error,
        "warned": bool(warnings),
        "warnings": [warning.code for warning in result.warnings],
        "named_budget": read_named_budget(warning.remedy for warning in warnings),
    }
    if result.sample_stats["accepted"].size:
        draws = result.draws
        gap = result.log_evidence - problem.log_evidence
        row["evidence_score"] = gap / result.log_evidence_error
    else:
        # Too few solves worked to learn from, so the user is left with the prior.
        draws, row["warned"] = _sample_prior(problem.prior), True
    errors = judge_draws(problem, draws, result.hyperparameters, result.extras)
    inferred = [errors[name] for name in (*problem.unknowns, *problem.hyperparameters)]
    worst_error, worst_name = find_worst(errors)
    return row | {
        "mean_error": max(error.mean for error in inferred),
        "std_error": max(error.std for error in inferred),
        "worst_error": worst_error,
        "worst_name": worst_name,
        "errors": [[name, *of_quantity] for name, of_quantity in errors.items()],
    }


def read_named_budget(remedies: Iterable[str]) -> int | None:
    """Return the largest budget that the remedies name, or None if they name none that will do."""
    named = _NAMED_BUDGET.findall(" ".join(remedies))
    return max((int(found.replace(",", "")) for found in named), default=None)


def rerun_at_named_budgets(rows: list[dict[str, Any]], workers: int) -> None:
    """Add `rerun` and `was_enough` to each row of the smaller budget whose warning names one."""
    due = [row for row in rows if row["budget"] == BUDGETS[0] and row["named_budget"]]
    jobs = [(row["problem"], row["seed"], row["named_budget"]) for row in due]
    for row, rerun in zip(due, harness.in_pool(measure, jobs, workers), strict=True):
        row["rerun"] = rerun
        row["was_enough"] = not rerun["warned"] and rerun["worst_error"] <= WORST_TOLERABLE


def _sample_prior(prior: Any) -> Any:
    if isinstance(prior, dict):
        return {name: part.sample(DRAWS) for name, part in prior.items()}
    return prior.sample(DRAWS)


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size == "tiny":
        family = PREDICTIVE_FAMILIES[arguments.first % len(PREDICTIVE_FAMILIES)]
        return [measure((family, arguments.first, BUDGETS[0]))]
    count = harness.by_size(arguments, 0, 1, 20)
    # Family by family, so that a worker's runs share their compiled programs.
    jobs = [
        (family, number, budget)
        for budget in BUDGETS
        for family in FAMILIES
        for number in list_numbers(family, arguments.first, count)
    ]
    rows = harness.in_pool(measure, jobs, arguments.workers)
    rerun_at_named_budgets(rows, arguments.workers)
    return rows


if __name__ == "__main__":
    harness.main(run)

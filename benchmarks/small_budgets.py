"""The default method's error at each budget, beside the error that it states."""

import argparse
from typing import Any, NamedTuple

import gmis_jax as gm

from . import accuracy, harness, peers
from .predictive_problems import FAMILIES, predictive_problem

NAMED = ("aquifer", "heat", "beam", "ode_like")
# The random problems get the last two of the small budgets, and the large ones get one seed.
SMALL, LARGE = (100, 300, 1000), (3000, 10_000, 100_000)


class Job(NamedTuple):
    problem: str | int
    budget: int
    seed: int
    derivatives: bool = False


def measure(job: Job) -> dict[str, Any]:
    problem, budget, seed, derivatives = job
    is_named = isinstance(problem, str)
    case = peers.case_of(problem) if is_named else predictive_problem(problem)
    options = {"max_evaluations": budget, "seed": seed} | ({} if is_named else {"draws": 2000})
    method = gm.Auto(derivatives=derivatives)
    result, seconds = harness.timed_sample(case.prior, case.likelihood, method=method, **options)
    name = problem if is_named else FAMILIES[problem % len(FAMILIES)]
    row = {
        "problem": name + ", with its adjoint" * derivatives,
        "seed": seed,
        "budget": budget,
        "solves": result.num_evaluations,
        "stated_error": result.approximation_error,
        "warned": bool(result.warnings) if is_named else "inaccurate_emulator" in _codes(result),
        "seconds": seconds,
    }
    if not result.draws.size:
        # Too few solves worked to learn from, so the user is left with the prior.
        return harness.log(
            row | {"warned": True} | accuracy.errors(case.answer, case.prior.sample(2000))
        )
    row["evidence_score"] = (
        result.log_evidence - case.answer.log_evidence
    ) / result.log_evidence_error
    fields = result.draws.reshape(*result.draws.shape[:2], -1)
    return harness.log(row | accuracy.errors(case.answer, fields))


def _codes(result: gm.Result) -> list[str]:
    return [own.code for own in result.warnings]


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size == "tiny":
        return [measure(Job(arguments.first, 300, 0))]
    count, seeds, large = harness.by_size(arguments, None, (10, 1, ()), (150, 3, LARGE))
    jobs = [
        Job(name, budget, seed)
        for name in NAMED
        for budget in SMALL + large
        for seed in range(seeds if budget in SMALL else 1)
    ]
    jobs += [Job("aquifer", budget, seed, True) for budget in (150, 300) for seed in range(seeds)]
    numbers = range(arguments.first, arguments.first + count)
    jobs += [Job(number, budget, number) for budget in SMALL[1:] for number in numbers]
    return harness.in_pool(measure, jobs, arguments.workers)


if __name__ == "__main__":
    harness.main("small_budgets", run, harness.unseen_problem_options)

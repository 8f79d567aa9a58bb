"""The error of an emulator's draws, beside the error that it states."""

import argparse
import multiprocessing
from typing import Any

import gmis_jax as gm

from . import accuracy, harness, peers
from .predictive_problems import FAMILIES, predictive_problem

# Problems numbered below this are for tuning, and the reported ones start here.
FIRST_REPORTED = 7000
BUDGETS, NAMED = (300, 1000), ("ode_like", "beam", "heat", "aquifer")


def measure(job: tuple[str | int, int, int]) -> dict[str, Any]:
    problem, budget, seed = job
    is_named = isinstance(problem, str)
    case = peers.case_of(problem) if is_named else predictive_problem(problem)
    options = {"max_evaluations": budget, "seed": seed, "draws": 2000}
    result, seconds = harness.timed_sample(
        case.prior, case.likelihood, method=gm.Auto(exact=False), **options
    )
    row = {
        "problem": problem if is_named else FAMILIES[problem % len(FAMILIES)],
        "seed": seed,
        "budget": budget,
        "solves": result.num_evaluations,
        "stated_error": result.approximation_error,
        "warned": any(own.code == "inaccurate_emulator" for own in result.warnings),
        "evidence_score": (result.log_evidence - case.answer.log_evidence)
        / result.log_evidence_error,
        "seconds": seconds,
    }
    fields = result.draws.reshape(*result.draws.shape[:2], -1)
    return harness.log(row | accuracy.errors(case.answer, fields))


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size == "tiny":
        return [measure((arguments.first, 120, 0))]
    count, seeds = harness.by_size(arguments, None, (10, 1), (150, 3))
    numbers = range(arguments.first, arguments.first + count)
    jobs = [(name, budget, seed) for name in NAMED for budget in BUDGETS for seed in range(seeds)]
    jobs += [(number, budget, number) for budget in BUDGETS for number in numbers]
    # New workers now and then, since each keeps every program that it has compiled.
    with multiprocessing.get_context("spawn").Pool(arguments.workers, maxtasksperchild=70) as pool:
        return list(pool.imap(measure, jobs))


def options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--first", type=int, default=FIRST_REPORTED, help="0 for the tuning set")
    parser.add_argument("--workers", type=int, default=2)


if __name__ == "__main__":
    harness.main("small_budgets", run, options)

"""Auto's efficiency with an unknown noise level, length or variance, at the default draws."""

import argparse
from typing import Any

import numpy as np

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import cases
from benchmarks.problems import hierarchical_cases as problems

# Each with its goal and its seeds.
PROBLEMS = {
    "unknown_noise": (problems.unknown_noise, 100, 3),
    "unknown_length": (problems.unknown_length, 100, 3),
    "unknown_counts": (problems.unknown_counts, 5, 1),
}


def measure(name: str, seed: int, **options: Any) -> dict[str, Any]:
    case, moments = PROBLEMS[name][0]()
    result, seconds = harness.timed_sample(case.prior, case.likelihood, seed=seed, **options)
    sizes = [result.ess(), *map(result._bulk_ess, result.hyperparameters.values())]
    row = {"problem": name, "seed": seed, "seconds": seconds, "warned": bool(result.warnings)}
    row["efficiency"] = 1000 * min(np.min(own) for own in sizes) / result.num_evaluations
    if case.answer is None:
        return row
    ((own, (mean, std)),) = moments.items()
    draws = np.dstack([result.draws, result.hyperparameters[own]])
    answer = cases.Answer(np.append(case.answer.mean, mean), np.append(case.answer.std, std), 0)
    row["evidence_error"] = abs(result.log_evidence - case.answer.log_evidence)
    return row | cases.errors(answer, draws.reshape(-1, len(answer.mean)))


def _of_job(job: tuple[str, int]) -> dict[str, Any]:
    return harness.log(measure(*job))


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size == "tiny":
        return [measure("unknown_noise", 0, method=gm.PriorIS(), draws=400)]
    names = harness.by_size(arguments, (), list(PROBLEMS)[:1], PROBLEMS)
    jobs = [
        (name, seed)
        for name in reversed(names)
        for seed in range(harness.by_size(arguments, 0, 1, PROBLEMS[name][2]))
    ]
    return harness.in_pool(_of_job, jobs, arguments.workers)[::-1]


if __name__ == "__main__":
    harness.main(run)

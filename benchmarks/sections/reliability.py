"""How often a run is wrong, and whether it says so, on random problems with exact answers."""

import argparse
from typing import Any

import numpy as np

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems.random_problems import RandomProblem, random_problem
from gmis_jax._diagnostics.convergence import mean_ess

DRAWS, BUDGET, TARGET_ESS = 8000, 1_000_000, 1000
MEAN_ERROR, STD_ERROR, WEIGHT_ERROR = 0.15, 0.15, 0.05


def judged(problem: RandomProblem, result: gm.Result) -> dict[str, Any]:
    answer, row = problem.answer, {"warnings": [warning.code for warning in result.warnings]}
    if not result.draws.size:
        return row | {"is_right": False, "is_excused": False}
    draws = result.draws.reshape(-1, result.draws.shape[-1]).astype(float)
    informed, shares = problem.informed(draws), problem.responsibilities(draws)
    errors = {
        "mean_error": np.max(np.abs(informed.mean(axis=0) - answer.mean) / answer.std),
        "std_error": np.max(np.abs(informed.std(axis=0) / answer.std - 1)),
        "weight_error": np.max(np.abs(shares.mean(axis=0) - answer.mode_weights)),
    }
    is_missed = shares.mean(axis=0) < answer.mode_weights / 10
    limits = (MEAN_ERROR, STD_ERROR, WEIGHT_ERROR)
    row |= errors | {
        "is_right": not is_missed.any() and all(np.less(list(errors.values()), limits)),
        "stated_limit": result._smallest_basin,
        "route": "bridge" if result.pareto_k is None else "importance",
        "is_excused": False,
    }
    if is_missed.any():
        row["missed_weight"] = answer.mode_weights[is_missed].sum()
        row["missed_basin"] = problem.basins()[is_missed].max()
        # The modes that it did find must still be in proportion.
        rest = np.where(is_missed, 0, answer.mode_weights)
        is_fair = np.max(np.abs(shares.mean(axis=0) - rest / rest.sum())) < WEIGHT_ERROR
        return row | {"is_excused": is_fair and row["missed_basin"] < row["stated_limit"]}
    scores = (informed.mean(axis=0) - answer.mean) / answer.std
    sizes = mean_ess(informed.reshape(*result.draws.shape[:2], -1))
    # One axis alone, since the others' errors go with it.
    row["mean_score"] = scores[0] * np.sqrt(sizes[0])
    if result.log_evidence is not None:
        row["evidence_score"] = (
            result.log_evidence - answer.log_evidence
        ) / result.log_evidence_error
    return row | {"weight_scores": _weight_scores(result, shares, answer.mode_weights)}


def _weight_scores(result: gm.Result, shares: np.ndarray, weights: np.ndarray) -> list[float]:
    """Errors over their standard errors, for the listed modes that are made of whole true ones."""
    labels, scores = result.sample_stats["mode"].ravel(), []
    for number, mode in enumerate(result.modes if len(result.modes) > 1 else ()):
        held = shares[labels == number].sum(axis=0) / shares.sum(axis=0)
        if held.max() > 0.5 and np.abs(held - held.round()).max() < 0.002 and held.min() < 0.5:
            scores.append((mode.weight - held.round() @ weights) / mode.weight_error)
    return scores


def measure(
    number: int, draws: int = DRAWS, budget: int = BUDGET, target_ess: int | None = None
) -> dict[str, Any]:
    problem = random_problem(number)
    options = {"draws": draws, "max_evaluations": budget, "seed": number, "target_ess": target_ess}
    result, seconds = harness.timed_sample(problem.prior, problem.likelihood, **options)
    row = problem.traits | {"evaluations": result.num_evaluations, "seconds": seconds}
    return harness.log(row | {"target_ess": target_ess} | judged(problem, result))


def _in_turn(number: int) -> dict[str, Any]:
    """A quarter of each family and kind of model stops at a target."""
    return measure(number, target_ess=TARGET_ESS if number // 10 % 4 == 3 else None)


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    numbers = range(arguments.first, arguments.first + harness.by_size(arguments, 0, 6, 200))
    if not numbers:
        return [measure(arguments.first, 400, 4000)]
    return harness.in_pool(_in_turn, numbers, arguments.workers)


if __name__ == "__main__":
    harness.main(run)

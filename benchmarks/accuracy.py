"""The error against the solves spent, from 100 to 100,000."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

import gmis_jax as gm

from . import cases, harness, held_out, large_cases, peers, rivals
from .rival_task import Outcome, Task

BUDGETS = (100, 300, 1000, 3000, 10_000, 30_000, 100_000)
NOISE_STD = {
    "ode_like": 0.05,
    "beam": held_out.NOISE_STD,
    "aquifer": large_cases.NOISE_STD["aquifer"],
}
_CHAINS = ("BlackJAX NUTS, low rank", "BlackJAX adjusted MCLMC", "Laplace pCN")
# A chain's warm-up is made to suit this budget, so that it can be seen at the larger ones.
_WARM_UP_FOR = 20_000


def errors(answer: cases.Answer, fields: np.ndarray) -> dict[str, float]:
    """Root mean squares over the points, in posterior sd."""
    rows = fields.reshape(-1, fields.shape[-1]).astype(float)
    pairs = {"mean_error": rows.mean(0) - answer.mean, "std_error": rows.std(0) - answer.std}
    return {name: np.sqrt(np.mean((own / answer.std) ** 2)) for name, own in pairs.items()}


def _estimates(
    problem: str, case: cases.Case, sampler: str, budgets: list[int], seed: int
) -> Iterator[tuple[int, np.ndarray, bool]]:
    """Each budget, the draws that it pays for, and whether the run warned."""
    if sampler in _CHAINS:
        task = Task(case, 10**7, 1e9, seed, budgets[-1])
        task.warm_up_budget = _WARM_UP_FOR / 2
        outcome = rivals.RIVALS[sampler](task)
        fields = peers.fields_of(task, outcome)
        for budget in budgets:
            length = np.searchsorted(outcome.spent, budget, side="right")
            yield budget, fields[:, length // 10 : length], False
        return
    for budget in budgets:
        if sampler == "Auto":
            options = {"max_evaluations": budget, "draws": max(budget // 4, 20_000), "seed": seed}
            result, _ = harness.timed_sample(
                case.prior, case.likelihood, method=gm.Auto(exact=True), **options
            )
            alarms = [own for own in result.warnings if own.code != "budget_ended"]
            yield budget, cases.flat(result.draws, 2), bool(alarms)
        else:
            task = Task(case, budget, 1e9, seed, budget)
            ensemble: Outcome = rivals.es_mda(task, NOISE_STD[problem])
            yield budget, peers.fields_of(task, ensemble), False


def measure(problem: str, sampler: str, budgets: list[int], seeds: int) -> list[dict[str, Any]]:
    case = peers.case_of(problem)
    return [
        {"problem": problem, "sampler": sampler, "seed": seed, "budget": budget, "warned": warned}
        | errors(case.answer, fields)
        for seed in range(seeds)
        for budget, fields, warned in _estimates(problem, case, sampler, budgets, seed)
        if fields.size
    ]


def _patience(sampler: str) -> float | None:
    """In seconds. MCLMC's tuner can shrink its step until one path takes minutes."""
    return 240 if "MCLMC" in sampler else None


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    budgets = harness.by_size(arguments, [1000], [1000, 10_000], BUDGETS)
    problems = harness.by_size(
        arguments, {"ode_like": 1}, {"ode_like": 1}, {"ode_like": 3, "beam": 3, "aquifer": 1}
    )
    samplers = harness.by_size(
        arguments, ["Auto", "Laplace pCN"], *[["Auto", "dageo ES-MDA", *_CHAINS]] * 2
    )
    return [
        harness.log(row)
        for problem, seeds in problems.items()
        for sampler in filter(peers.is_installed, samplers)
        for row in harness.in_new_process(
            "accuracy", "measure", problem, sampler, budgets, seeds, limit=_patience(sampler)
        )
        or ()
    ]


if __name__ == "__main__":
    harness.main("accuracy", run)

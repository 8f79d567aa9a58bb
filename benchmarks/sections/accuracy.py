"""The error against the solves spent, from 50 to 100,000, for Auto and its rivals."""

import argparse
from typing import Any

import numpy as np

import gmis_jax as gm
from benchmarks import harness, rivals
from benchmarks.problems import by_name, cases
from benchmarks.rivals.least_squares import least_squares
from benchmarks.rivals.task import Task

# The small budgets get every seed, and the large ones one.
SMALL, LARGE = (50, 100, 300, 1000), (10_000, 100_000)
OURS = {"Auto": False, "Auto, derivatives": None}
CHAINS = ("BlackJAX NUTS, low rank", "Laplace pCN")
WITH_DERIVATIVES = ("Auto, derivatives", "Gauss–Newton, adjoints", *CHAINS)
_EVERY = ("Auto", *(own for own in rivals.APPROXIMATIONS if own not in WITH_DERIVATIVES))
# No rival here can weigh the two branches of `heat`.
PROBLEMS = {
    "aquifer": _EVERY + WITH_DERIVATIVES,
    "freyberg": _EVERY,
    "beam": _EVERY + WITH_DERIVATIVES,
    "basin": _EVERY + WITH_DERIVATIVES,
    "river": _EVERY,
    "heat": ("Auto",),
}
# A chain's warm-up is made to suit this many solves, so that it can be seen at the large budgets.
_WARM_UP = 10_000


def of_auto(case: cases.Case, derivatives: bool | None, budget: int, seed: int) -> dict[str, Any]:
    options = {"method": gm.Auto(derivatives=derivatives), "max_evaluations": budget, "seed": seed}
    if budget > LARGE[0]:
        # So that the run spends its budget, as the rivals do.
        options["draws"] = budget
    result, _ = harness.timed_sample(case.prior, case.likelihood, **options)
    return cases.typical_errors(case.answer, cases.flat(result.draws, 2)) | {
        "stated_error": result.approximation_error,
        "warned": any(own.code != "budget_ended" for own in result.warnings),
    }


def of_chain(case: cases.Case, sampler: str, budgets: list[int], seed: int) -> list[dict[str, Any]]:
    """One run, cut at each budget. Those that its warm-up passes have no errors."""
    task = Task(case, 10**7, np.inf, seed, budgets[-1], _WARM_UP)
    outcome = rivals.SAMPLERS[sampler](task)
    fields, rows = task.fields_of(outcome.coefficients), []
    for budget in budgets:
        length = np.searchsorted(outcome.solves, budget, "right") * fields.shape[1]
        length //= len(outcome.solves)
        rows.append(length and cases.typical_errors(case.answer, fields[:, length // 10 : length]))
    return rows


def of_approximation(
    case: cases.Case, method: str, budgets: list[int], seed: int
) -> list[dict[str, Any]]:
    problem, rows = least_squares(case.prior, case.likelihood), []
    for budget in budgets:
        latents = rivals.APPROXIMATIONS[method](problem, budget, np.random.default_rng(seed))
        is_found = latents is not None
        rows.append(cases.typical_errors(case.answer, problem.fields(latents)) if is_found else {})
    return rows


def measure(job: tuple[str, str | None, str, list[list[int]]]) -> list[dict[str, Any]]:
    """One method on one problem, with the budgets of each seed."""
    problem, path, method, plan = job
    case, rows = by_name.case_of(problem, path), []
    for seed, budgets in enumerate(plan):
        if method in OURS:
            found = [of_auto(case, OURS[method], budget, seed) for budget in budgets]
        else:
            run = of_chain if method in CHAINS else of_approximation
            found = run(case, method, budgets, seed)
        names = {"problem": problem, "sampler": method, "seed": seed}
        pairs = zip(budgets, found, strict=True)
        rows += [harness.log(names | {"budget": budget} | own) for budget, own in pairs if own]
    return rows


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size == "tiny":
        methods = ("Auto", "Iterative smoother", "Gauss–Newton, differences", "Laplace pCN")
        return [row for own in methods for row in measure(("ode_like", None, own, [[1000]]))]
    every_seed = [SMALL + LARGE, *[SMALL] * (arguments.seeds - 1)]
    problems, plan = harness.by_size(
        arguments, None, (["beam"], [[100, 1000]]), (PROBLEMS, every_seed)
    )
    jobs = [
        (name, arguments.freyberg, method, plan)
        for name in problems
        if name != "freyberg" or arguments.freyberg
        for method in filter(rivals.is_installed, PROBLEMS[name])
    ]
    return [row for rows in harness.in_pool(measure, jobs, arguments.workers) for row in rows]


if __name__ == "__main__":
    harness.main(run)

"""The seconds and solves to an ESS of 400 and of 10,000. Each run has a process to itself."""

import argparse
import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from benchmarks import harness, rivals
from benchmarks.problems import by_name, cases
from benchmarks.rivals.task import VERY_LOW, Outcome, Task
from gmis_jax._diagnostics.convergence import bulk_ess

TARGETS = (400, 10_000)
# A run is wrong if a mode's weight is off by this much, which a missed mode always is.
_MISSED = 0.08
_MOST_DRAWS = 200_000
# In seconds: how far a rival may overrun its time before it is stopped.
_GRACE = 60
_WITH_DERIVATIVES, _SMC = list(rivals.SAMPLERS)[:4], "BlackJAX tempered SMC"
# Each problem's rivals, and the seconds that their `Task` allows. Without
# derivatives, none gets anywhere among hundreds of informed directions.
PROBLEMS = {
    "beam": ([*_WITH_DERIVATIVES, _SMC], 10),
    "basin": ([*_WITH_DERIVATIVES, _SMC], 10),
    "three_modes": ([*_WITH_DERIVATIVES, _SMC], 10),
    "heat": (["Laplace pCN", _SMC, "nautilus"], 30),
    "counts": (_WITH_DERIVATIVES, 60),
    # Plain NUTS would take an hour here.
    "aquifer": (_WITH_DERIVATIVES[1:], 60),
}
# It is slow by design, and is the one to beat for solves. It gets one seed.
_NAUTILUS_SECONDS = 600


def ours(problem: str, seed: int, goal: dict[str, int]) -> dict[str, Any]:
    case = _ready(problem)
    result, seconds = harness.timed_sample(case.prior, case.likelihood, seed=seed, **goal)
    fields = cases.flat(result.draws, 2)
    return _errors(problem, case, fields, None) | {
        "ess": bulk_ess(fields).min(),
        "seconds": seconds,
        "solves": result.num_evaluations,
        "warned": bool(result.warnings),
    }


def theirs(
    problem: str, seed: int, sampler: str, seconds: float, draws: int
) -> dict[str, Any] | None:
    """A rival draws for a while. Its costs to each target follow from its start-up and its rate."""
    importlib.import_module(rivals.package_of(sampler))
    task = Task(_ready(problem), draws, seconds, seed)
    if (outcome := rivals.SAMPLERS[sampler](task)) is None:
        return None
    fields = task.fields_of(outcome.coefficients)
    if sampler == "Laplace pCN":
        # It has had no warm-up.
        fields = fields[:, fields.shape[1] // 10 :]
    ess, weights = _ess(fields, outcome, task.case.answer), outcome.weights
    row = {"ess": ess, "seconds": outcome.seconds[-1], "solves": outcome.solves[-1]}
    for target in TARGETS:
        row[f"seconds_to_{target}"] = cost_to(target / ess, outcome.seconds)
        row[f"solves_to_{target}"] = cost_to(target / ess, outcome.solves)
    return _errors(problem, task.case, fields, None if weights is None else weights.ravel()) | row


def cost_to(share: float, totals: np.ndarray) -> float:
    """The cost of this `share` of a run's draws, from the `totals` after each equal piece of it."""
    each = (totals[-1] - totals[0]) / (len(totals) - 1) if len(totals) > 1 else totals[0]
    return float(totals[0] + each * max(share * len(totals) - 1, 0))


def _ready(problem: str) -> cases.Case:
    """With JAX started, which is no sampler's cost."""
    jax.block_until_ready(jnp.zeros(1))
    return by_name.case_of(problem)


def _errors(
    problem: str, case: cases.Case, fields: np.ndarray, weights: np.ndarray | None
) -> dict[str, Any]:
    rows = fields.reshape(-1, fields.shape[-1])
    errors = cases.errors(case.answer, rows, weights)
    if problem == "heat":
        # Its modes overlap at every point, so the nearest mean is a poor label.
        errors["weight_error"] = _branch_error(case, rows, weights)
    return errors | {"wrong": errors.get("weight_error", 0) > _MISSED}


def _branch_error(case: cases.Case, fields: np.ndarray, weights: np.ndarray | None) -> float:
    odds = None if weights is None else weights.astype(float) / weights.astype(float).sum()
    some = fields[np.random.default_rng(0).choice(len(fields), 4000, p=odds)]
    values = np.array([jax.jit(jax.vmap(part))(some) for part in case.likelihood.likelihoods])
    shares = softmax(
        np.nan_to_num(values.T, nan=VERY_LOW) + np.log(case.likelihood.weights), axis=1
    )
    return np.abs(shares.mean(axis=0) - case.answer.mode_weights).max()


def _ess(fields: np.ndarray, outcome: Outcome, answer: cases.Answer) -> float:
    if outcome.weights is None:
        return bulk_ess(fields).min()
    if not outcome.is_population:
        return outcome.weights.sum() ** 2 / np.sum(outcome.weights**2)
    means = np.einsum("pn,pnx->px", outcome.weights, fields)
    return len(means) / np.mean(means.var(axis=0, ddof=1) / answer.std**2)


def _auto(problem: str, seed: int) -> dict[str, Any]:
    """A run for each target. The errors are those of the longer one."""
    row = {}
    for target in TARGETS:
        own = harness.in_new_process(ours, problem, seed, {"target_ess": target})
        row |= own | {f"{cost}_to_{target}": own[cost] for cost in ("seconds", "solves")}
    return row


def of_problem(
    problem: str, samplers: list[str], seconds: float, seeds: int
) -> list[dict[str, Any]]:
    """The samplers take turns, so that a machine whose speed drifts slows them alike."""
    rows, dropped = [], set()
    for seed in range(seeds):
        names = {"problem": problem, "seed": seed}
        rows.append(harness.log(names | {"sampler": "Auto"} | _auto(problem, seed)))
        for sampler in (own for own in samplers if rivals.is_installed(own) and own not in dropped):
            allowed = _NAUTILUS_SECONDS if sampler == "nautilus" else seconds
            job = (problem, seed, sampler, allowed, _MOST_DRAWS)
            found = harness.in_new_process(theirs, *job, limit=allowed + _GRACE)
            if found is None or sampler == "nautilus":
                dropped.add(sampler)
            unfinished = {"gave_up_after": allowed + _GRACE}
            rows.append(harness.log(names | {"sampler": sampler} | (found or unfinished)))
    return rows


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size == "tiny":
        return of_problem("bimodal", ["Laplace pCN"], 1, 1)
    problems, seeds = harness.by_size(arguments, None, (["basin"], 1), (PROBLEMS, arguments.seeds))
    return [row for name in problems for row in of_problem(name, *PROBLEMS[name], seeds)]


if __name__ == "__main__":
    harness.main(run)

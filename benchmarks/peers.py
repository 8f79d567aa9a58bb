"""Auto against other samplers. Each run has a process to itself, and compiles what it needs."""

import argparse
import importlib.util
import itertools
import json
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

import gmis_jax as gm
from gmis_jax._base.batching import in_batches
from gmis_jax._diagnostics.convergence import bulk_ess
from gmis_jax.problems._table import read_table

from . import cases, harness, held_out, large_cases, rivals
from .rival_task import VERY_LOW, Outcome, Task

# A run is wrong if a mode's weight is off by this much, which a missed mode always is.
_MISSED = 0.08
# In seconds: how far a warm-up may overrun the limit.
_GRACE = 60
_LARGE = ("counts", "aquifer", "sounding")
PROBLEMS = ("ode_like", "beam", "three_modes", "heat", *_LARGE)
SAMPLERS = ("Auto", *rivals.RIVALS)


def ode_like() -> cases.Case:
    """`ode` by its closed form, which spares NUTS the cost of differentiating through diffrax."""
    from gmis_jax.problems._ode import _integration_weights

    case, matrix = cases.stored("ode"), np.cumsum(_integration_weights(100), axis=0)
    return case._replace(
        likelihood=gm.GaussianLikelihood(
            lambda u: jnp.exp(-(matrix @ u)), case.likelihood.data, 0.05
        )
    )


def case_of(problem: str, table: str | None = None) -> cases.Case:
    if problem != "sounding":
        named = cases.CASES | large_cases.LARGE | {"ode_like": ode_like, "beam": held_out.beam}
        return named[problem]()
    own = gm.problems.sounding(read_table(table)[::3])
    return cases.Case(own.prior, own.likelihood, cases.Answer(*np.full((2, 100), np.nan), np.nan))


def is_installed(sampler: str) -> bool:
    return bool(importlib.util.find_spec(rivals.PACKAGES[sampler.split()[0]]))


def fields_of(task: Task, outcome: Outcome) -> np.ndarray:
    """(chain, draw, point)."""
    rows = outcome.coefficients.reshape(-1, task.dim)
    fields = in_batches(jax.jit(task.fields), rows, 1000)
    return fields.reshape(*outcome.coefficients.shape[:2], -1)


def measure(
    problem: str, sampler: str, draws: int, limit: float, seed: int, table: str | None = None
) -> dict[str, Any] | None:
    case = case_of(problem, table)
    importlib.import_module(rivals.PACKAGES[sampler.split()[0]])
    jax.block_until_ready(jnp.zeros(1))
    task, warned = Task(case, draws, limit, seed), False
    if sampler == "Auto":
        result, seconds = harness.timed_sample(case.prior, case.likelihood, draws=draws, seed=seed)
        fields, warned = cases.flat(result.draws, 2), bool(result.warnings)
        outcome = Outcome(fields, result.num_evaluations)
    else:
        outcome, seconds = rivals.RIVALS[sampler](task), task.elapsed
        if outcome is None:
            return None
        fields = fields_of(task, outcome)
        if sampler in ("Laplace pCN", "BlackJAX elliptical slice"):
            # They have had no warm-up.
            fields = fields[:, fields.shape[1] // 10 :]
    weights = None if outcome.weights is None else outcome.weights.ravel()
    errors = cases.errors(case.answer, fields.reshape(-1, fields.shape[-1]), weights)
    if problem == "heat":
        # Its modes overlap at every point, so the nearest mean is a poor label.
        errors["weight_error"] = _branch_error(case, fields.reshape(-1, fields.shape[-1]), weights)
    return errors | {
        "ess": _ess(fields, outcome, case.answer),
        "evaluations": outcome.evaluations,
        "seconds": seconds,
        "wrong": errors.get("weight_error", 0) > _MISSED,
        "warned": warned,
    }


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


def time_limit(problem: str, sampler: str, usual: float) -> float:
    """nautilus is slow by design, and is the one to beat on `heat`."""
    if sampler == "nautilus":
        return usual * (60 if problem == "heat" else 4)
    return usual * (6 if problem in _LARGE else 3 if problem == "heat" else 1)


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    draws, usual = harness.by_size(arguments, (400, 5), (20_000, 10), (20_000, arguments.limit))
    problems = arguments.problems or harness.by_size(arguments, ["bimodal"], ["ode_like"], PROBLEMS)
    problems = [name for name in problems if name != "sounding" or arguments.sounding]
    samplers = arguments.samplers or harness.by_size(
        arguments, ["Auto", "Laplace pCN"], SAMPLERS[:5], SAMPLERS
    )
    pairs = [
        (problem, sampler)
        for problem, sampler in itertools.product(problems, filter(is_installed, samplers))
        # Without derivatives, the others get nowhere among hundreds of informed directions.
        if problem not in _LARGE or sampler in SAMPLERS[:5]
    ]
    rows = []
    if (arguments.problems or arguments.samplers) and (
        path := arguments.out / "peers.json"
    ).exists():
        earlier = json.loads(path.read_text())["results"]
        rows = [row for row in earlier if (row["problem"], row["sampler"]) not in pairs]
    for problem, sampler in pairs:
        ours = [r["seconds"] for r in rows if (r["problem"], r["sampler"]) == (problem, "Auto")]
        limit = round(max([time_limit(problem, sampler, usual), *ours]))
        for seed in range(arguments.seeds):
            # A peer's draws are cheaper and more alike, so its time is what stops it.
            wanted = draws if sampler in ("Auto", "nautilus") else 10 * draws
            job = (problem, sampler, wanted, limit, seed, arguments.sounding)
            patience = None if sampler == "Auto" else limit + _GRACE
            found = harness.in_new_process("peers", "measure", *job, limit=patience)
            row = {"problem": problem, "sampler": sampler, "seed": seed, "limit": patience}
            rows.append(harness.log(row | {"finished": bool(found)} | (found or {})))
    order = ["bimodal", *PROBLEMS]
    return sorted(
        rows, key=lambda row: (order.index(row["problem"]), SAMPLERS.index(row["sampler"]))
    )


def options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--limit", type=float, default=10, help="a peer's least seconds, if the problem is small"
    )
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--sounding", type=os.path.abspath, help="the Coompana table, 16-A_KN2.dat")
    for name, choices in (("--problems", PROBLEMS), ("--samplers", SAMPLERS)):
        parser.add_argument(
            name, nargs="+", choices=choices, help="run these, and keep the other results"
        )


if __name__ == "__main__":
    harness.main("peers", run, options)

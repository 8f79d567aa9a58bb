"""Efficiency, time and memory as the mesh is refined. Each run has a process to itself."""

import argparse
import time
from typing import Any, NamedTuple

import numpy as np

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import cases
from benchmarks.problems.fields import observed_field
from benchmarks.rivals.random_walk import metropolis


class Family(NamedTuple):
    dimension: int
    smoothness: float | None
    sides: tuple[int, ...]
    draws: int


FAMILIES = {
    "ode": Family(1, None, (50, 800, 12_800), 20_000),
    "smooth field": Family(2, 2.5, (32, 64, 256), 20_000),
    "smooth volume": Family(3, 2.5, (16, 32, 64), 2000),
}
SAMPLERS = EXACT, APPROXIMATE, PCN, RANDOM_WALK = ("exact", "approximate", "pCN", "random walk")
APPROXIMATE_SOLVES, APPROXIMATE_DRAWS = 300, 1000
# ESS is taken at about as many places on every mesh, since a minimum falls with their count.
_PROBES = 25
# Seeds differ by more than meshes do, so exact draws get several on meshes up to this size.
_CHEAP_POINTS = 1024


def measure(name: str, n: int, sampler: str, draws: int, seed: int) -> dict[str, Any]:
    (dimension, smoothness, *_), started = FAMILIES[name], time.perf_counter()
    case = observed_field(n, smoothness, dimension)[0] if smoothness else cases.stored("ode", n)
    line = np.linspace(0, n - 1, round(_PROBES ** (1 / dimension))).round().astype(int)
    probes = np.ravel_multi_index(np.ix_(*[line] * dimension), case.prior.shape).ravel()
    row = {"family": name, "n": n, "points": n**dimension, "sampler": sampler, "seed": seed}
    row["set_up_seconds"] = time.perf_counter() - started
    if sampler in (PCN, RANDOM_WALK):
        acceptance, efficiency = metropolis(case, probes, draws, seed, sampler == PCN)
        row |= {"acceptance": acceptance, "efficiency": 1000 * efficiency}
    else:
        row |= _of_auto(case, probes, sampler == EXACT, draws, seed)
    return row | {"seconds": time.perf_counter() - started, "memory": harness.peak_memory_gib()}


def _of_auto(
    case: cases.Case, probes: np.ndarray, is_exact: bool, draws: int, seed: int
) -> dict[str, Any]:
    options = {"draws": draws, "seed": seed, "keep": lambda u: u.ravel()[probes]}
    if not is_exact:
        options |= {"method": gm.Auto(derivatives=False), "max_evaluations": APPROXIMATE_SOLVES}
    result, _ = harness.timed_sample(case.prior, case.likelihood, **options)
    errors = (result.mean().ravel() - case.answer.mean) / case.answer.std
    row = {"mean_error": np.sqrt(np.mean(errors**2)), "warned": bool(result.warnings)}
    if is_exact:
        row["acceptance"] = result.acceptance_rate
        row["efficiency"] = 1000 * result.ess().min() / result.num_evaluations
    return row


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    families = harness.by_size(
        arguments,
        {"ode": FAMILIES["ode"]._replace(sides=(50,), draws=400)},
        {"ode": FAMILIES["ode"]._replace(sides=(50, 200))},
        FAMILIES,
    )
    jobs = []
    for name, (dimension, _, sides, draws) in families.items():
        counts = dict.fromkeys(SAMPLERS, max(draws // 5, 400))
        for sampler, count in (counts | {EXACT: draws, APPROXIMATE: APPROXIMATE_DRAWS}).items():
            for n in sides:
                is_cheap = sampler == EXACT and n**dimension <= _CHEAP_POINTS
                seeds = arguments.seeds if is_cheap and arguments.size == "full" else 1
                jobs += [(name, n, sampler, count, seed) for seed in range(seeds)]
    return [harness.log(harness.in_new_process(measure, *job)) for job in jobs]


if __name__ == "__main__":
    harness.main(run)

"""What an archive of solves, or a Jacobian, saves on `aquifer` as a black box."""

import argparse
import functools
import shutil
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import gmis_jax as gm
from benchmarks import harness
from benchmarks.problems import cases, large_cases

FIRST_SOLVES, NOISE = 600, large_cases.NOISE_STD["aquifer"]
# The first run has one well's reading this far off, and takes this for the noise.
WELL, MISREAD, FIRST_NOISE = 27, 0.03, 0.007


def with_shorter_length(case: cases.Case, draws: int) -> cases.Case:
    """Its answer is from exact draws."""
    field = large_cases.FIELDS["aquifer"]
    prior = field._replace(length=field.length * 2 / 3).prior()
    result, _ = harness.timed_sample(
        prior, case.likelihood, method=gm.Auto(exact=True), draws=draws
    )
    harness.log({"reference_ess": result.ess().min(), "warnings": len(result.warnings)})
    answer = cases.Answer(result.mean().ravel(), result.std().ravel(), np.nan)
    return cases.Case(prior, case.likelihood, answer)


def measure(name: str, case: cases.Case, model: Any, budget: int, seed: int) -> dict[str, Any]:
    likelihood = gm.GaussianLikelihood(model, case.likelihood.data, NOISE)
    result, _ = harness.timed_sample(case.prior, likelihood, max_evaluations=budget, seed=seed)
    row = {"run": name, "budget": budget, "seed": seed, "warned": bool(result.warnings)}
    row["stated_error"] = result.approximation_error
    return harness.log(row | cases.typical_errors(case.answer, cases.flat(result.draws, 2)))


def of_seed(case: cases.Case, shorter: cases.Case | None, seed: int) -> list[dict[str, Any]]:
    forward = case.likelihood.forward
    box = functools.partial(gm.BlackBox, jax.jit(forward))
    jacobian = jax.jit(jax.jacrev(forward))
    rows = [measure("With its Jacobian", case, box(jacobian=jacobian), 120, seed)]
    if shorter is None:
        return rows
    rows.append(measure("With neither", case, box(), 120, seed))
    misread = case.likelihood.data + MISREAD * (np.arange(case.likelihood.data.size) == WELL)
    with tempfile.TemporaryDirectory() as folder:
        first, copy = Path(folder, "first"), Path(folder, "copy")
        likelihood = gm.GaussianLikelihood(box(archive=first), misread, FIRST_NOISE)
        harness.timed_sample(case.prior, likelihood, max_evaluations=FIRST_SOLVES, seed=seed)
        shutil.copy(first, copy)
        return [
            *rows,
            measure("Archive, datum and noise corrected", case, box(archive=first), 60, seed),
            measure("Archive, and a shorter length too", shorter, box(archive=copy), 150, seed),
        ]


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    case, draws = large_cases.aquifer(), harness.by_size(arguments, 0, 0, 4000)
    shorter = with_shorter_length(case, draws) if draws else None
    seeds = range(harness.by_size(arguments, 1, 1, 3))
    return [row for seed in seeds for row in of_seed(case, shorter, seed)]


if __name__ == "__main__":
    harness.main(run)

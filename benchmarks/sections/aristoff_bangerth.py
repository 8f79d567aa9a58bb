"""The Aristoff–Bangerth benchmark (SIAM Review 65(4), 2023): 64 coefficients of a Poisson equation.

Its data are not ours to ship. Put these in a folder, and pass it as --ab-data:
  testing/, z_hat.txt   from MCMC-Laplace in github.com/dealii/code-gallery (169 values of z_hat)
  posterior_means.csv   the paper's table of means (arXiv:2102.07263), as k,mean_theta,two_sigma
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

import gmis_jax as gm
from benchmarks import harness

CELLS, INNER, NOISE = 32, 31, 0.05
_ELEMENT = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6


class Poisson:
    """−∇·(a∇u) = 10 with bilinear elements, observed at 13 × 13 points."""

    def __init__(self) -> None:
        assembly = sparse.lil_array((INNER**2 * (INNER + 2), 64))
        for x, y in np.ndindex(CELLS, CELLS):
            corners = [(x + dx - 1, y + dy - 1) for dx, dy in np.ndindex(2, 2)]
            nodes = {
                i: cx * INNER + cy
                for i, (cx, cy) in enumerate(corners)
                if min(cx, cy) >= 0 and max(cx, cy) < INNER
            }
            for i, row in nodes.items():
                for j, column in nodes.items():
                    if row >= column:
                        assembly[column * (INNER + 2) + row - column, x // 4 + 8 * (y // 4)] += (
                            _ELEMENT[i, j]
                        )
        self._assembly = assembly.tocsc()
        places = np.arange(1, 14)[:, None] / 14 * CELLS
        self._hats = np.maximum(1 - np.abs(places - np.arange(1, CELLS)), 0)
        self._load = np.full(INNER**2, 10 / CELLS**2)

    def __call__(self, log_theta: np.ndarray) -> np.ndarray:
        bands = (self._assembly @ np.exp(log_theta)).reshape(INNER**2, -1).T
        _, solution, info = lapack.dpbsv(bands, self._load, lower=True, overwrite_ab=True)
        if info:
            return np.full(169, np.nan)
        return (self._hats @ solution.reshape(INNER, INNER) @ self._hats.T).ravel()


def solver_error(forward: Poisson, folder: Path) -> float:
    """The largest error on the benchmark's test vectors."""
    errors = [
        np.abs(
            forward(np.log(np.loadtxt(path).ravel()))
            - np.loadtxt(
                str(path.with_name(path.stem.replace("input", "output"))) + ".z.txt"
            ).ravel()
        ).max()
        for path in sorted((folder / "testing").glob("input.*.txt"))
    ]
    return max(errors)


def random_walk(
    forward: Poisson, data: np.ndarray, budgets: list[int], seed: int
) -> list[np.ndarray]:
    """The benchmark's own sampler, from θ = 1. Returns its mean of θ at each budget."""
    generator = np.random.default_rng(seed)

    def log_density(x: np.ndarray) -> float:
        return -0.5 * np.sum(((forward(x) - data) / NOISE) ** 2) - np.sum((x - 4) ** 2) / 8

    point, total, means = np.zeros(64), np.zeros(64), []
    value = log_density(point)
    for step in range(1, budgets[-1] + 1):
        offer = point + 0.0725 * generator.standard_normal(64)
        offered = log_density(offer)
        if np.log(generator.random()) < offered - value:
            point, value = offer, offered
        total += np.exp(point)
        if step in budgets:
            means.append(total / step)
    return means


def means(job: tuple[str, str, int, list[int]]) -> list[dict[str, Any]]:
    """One sampler's mean of θ at each of its budgets."""
    folder, sampler, seed, budgets = job
    forward, data = Poisson(), np.loadtxt(Path(folder, "z_hat.txt")).ravel()
    if sampler == "random walk":
        pairs = zip(budgets, random_walk(forward, data, budgets, seed), strict=True)
        return [{"budget": own, "evaluations": own, "mean": mean} for own, mean in pairs]
    prior, rows = gm.GaussianPrior.independent(np.full(64, 4.0), 2.0), []
    solver = gm.BlackBox(lambda fields: np.stack(list(map(forward, fields))), vectorized=True)
    likelihood = gm.GaussianLikelihood(solver, data, noise_std=NOISE)
    for budget in budgets:
        options = {"draws": min(40_000, budget // 4), "max_evaluations": budget, "seed": seed}
        result, _ = harness.timed_sample(prior, likelihood, **options)
        row = {"budget": budget, "evaluations": result.num_evaluations, "ess": result.ess().min()}
        mean = np.exp(result.draws.astype(float)).mean(axis=(0, 1))
        rows.append(row | {"warned": bool(result.warnings), "mean": mean})
    return rows


def run(arguments: argparse.Namespace) -> dict[str, Any] | None:
    folder = arguments.ab_data and Path(arguments.ab_data)
    if folder is None or not (folder / "z_hat.txt").exists():
        print(f"Skipped, for want of the benchmark's files.\n\n{__doc__}")
        return None
    table = np.loadtxt(folder / "posterior_means.csv", delimiter=",", skiprows=1)
    (_, published, two_sigma), mismatch = table.T, solver_error(Poisson(), folder)
    if not mismatch < 1e-8:
        raise RuntimeError(f"The solver misses the test vectors by {mismatch:.2g}.")
    budgets = harness.by_size(arguments, [600], [2000], [100_000, 200_000, 1_000_000])
    seeds = range(harness.by_size(arguments, 1, 1, 3))
    jobs = [(str(folder), "Auto", seed, budgets[-1:] if seed else budgets) for seed in seeds]
    jobs.append((str(folder), "random walk", 0, budgets))
    is_tiny, rows = arguments.size == "tiny", []
    found = map(means, jobs) if is_tiny else harness.in_pool(means, jobs, arguments.workers)
    for (_, sampler, seed, _), runs in zip(jobs, found, strict=True):
        for own in runs:
            error = np.abs(own.pop("mean") / published - 1)
            worst = error[two_sigma < 1e-3].max()
            errors = {"median_error": np.median(error), "worst_precise_error": worst}
            rows.append(harness.log({"sampler": sampler, "seed": seed} | own | errors))
    return {"solver_error": mismatch, "runs": rows}


if __name__ == "__main__":
    harness.main(run)

"""Simulated soundings of 30 layers by `sample_each`: its time, and the coverage of the truth."""

import argparse
import contextlib
import importlib.util
import io
import tempfile
import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import gmis_jax as gm
from benchmarks import harness

LAYERS, FREQUENCIES, BUDGET = 30, np.geomspace(1e3, 1e-3, 20), 1000
NOISE = np.repeat([0.1, 0.05], len(FREQUENCIES))
# Along a line: the correlation between neighbours' earths, and the budget that they share from.
CORRELATION, SMALL_BUDGET = 0.98, 200


class Soundings(NamedTuple):
    prior: gm.GaussianPrior
    forward: Any
    truths: np.ndarray
    data: np.ndarray


def simulated(count: int, correlation: float) -> Soundings:
    """Each truth is a draw of the prior."""
    uniform_earth = np.column_stack([FREQUENCIES, np.tile([100, 1, 45, 1], (len(FREQUENCIES), 1))])
    problem, generator = gm.problems.sounding(uniform_earth, LAYERS), np.random.default_rng(0)
    rows = generator.standard_normal((count, len(problem.prior.eigenvalues)))
    for row in range(1, count):
        rows[row] = correlation * rows[row - 1] + (1 - correlation**2) ** 0.5 * rows[row]
    truths, forward = np.asarray(problem.prior.field(rows)), problem.likelihood.forward
    exact = np.asarray(jax.vmap(forward)(truths))
    data = exact + NOISE * generator.standard_normal(exact.shape)
    return Soundings(problem.prior, forward, truths, data)


def scored(soundings: Soundings, low: np.ndarray, high: np.ndarray) -> dict[str, float]:
    is_covered = (low < soundings.truths) & (soundings.truths < high)
    return {"soundings": len(low), "coverage": is_covered.mean(), "width": np.mean(high - low)}


def ours(soundings: Soundings, budget: int, workers: int, shares: bool = True) -> dict[str, Any]:
    def model() -> Any:
        return soundings.forward if shares else jax.tree_util.Partial(soundings.forward)

    likelihoods = [gm.GaussianLikelihood(model(), own, NOISE) for own in soundings.data]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.SamplingWarning)
        options = {"folder": folder, "workers": workers, "max_evaluations": budget}
        started = time.perf_counter()
        survey = gm.sample_each(soundings.prior, likelihoods, **options)
        seconds, dataset = time.perf_counter() - started, survey.to_xarray()
    low, _, high = np.moveaxis(dataset["u_quantiles"].values, 1, 0)
    return scored(soundings, low, high) | {
        "budget": budget,
        "seconds": seconds,
        "warned": int((dataset["warnings"] != "").sum()),
        "stated_error": float(dataset["approximation_error"].median()),
    }


def es_mda(soundings: Soundings) -> dict[str, Any]:
    """Four assimilations of the largest ensemble that the budget allows, in one process."""
    import dageo

    started, solve, bands = time.perf_counter(), jax.jit(jax.vmap(soundings.forward)), []
    for seed, data in enumerate(soundings.data):
        start = np.asarray(soundings.prior.sample(BUDGET // 4, seed), float)
        given = (start, lambda rows: np.asarray(solve(rows), float), data, NOISE)
        with contextlib.redirect_stdout(io.StringIO()):
            ensemble = dageo.esmda(*given, return_post_data=False, random=seed)
        bands.append(np.quantile(ensemble, [0.05, 0.95], axis=0))
    timed = {"budget": BUDGET, "seconds": time.perf_counter() - started}
    return scored(soundings, *np.moveaxis(bands, 1, 0)) | timed


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    line = simulated(harness.by_size(arguments, 2, 3, 20), CORRELATION)
    rows = [harness.log({"run": "A line, sharing solves"} | ours(line, SMALL_BUDGET, 1))]
    if arguments.size == "tiny":
        return rows
    alone = ours(line, SMALL_BUDGET, 1, shares=False)
    rows.append(harness.log({"run": "A line, each alone"} | alone))
    unrelated = simulated(harness.by_size(arguments, 0, 4, 80), 0)
    rows.append(harness.log({"run": "Unrelated, two workers"} | ours(unrelated, BUDGET, 2)))
    if importlib.util.find_spec("dageo"):
        rows.append(harness.log({"run": "Unrelated, ES-MDA"} | es_mda(unrelated)))
    return rows


if __name__ == "__main__":
    harness.main(run)

"""How busy a large pool of workers is kept, by a model that sleeps for times that vary tenfold."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import gmis_jax as gm
from benchmarks import harness

POINTS = np.linspace(0, 1, 50)


def response(u: np.ndarray) -> np.ndarray:
    return np.exp(-np.cumsum(u) / len(u))[4::5]


def measure(workers: int, shortest: float, **options: Any) -> list[dict[str, Any]]:
    """A first run with no sleep compiles everything, and the second is timed."""
    prior = gm.GaussianPrior.from_kernel(gm.kernels.Exponential(2.0), POINTS)
    data, generator = response(np.sin(3 * POINTS)), np.random.default_rng(0)
    for unit in (0, shortest):
        spans: list[tuple[float, float]] = []

        def model(u: np.ndarray, unit: float = unit, spans: Any = spans) -> np.ndarray:
            started = time.perf_counter()
            time.sleep(unit * generator.uniform(1, 10))
            spans.append((started, time.perf_counter()))
            return response(u)

        with ThreadPoolExecutor(workers) as pool:
            likelihood = gm.GaussianLikelihood(gm.BlackBox(model, executor=pool), data, 0.05)
            result, _ = harness.timed_sample(prior, likelihood, **options)
    solves = result.history["evaluations"]
    after = solves[-1] - solves[result.history["phase"] != "sampling"][-1]
    phases = np.split(np.array(sorted(spans)), [len(spans) - after])
    return [
        {
            "phase": phase,
            "workers": workers,
            "solves": len(own),
            "busy": np.ptp(own, axis=1).sum() / workers / np.ptp(own),
        }
        for phase, own in zip(("warm-up", "after it"), phases, strict=True)
    ]


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size == "tiny":
        return measure(2, 1e-5, draws=40, method=gm.PriorIS())
    return list(map(harness.log, measure(64, harness.by_size(arguments, 0, 0.02, 0.1), draws=4000)))


if __name__ == "__main__":
    harness.main(run)

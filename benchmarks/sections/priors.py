"""The time, memory and error of setting up large priors, each in a new process."""

import argparse
import functools
import time
from typing import Any

import jax
import numpy as np
from scipy import sparse, stats

import gmis_jax as gm
from benchmarks import harness

KINDS = ("precision, 2-D", "precision, 3-D", "points, 2-D", "points, 3-D", "unknown length")


def mesh_precision(side: int, dimension: int, length: float = 0.2) -> Any:
    """Of a Matérn field, (κ² − Δ) u = white noise, on a lattice of the unit cube."""
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)) * side**2
    operator = functools.reduce(sparse.kronsum, [line] * dimension)
    operator = operator + sparse.eye_array(side**dimension) / length**2
    return sparse.csr_array(operator @ operator) * length ** (4 - dimension) / side**dimension / 15


def built(kind: str, size: int) -> gm.GaussianPrior:
    if kind == "unknown length":
        axis = np.linspace(0, 1, round(size**0.5))
        kernel = gm.kernels.Matern(1.5, stats.lognorm(0.5, scale=0.15), stats.lognorm(0.5))
        return gm.GaussianPrior.on_grid(kernel, (axis, axis))
    dimension = int(kind[-3])
    if kind.startswith("precision"):
        return gm.GaussianPrior.from_precision(
            mesh_precision(round(size ** (1 / dimension)), dimension)
        )
    points = np.random.default_rng(0).random((size, dimension))
    return gm.GaussianPrior.from_kernel(gm.kernels.Matern(1.5, 0.2), points)


def measure(kind: str, size: int) -> dict[str, Any]:
    started = time.perf_counter()
    prior = built(kind, size)
    row = {"kind": kind, "points": prior.mean.size, "seconds": time.perf_counter() - started}
    row |= {"memory": harness.peak_memory_gib(), "error": prior._error}
    field_map, rows = jax.device_put((prior._latent[0], np.ones((32, len(prior.eigenvalues)))))
    apply = functools.partial(jax.jit(type(field_map).__call__), field_map, rows)
    return row | {"draw_seconds": min(harness.seconds_of(apply) for _ in range(3)) / len(rows)}


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    if arguments.size == "tiny":
        return [measure(KINDS[0], 100)]
    size = harness.by_size(arguments, None, 6000, 100_000)
    jobs = [(kind, size) for kind in KINDS[:-1]] + [(KINDS[-1], 128**2)]
    return [harness.log(harness.in_new_process(measure, *job)) for job in jobs]


if __name__ == "__main__":
    harness.main(run)

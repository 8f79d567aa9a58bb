"""Efficiency, time and memory as the mesh is refined. Each run has a process to itself."""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gmis_jax as gm

from . import cases, harness

# ESS is taken at the same number of places on every mesh, since a minimum falls with their count.
PROBES = 25
SMOOTHNESS = {"smooth field": 2.5, "rough field": 1.5}


def observed_field(n: int, smoothness: float = 1.5) -> tuple[cases.Case, np.ndarray]:
    """A Matérn field on n × n points, with a dozen of them observed. Also returns which."""
    axis, noise = np.linspace(0, 1, n), 0.1
    prior = gm.GaussianPrior.on_grid(gm.kernels.Matern(smoothness, 0.3), (axis, axis))
    places = np.random.default_rng(0).random((12, 2))
    sensors = np.round(places * (n - 1)).astype(int) @ [n, 1]
    data = np.sin(5 * places[:, 0]) + np.cos(4 * places[:, 1])
    distances = np.linalg.norm(prior.points[:, None] - prior.points[sensors], axis=-1)
    scaled = np.sqrt(2 * smoothness) / 0.3 * distances
    cross = (1 + scaled + {1.5: 0, 2.5: scaled**2 / 3}[smoothness]) * np.exp(-scaled)
    gain = cross @ np.linalg.inv(cross[sensors] + noise**2 * np.eye(12))
    log_evidence = cases.linear_answer(cross[sensors], np.eye(12), data, noise).log_evidence
    answer = cases.Answer(gain @ data, np.sqrt(1 - np.sum(gain * cross, axis=1)), log_evidence)
    return cases.Case(
        prior, gm.GaussianLikelihood(lambda u: u.ravel()[sensors], data, noise), answer
    ), sensors


def random_walk(
    case: cases.Case, probes: np.ndarray, draws: int, seed: int, step: float = 0.1
) -> tuple[float, float]:
    """Metropolis with steps drawn from the prior, of one size on every mesh, from prior draws.

    Returns the acceptance and ESS per step of its second half. The chain is too slow for the usual
    estimate, so the ESS is the most that its lag-1 autocorrelation ρ allows, (1 − ρ) / (1 + ρ).
    """
    dimension = len(case.prior.eigenvalues)

    def move(linear_map: Any, state: Any, key: jax.Array) -> Any:
        noise_key, accept_key = jax.random.split(key)
        point = state[0] + step * jax.random.normal(noise_key, state[0].shape)
        fields = linear_map(point)
        value = jax.vmap(case.likelihood)(fields.reshape(-1, *case.prior.shape)) - 0.5 * jnp.sum(
            point**2, axis=1
        )
        accepted = jnp.log(jax.random.uniform(accept_key, value.shape)) < value - state[1]
        offer = (point, value, fields[:, probes])
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, offer, state)
        return state, (accepted, state[2])

    @jax.jit
    def walk(linear_map: Any) -> Any:
        start = (
            jax.random.normal(jax.random.key(2 * seed + 1), (4, dimension)),
            jnp.full(4, -jnp.inf),
            jnp.zeros((4, len(probes))),
        )
        keys = jax.random.split(jax.random.key(2 * seed), draws // 4)
        return jax.lax.scan(lambda state, key: move(linear_map, state, key), start, keys)[1]

    accepted, kept = (part[len(part) // 2 :] for part in jax.device_get(walk(case.prior._map)))
    jumps = np.mean(np.diff(kept, axis=0) ** 2, axis=(0, 1))
    correlation = 1 - np.min(jumps / case.answer.std[probes] ** 2) / 2
    return float(accepted.mean()), (1 - correlation) / (1 + correlation)


def measure(family: str, n: int, sampler: str, draws: int, seed: int) -> dict[str, Any]:
    started = time.perf_counter()
    if family in SMOOTHNESS:
        case, _ = observed_field(n, SMOOTHNESS[family])
        line = np.linspace(0, n - 1, 5).round().astype(int)
        probes = (n * line[:, None] + line).ravel()
    else:
        case, probes = cases.stored("ode", n), np.linspace(0, n - 1, PROBES).round().astype(int)
    row = {
        "family": family,
        "n": n,
        "sampler": sampler,
        "seed": seed,
        "set_up_seconds": time.perf_counter() - started,
    }
    if sampler == "random walk":
        acceptance, efficiency = random_walk(case, probes, draws, seed)
    else:
        method = gm.Auto() if sampler == "Auto" else gm.MixtureIS(adapt_draws=5 * draws)
        result, _ = harness.timed_sample(
            case.prior,
            case.likelihood,
            method=method,
            draws=draws,
            seed=seed,
            keep=lambda u: u.ravel()[probes],
        )
        acceptance, efficiency = result.acceptance_rate, result.ess().min() / result.num_evaluations
        row["mean_error"] = np.max(
            np.abs(result.mean().ravel() - case.answer.mean) / case.answer.std
        )
        row["std_error"] = np.max(np.abs(result.std().ravel() / case.answer.std - 1))
    seconds = time.perf_counter() - started
    return row | {
        "acceptance": acceptance,
        "efficiency": 1000 * efficiency,
        "seconds": seconds,
        "memory": harness.peak_memory_gib(),
    }


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    draws = harness.by_size(arguments, 400, 20_000, 20_000)
    lines = harness.by_size(arguments, [50], [50, 800], [50, 200, 800, 3200, 12_800])
    grids = harness.by_size(arguments, [], [32], [32, 64, 128, 256])
    # Seeds differ by more than meshes do, so the cheap runs get many.
    many, few = harness.by_size(arguments, (1, 1), (1, 1), (9, 3))
    plan = [("ode", n, "Auto", draws, many if n <= 800 else few) for n in lines]
    plan += [
        ("ode", n, "MixtureIS", draws, many)
        for n in harness.by_size(arguments, [50], [], lines[:3])
    ]
    plan += [("ode", n, "random walk", draws // (1 if n <= 3200 else 10), 1) for n in lines]
    plan += [("smooth field", n, "Auto", draws, many if n <= 64 else few) for n in grids]
    plan += [
        ("rough field", n, "Auto", draws // 2, many if n <= 64 else few)
        for n in grids
        if arguments.size == "full"
    ]
    plan += [("smooth field", n, "random walk", draws // 5, 1) for n in grids]
    return [
        harness.log(harness.in_new_process("meshes", "measure", *job, seed))
        for *job, count in plan
        for seed in range(count)
    ]


if __name__ == "__main__":
    harness.main("meshes", run)

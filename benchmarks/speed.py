"""Where the time goes, as ratios measured in one run."""

import argparse
import functools
import time
from collections.abc import Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import gmis_jax as gm
from gmis_jax.problems import _heat

from . import cases, harness, peers


def stock_history(flux: jax.Array, leak: float) -> jax.Array:
    """The same 21 nodes, by diffrax's best stock solver for them."""
    below, on, above = _heat.mass(21)
    inverse = np.linalg.inv(np.diag(below[1:], -1) + np.diag(on) + np.diag(above[:-1], 1))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: inverse @ _heat.heating(t, y, args)),
        diffrax.Kvaerno3(),
        *(0.0, _heat.DURATION, 0.01, jnp.zeros(21), (flux, leak)),
        saveat=diffrax.SaveAt(ts=np.linspace(0.04, 2, 50), fn=lambda t, y, _: y[18]),
        stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-4),
        max_steps=1000,
        throw=False,
    )
    return solution.ys


def heat_solver(rows: int, _: int) -> dict[str, float]:
    """Each batch repeats one flux, so that no slow lane holds the stock solver back."""
    problem = gm.problems.heat()
    fluxes = problem.truth + 0.3 * problem.prior.sample(3)
    stock, ours = (
        jax.jit(jax.vmap(functools.partial(solve, leak=1.0)))
        for solve in (stock_history, _heat.sensor_history)
    )
    batches = [jnp.tile(flux, (rows, 1)) for flux in fluxes]
    slow, fast = (
        np.median([harness.best_time(functools.partial(solve, batch), 1) for batch in batches])
        for solve in (stock, ours)
    )
    errors = [
        np.abs(
            jax.jit(_heat.sensor_history)(jnp.array(known["flux"]), leak) - np.array(known[name])
        ).max()
        for known in cases.REFERENCE["heat_forward"]
        for name, leak in (("insulated", 0.0), ("robin", 1.0))
        if known[name]
    ]
    return {"ratio": slow / fast, "microseconds": 1e6 * fast / rows, "error": max(errors)}


def solver_share(draws: int, seed: int) -> dict[str, float]:
    problem = gm.problems.heat()
    harness.timed_sample(problem.prior, problem.likelihood, draws=512, seed=seed)
    result, seconds = harness.timed_sample(
        problem.prior, problem.likelihood, draws=draws, seed=seed
    )
    solve = jax.jit(
        jax.vmap(lambda q: [part.forward(q) for part in problem.likelihood.likelihoods])
    )
    fluxes = jnp.resize(result.draws, (512, 100))
    solving = harness.best_time(lambda: solve(fluxes), 9) * result.num_evaluations / 512
    return {"ratio": solving / seconds, "seconds": seconds}


def overhead(draws: int, seed: int) -> dict[str, float]:
    """The extra time of a longer run, so that warm-up cancels, against the bare draws."""
    prior = gm.problems.ode().prior

    def seconds(count: int) -> float:
        return min(
            harness.timed_sample(prior, lambda u: -0.5 * u[0] ** 2, draws=count, seed=seed)[1]
            for _ in range(3)
        )

    bare = jax.jit(lambda key: prior.field(jax.random.normal(key, (draws, 100))))
    ours, floor = (
        seconds(draws + 512) - seconds(512),
        harness.best_time(lambda: bare(jax.random.key(0))),
    )
    return {"ratio": ours / floor, "microseconds": 1e6 * ours / draws}


def two_workers(calls: int, _: int) -> dict[str, float]:
    """With start-up included, on a model that computes for 20 ms."""

    def busy(u: np.ndarray) -> float:
        until = time.process_time() + 0.02
        while time.process_time() < until:
            pass
        return -u @ u

    prior, options = (
        gm.GaussianPrior.independent(np.zeros(3), 1),
        {"method": gm.PriorIS(), "draws": calls, "batch_size": min(calls, 128)},
    )
    harness.timed_sample(prior, gm.BlackBox(np.sum), **options)
    one, two = (
        harness.timed_sample(prior, gm.BlackBox(busy, workers=n), **options)[1] for n in (1, 2)
    )
    return {"ratio": one / two, "seconds": two}


def against_nuts(problem: str, draws: int, seed: int) -> Iterator[dict[str, Any]]:
    for sampler in ("Auto", "BlackJAX NUTS"):
        yield harness.in_new_process("peers", "measure", problem, sampler, draws, 1e9, seed)


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    divisor, rows = harness.by_size(arguments, 64, 4, 1), []
    repeated = [(solver_share, 40_000), (overhead, 400_000)]
    for seed in range(harness.by_size(arguments, 1, 1, 2)):
        for measure, size in repeated + ([] if seed else [(heat_solver, 256), (two_workers, 512)]):
            rows.append(
                harness.log(
                    {"measure": measure.__name__, "seed": seed, **measure(size // divisor, seed)}
                )
            )
        if peers.is_installed("BlackJAX NUTS"):
            ours, nuts = against_nuts("ode_like", 200_000 // divisor, seed)
            ratio = ours["ess"] / ours["seconds"] / (nuts["ess"] / nuts["seconds"])
            rows.append(
                harness.log(
                    {
                        "measure": "ess_rate",
                        "seed": seed,
                        "ratio": ratio,
                        "seconds": ours["seconds"],
                        "compile_seconds": ours["compile_seconds"],
                    }
                )
            )
            ours, nuts = against_nuts("ode", 20_000 // divisor, seed)
            ratio = ours["seconds"] / nuts["seconds"]
            rows.append(
                harness.log(
                    {
                        "measure": "first_run",
                        "seed": seed,
                        "ratio": ratio,
                        "seconds": ours["seconds"],
                        "compile_seconds": ours["compile_seconds"],
                    }
                )
            )
    return rows


if __name__ == "__main__":
    harness.main("speed", run)

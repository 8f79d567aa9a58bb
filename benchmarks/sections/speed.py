"""Where the time goes, as ratios measured in one run."""

import argparse
import functools
import tempfile
import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import gmis_jax as gm
from benchmarks import harness, rivals
from benchmarks.problems import cases
from benchmarks.problems.fields import observed_field
from benchmarks.sections import peers
from gmis_jax._priors.unknowns import Unknowns
from gmis_jax.problems import _heat

_NUTS = "BlackJAX NUTS"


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


def second_timing(function: Callable[[], Any]) -> float:
    """The first call compiles."""
    return [harness.seconds_of(function) for _ in range(2)][-1]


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
        np.median([second_timing(functools.partial(solve, batch)) for batch in batches])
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


def least_seconds(draws: int, *functions: Callable[[], Any]) -> np.ndarray:
    """The best of four timings of each, taken in turn so that a busy machine slows them alike. A
    run of so few `draws` that it only tries the script has one."""
    return np.min(
        [
            [harness.seconds_of(function) for function in functions]
            for _ in range(4 if draws > 2048 else 1)
        ],
        axis=0,
    )


def solver_share(draws: int, seed: int) -> dict[str, float]:
    problem = gm.problems.heat()

    def sample() -> gm.Result:
        return harness.timed_sample(problem.prior, problem.likelihood, draws=draws, seed=seed)[0]

    result = sample()
    solve = jax.jit(
        jax.vmap(lambda q: [part.forward(q) for part in problem.likelihood.likelihoods])
    )
    batches = list(jnp.resize(result.draws, (result.num_evaluations // 512, 512, 100)))
    seconds, solving = least_seconds(draws, sample, lambda: [solve(batch) for batch in batches])
    return {"ratio": solving / seconds, "seconds": seconds}


def overhead(draws: int, seed: int) -> dict[str, float]:
    """The extra time of a longer run with the same warm-up, against the bare draws."""
    prior = gm.problems.ode().prior

    def sample(count: int, batch_size: int | None) -> gm.Result:
        options = {"draws": count, "seed": seed, "batch_size": batch_size}
        return harness.timed_sample(prior, lambda u: -0.5 * u[0] ** 2, **options)[0]

    # The default batch depends on the draws, and the short run must use the long one's.
    batch_size = 2 ** int(np.log2(sample(draws, None).history["evaluations"][0]))
    bare = jax.jit(lambda key: prior.field(jax.random.normal(key, (draws, 100))))
    long, short, floor = least_seconds(
        draws,
        lambda: sample(draws + batch_size, batch_size),
        lambda: sample(batch_size, batch_size),
        lambda: bare(jax.random.key(0)),
    )
    return {"ratio": (long - short) / floor, "microseconds": 1e6 * (long - short) / draws}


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


def large_field(n: int, seed: int) -> dict[str, float]:
    """A whole first run on n × n points, against drawing and mapping a field for each solve."""
    case, sensors = observed_field(n, 2.5)
    options = {
        "draws": 20_000 if n > 32 else 400,
        "seed": seed,
        "keep": lambda u: u.ravel()[sensors],
    }
    result, seconds = harness.timed_sample(case.prior, case.likelihood, **options)
    unknowns, batch = Unknowns(case.prior), int(result.history["evaluations"][0])

    @jax.jit
    def bare(field_map: Any, key: jax.Array) -> jax.Array:
        return field_map(jax.random.normal(key, (batch, unknowns.dimension)))

    # A tenth of the batches is enough to time them.
    keys = jax.random.split(jax.random.key(0), result.num_evaluations // batch // 10 + 1)
    bare(unknowns.field_map, keys[0]).block_until_ready()
    each = np.mean(
        [harness.seconds_of(functools.partial(bare, unknowns.field_map, k)) for k in keys]
    )
    return {"ratio": seconds / (each * result.num_evaluations / batch), "seconds": seconds}


def cached_run(folder: str, draws: int, seed: int, _turn: int) -> float:
    """The turn parts the two jobs, since the harness does not repeat one."""
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    problem = gm.problems.ode()
    return harness.timed_sample(problem.prior, problem.likelihood, draws=draws, seed=seed)[1]


def second_process(draws: int, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        first, second = (harness.in_new_process(cached_run, folder, draws, seed, n) for n in (1, 2))
    return {"ratio": second / first, "seconds": second}


def long_run(draws: int, seed: int) -> dict[str, float]:
    """ESS per second on `ode_like` against plain NUTS, each in a new process."""
    ours = harness.in_new_process(peers.ours, "ode_like", seed, {"draws": draws})
    nuts = harness.in_new_process(peers.theirs, "ode_like", seed, _NUTS, 600, draws)
    ratio = ours["ess"] / ours["seconds"] / (nuts["ess"] / nuts["seconds"])
    return {"ratio": ratio, "seconds": ours["seconds"]}


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    divisor = harness.by_size(arguments, 64, 4, 1)
    sizes = {solver_share: 40_000, overhead: 400_000}
    sizes |= {heat_solver: 256, two_workers: 512, large_field: 256}
    if arguments.size != "tiny":
        sizes[second_process] = 20_000
        sizes |= {long_run: 200_000} if rivals.is_installed(_NUTS) else {}
    return [
        harness.log({"measure": measure.__name__, **measure(size // divisor, 0)})
        for measure, size in sizes.items()
    ]


if __name__ == "__main__":
    harness.main(run)

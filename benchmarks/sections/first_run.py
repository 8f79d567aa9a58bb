"""The README's example in a new process, against BlackJAX NUTS with its warm-up."""

import argparse
import importlib.util
import time
from typing import Any

import jax
import jax.numpy as jnp

import gmis_jax as gm
from benchmarks import harness

DRAWS, NUTS_WARM_UP = 20_000, 1000


def example() -> tuple[gm.GaussianPrior, gm.GaussianLikelihood]:
    def forward(u: jax.Array) -> jax.Array:
        return jnp.exp(-jnp.cumsum(u) / len(u))[19::20]

    prior = gm.GaussianPrior.from_kernel(gm.kernels.Exponential(2.0), jnp.linspace(0, 1, 100))
    return prior, gm.GaussianLikelihood(forward, [0.95, 0.81, 0.74, 0.60, 0.58], noise_std=0.05)


def ours(seed: int) -> float:
    return harness.timed_sample(*example(), draws=DRAWS, seed=seed)[1]


def nuts(seed: int) -> float:
    import blackjax

    (prior, likelihood), started = example(), time.perf_counter()

    def log_density(coefficients: jax.Array) -> jax.Array:
        return likelihood(prior.field(coefficients)) - coefficients @ coefficients / 2

    keys = jax.random.split(jax.random.key(seed), DRAWS + 1)
    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, settings), _ = adaptation.run(keys[0], jnp.zeros(100), NUTS_WARM_UP)

    def step(state: Any, key: jax.Array) -> Any:
        state, _ = blackjax.nuts(log_density, **settings).step(key, state)
        return state, state.position

    prior.field(jax.lax.scan(step, state, keys[1:])[1]).block_until_ready()
    return time.perf_counter() - started


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    rows = []
    for seed in range(harness.by_size(arguments, 1, 1, 3)):
        row = {"seconds": harness.in_new_process(ours, seed)}
        if importlib.util.find_spec("blackjax"):
            row["nuts_seconds"] = harness.in_new_process(nuts, seed)
            row["ratio"] = row["seconds"] / row["nuts_seconds"]
        rows.append(harness.log(row))
    return rows


if __name__ == "__main__":
    harness.main(run)

"""The other samplers that use derivatives."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from benchmarks.rivals.task import GRADIENT, Outcome, Task

_LANES, _PCN_CHAINS = 32, 8


def _adaptation_steps(task: Task, gradients_each: int) -> int:
    """1,000, or as few as 150 if those would pass its budget, or else half of the time."""
    gradient, start = jax.jit(jax.grad(task.log_density)), jnp.zeros(task.dim)
    affordable = task.warm_up_budget / GRADIENT
    if np.isinf(affordable):
        # The sampler has no need of this measurement, so its clock is set back.
        before = time.perf_counter()
        gradient(start).block_until_ready()
        started = time.perf_counter()
        jax.block_until_ready([gradient(start) for _ in range(20)])
        affordable = 20 * task.seconds / 2 / (time.perf_counter() - started)
        task.pause(time.perf_counter() - before)
    return int(min(np.clip(affordable / gradients_each, 150, 1000), task.draws))


def nuts(task: Task, is_low_rank: bool = False) -> Outcome:
    """With window adaptation of a diagonal metric. A low-rank one is put beneath it by whitening
    with the Laplace fit, which in float32 did far better than BlackJAX's own adaptation."""
    import blackjax

    unwhitened, spent = _laplace(task) if is_low_rank else (lambda x: x, 0)

    def log_density(whitened: jax.Array) -> jax.Array:
        return task.log_density(unwhitened(whitened))

    adaptation, steps = (
        blackjax.window_adaptation(blackjax.nuts, log_density),
        _adaptation_steps(task, 128),
    )
    (state, parameters), info = adaptation.run(task.key, jnp.zeros(task.dim), steps)
    sampler = blackjax.nuts(log_density, **parameters)

    def step(key: jax.Array, state: Any) -> Any:
        state, info = sampler.step(key, state)
        return state, unwhitened(state.position), GRADIENT * info.num_integration_steps

    return task.chain(step, state, spent + GRADIENT * int(info.info.num_integration_steps.sum()))


def adjusted_mclmc(task: Task) -> Outcome:
    """Whitened by the Laplace fit, without which its tuning alone takes about 100,000 solves. That
    sets the step, for an acceptance of 0.9, and a diagonal metric.

    The tuner leaves paths of a fixed few steps. Ours have the mean length 2√dim, the best of four
    that were tried on `ode_like`, where it crosses the directions that the data leave alone.
    """
    import blackjax
    from blackjax.mcmc import adjusted_mclmc_dynamic as dynamic

    def leaps(key: jax.Array, mean: jax.Array) -> jax.Array:
        return jnp.ceil(jax.random.uniform(key) * (2 * mean - 1)).astype(int)

    kernel, (tune_key, key) = dynamic.build_kernel(leaps), jax.random.split(task.key)
    unwhitened, fitting = _laplace(task)

    def log_density(whitened: jax.Array) -> jax.Array:
        return task.log_density(unwhitened(whitened))

    state = dynamic.init(jax.random.normal(key, (task.dim,)), log_density, key)
    # Each leap takes two gradients.
    steps, each = _adaptation_steps(task, 100), 2 * GRADIENT
    state, tuned, spent = blackjax.adjusted_mclmc_find_L_and_step_size(
        *(kernel, log_density, steps, state, tune_key, 0.9),
        frac_tune1=0.3,
        frac_tune2=0.5,
        target_num_integration_steps=8.0,
    )
    mean = jnp.clip(2 * task.dim**0.5 / tuned.step_size, 1, 512)

    def step(key: jax.Array, state: Any) -> Any:
        settings = (tuned.step_size, jnp.inf, tuned.inverse_mass_matrix, (mean,))
        state, info = kernel(key, state, log_density, *settings)
        return state, unwhitened(state.position), each * info.num_integration_steps

    return task.chain(step, state, fitting + each * int(spent))


def _laplace(task: Task) -> tuple[Callable[[jax.Array], jax.Array], int]:
    """The map from standard normals to the Laplace fit, and the solves that it took.

    By L-BFGS, and a randomised eigensolver of two passes whose rank doubles until it is enough.
    """
    descent = jax.jit(jax.value_and_grad(lambda x: -task.log_density(x)))
    found = minimize(
        lambda x: [np.asarray(part, float) for part in descent(x)],
        np.zeros(task.dim),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 500},
    )
    gradients = jax.jit(jax.vmap(jax.grad(task.log_likelihood)))

    def times_hessian(rows: np.ndarray) -> np.ndarray:
        units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        points = np.vstack([found.x + 0.01 * units, found.x - 0.01 * units])
        batches = np.resize(points, (-(-len(points) // _LANES), _LANES, task.dim))
        slopes = np.concatenate(list(map(gradients, batches)), dtype=float)
        return (slopes[len(rows) : len(points)] - slopes[: len(rows)]) / 0.02

    generator, images = np.random.default_rng(task.seed), np.zeros((0, task.dim))
    solves = GRADIENT * found.nfev
    while True:
        more = min(max(len(images), 16), task.dim - len(images))
        images = np.vstack([images, times_hessian(generator.normal(size=(more, task.dim)))])
        basis = np.linalg.qr(images.T)[0].T
        reduced = times_hessian(basis) @ basis.T
        values, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
        # With exact products, each would cost a tangent solve and an adjoint one.
        solves += GRADIENT * (more + len(basis))
        if np.sum(values > 0.05) < 0.8 * len(basis) or len(basis) == task.dim:
            break
    is_kept = values > 0.01
    fit = (found.x, (vectors.T @ basis)[is_kept], (1 + values[is_kept]) ** -0.5)
    centre, directions, stds = map(jnp.asarray, fit)
    return lambda z: centre + z + (z @ directions.T * (stds - 1)) @ directions, solves


def laplace_pcn(task: Task) -> Outcome:
    """As in hIPPYlib, in eight chains. The first 200 steps tune β for an acceptance of 0.3."""
    unwhitened, solves = _laplace(task)

    def weighed(whitened: jax.Array) -> tuple[jax.Array, ...]:
        x = unwhitened(whitened)
        return whitened, x, jax.vmap(task.log_density)(x) + 0.5 * jnp.sum(whitened**2, axis=1)

    def step(key: jax.Array, state: Any) -> Any:
        (chains, beta, number), (noise_key, accept_key) = state, jax.random.split(key)
        noise = jax.random.normal(noise_key, chains[0].shape)
        offer = weighed(jnp.sqrt(1 - beta**2) * chains[0] + beta * noise)
        is_taken = jnp.log(jax.random.uniform(accept_key, (_PCN_CHAINS,))) < offer[2] - chains[2]
        chains = jax.tree.map(lambda new, old: jnp.where(is_taken, new.T, old.T).T, offer, chains)
        beta = jnp.minimum(beta * jnp.exp(0.2 * (number < 200) * (is_taken.mean() - 0.3)), 1)
        return (chains, beta, number + 1), chains[1], _PCN_CHAINS

    start = jax.random.normal(task.key, (_PCN_CHAINS, task.dim))
    chains = (start, start, jnp.full(_PCN_CHAINS, -jnp.inf))
    return task.chain(step, (chains, jnp.float32(0.9), jnp.int32(0)), solves)

"""The other samplers that use no derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from benchmarks.rivals.task import Outcome, Task


def tempered_smc(task: Task) -> Outcome:
    """1,000 particles at a target ESS of a half, with 10 steps at each temperature. They are pCN
    steps about the particles' own Gaussian, with β tuned from one temperature to the next for an
    acceptance of 0.3. It is repeated, to measure its own variance."""
    import blackjax
    from blackjax.mcmc import random_walk
    from blackjax.smc.resampling import systematic

    count, moves, dim = min(1000, task.draws), 10, task.dim

    @jax.jit
    def stage(key: jax.Array, state: Any, beta: jax.Array) -> Any:
        mean = state.weights @ state.particles
        variances, axes = jnp.linalg.eigh(jnp.cov(state.particles.T, aweights=state.weights))
        # What sampling noise alone could give is left to the prior.
        noise = (dim * jnp.sum(state.weights**2) * 2) ** 0.5
        is_noise = (variances > jnp.maximum(1 - noise, 0) ** 2) & (variances < (1 + noise) ** 2)
        stds = jnp.sqrt(jnp.where(is_noise, 1, jnp.maximum(variances, 1e-8)))

        def move(key: jax.Array, walker: Any, log_density: Any) -> Any:
            noise_key, accept_key = jax.random.split(key)
            old = (walker.position - mean) @ axes / stds
            new = jnp.sqrt(1 - beta**2) * old + beta * jax.random.normal(noise_key, old.shape)
            offer = random_walk.init(mean + axes @ (stds * new), log_density)
            gain = offer.logdensity - walker.logdensity + (new @ new - old @ old) / 2
            is_taken = jnp.log(jax.random.uniform(accept_key)) < gain
            return jax.tree.map(functools.partial(jnp.where, is_taken), offer, walker), is_taken

        parts = (move, random_walk.init, {}, systematic, 0.5)
        smc = blackjax.adaptive_tempered_smc(
            lambda x: -0.5 * x @ x, task.log_likelihood, *parts, num_mcmc_steps=moves
        )
        state, info = smc.step(key, state)
        return state, jnp.minimum(beta * jnp.exp(2 * (info.update_info.mean() - 0.3)), 1)

    populations, weights, solves, seconds, stages, key = [], [], [], [], 0, task.key
    while task.has_time(seconds):
        key, start_key = jax.random.split(key)
        state = blackjax.smc.tempered.init(jax.random.normal(start_key, (count, dim)))
        beta = jnp.float32(0.8)
        while state.tempering_param < 1:
            stages += 1
            state, beta = stage(jax.random.fold_in(start_key, stages), state, beta)
        populations.append(np.asarray(state.particles))
        weights.append(np.asarray(state.weights))
        solves.append(stages * count * moves)
        seconds.append(task.elapsed)
    return Outcome(*map(np.array, (populations, solves, seconds, weights)), is_population=True)


def nautilus(task: Task) -> Outcome | None:
    """At its defaults, which aim at an ESS of 10,000. None if it is still exploring."""
    from nautilus import Sampler

    batched = jax.jit(jax.vmap(task.log_likelihood))
    sampler = Sampler(
        ndtri,
        lambda x: np.asarray(batched(x), float),
        n_dim=task.dim,
        vectorized=True,
        seed=task.seed,
    )
    sampler.run(timeout=task.seconds - task.elapsed)
    if not sampler.explored:
        return None
    points, log_weights, _ = sampler.posterior()
    costs = (np.array([sampler.n_like]), np.array([task.elapsed]))
    return Outcome(points[None], *costs, np.exp(log_weights)[None])

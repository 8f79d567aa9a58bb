"""Other samplers, each a function of a `Task`. Those here use no derivatives."""

import contextlib
import functools
import io
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from . import gradient_rivals
from .rival_task import Outcome, Task


def elliptical_slice(task: Task) -> Outcome:
    import blackjax

    zeros = jnp.zeros(task.dim)
    sampler = blackjax.elliptical_slice(task.log_likelihood, mean=zeros, cov=zeros + 1)

    def step(key: jax.Array, state: Any) -> Any:
        state, info = sampler.step(key, state)
        return state, state.position, info.subiter

    return task.chain(step, sampler.init(zeros))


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

    populations, weights, stages, key = [], [], 0, task.key
    while len(populations) < 3 or (len(populations) * count < task.draws and task.has_time()):
        key, start_key = jax.random.split(key)
        state = blackjax.smc.tempered.init(jax.random.normal(start_key, (count, dim)))
        beta = jnp.float32(0.8)
        while state.tempering_param < 1:
            stages += 1
            state, beta = stage(jax.random.fold_in(start_key, stages), state, beta)
        populations.append(np.asarray(state.particles))
        weights.append(np.asarray(state.weights))
    return Outcome(np.array(populations), stages * count * moves, np.array(weights), True)


def es_mda(task: Task, noise: Any) -> Outcome:
    """Four assimilations, with the largest ensemble that the budget allows. It is no sampler: its
    ensemble has the posterior's law only if the model is linear."""
    import dageo

    likelihood, generator = task.case.likelihood, np.random.default_rng(task.seed)
    start = generator.standard_normal((int(task.budget) // 4, task.dim))
    forward = jax.jit(
        lambda rows: jax.lax.map(lambda x: likelihood.forward(task.field(x)), rows, batch_size=25)
    )
    with contextlib.redirect_stdout(io.StringIO()):
        given = (start, lambda rows: np.asarray(forward(rows), float), likelihood.data, noise)
        ensemble = dageo.esmda(*given, return_post_data=False, random=generator)
    return Outcome(ensemble[None], 4 * len(start))


def cuqipy_pcn(task: Task) -> Outcome:
    """With its own tuning of the step, for 2,000 steps."""
    import cuqi

    np.random.seed(task.seed)
    dim, draws = task.dim, task.draws
    compiled = jax.jit(task.log_likelihood)
    likelihood = cuqi.likelihood.UserDefinedLikelihood(
        dim, lambda x: float(compiled(np.asarray(x)))
    )
    prior = cuqi.distribution.Gaussian(np.zeros(dim), 1.0, name="x")
    sampler = cuqi.sampler.PCN(
        cuqi.distribution.Posterior(likelihood, prior), scale=0.2, initial_point=np.zeros(dim)
    )
    warm_up, drawn = min(2000, draws), 0
    sampler.warmup(warm_up)
    while drawn < draws and (not drawn or task.has_time()):
        sampler.sample(250)
        drawn += 250
    return Outcome(sampler.get_samples().samples.T[None, warm_up:], warm_up + drawn)


def nautilus(task: Task) -> Outcome | None:
    """At its defaults, until its ESS is half of `draws`. None if it is still exploring."""
    from nautilus import Sampler

    batched = jax.jit(jax.vmap(task.log_likelihood))
    sampler = Sampler(
        ndtri,
        lambda x: np.asarray(batched(x), float),
        n_dim=task.dim,
        vectorized=True,
        seed=task.seed,
    )
    sampler.run(n_eff=task.draws // 2, timeout=task.seconds - task.elapsed)
    if not sampler.explored:
        return None
    points, log_weights, _ = sampler.posterior()
    return Outcome(points[None], sampler.n_like, np.exp(log_weights)[None])


RIVALS = {
    "BlackJAX NUTS": gradient_rivals.nuts,
    "BlackJAX NUTS, low rank": functools.partial(gradient_rivals.nuts, is_low_rank=True),
    "BlackJAX adjusted MCLMC": gradient_rivals.adjusted_mclmc,
    "Laplace pCN": gradient_rivals.laplace_pcn,
    "BlackJAX elliptical slice": elliptical_slice,
    "BlackJAX tempered SMC": tempered_smc,
    "CUQIpy pCN": cuqipy_pcn,
    "nautilus": nautilus,
}
PACKAGES = {
    "Auto": "gmis_jax",
    "BlackJAX": "blackjax",
    "Laplace": "scipy",
    "CUQIpy": "cuqi",
    "nautilus": "nautilus",
    "dageo": "dageo",
}

"""Other samplers, each given the same whitened problem and compiled likelihood.

Each takes the log-likelihood of the coefficients, their number, the draws wanted and a time limit.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

# A failed solve is passed as this log-likelihood, since the peers do not expect NaN.
VERY_LOW = -1e8
_CHUNK = 250


class Outcome(NamedTuple):
    """`coefficients` is (chain, draw, dim). They are independent populations if `is_population`."""

    coefficients: np.ndarray
    evaluations: int
    weights: np.ndarray | None = None
    is_population: bool = False


def _chain(
    step: Callable[..., Any],
    state: Any,
    cost: Callable[[Any], Any],
    key: jax.Array,
    draws: int,
    deadline: float,
) -> tuple[np.ndarray, int]:
    @jax.jit
    def advance(state: Any, number: int) -> Any:
        def one(state: Any, key: jax.Array) -> Any:
            state, info = step(key, state)
            return state, (state.position, cost(info))

        return jax.lax.scan(one, state, jax.random.split(jax.random.fold_in(key, number), _CHUNK))

    positions, evaluations = [], 0
    while len(positions) * _CHUNK < draws and (not positions or time.perf_counter() < deadline):
        state, (chunk, costs) = advance(state, len(positions))
        positions.append(np.asarray(chunk))
        evaluations += int(np.asarray(costs).sum())
    return np.concatenate(positions)[None], evaluations


def nuts(
    log_likelihood: Callable[..., Any], dim: int, draws: int, deadline: float, seed: int
) -> Outcome:
    """With window adaptation for 1,000 steps. A gradient counts as one evaluation."""
    import blackjax

    def log_density(x: jax.Array) -> jax.Array:
        return log_likelihood(x) - 0.5 * x @ x

    warm_key, key = jax.random.split(jax.random.key(seed))
    adaptation = blackjax.window_adaptation(blackjax.nuts, log_density)
    (state, parameters), info = adaptation.run(warm_key, jnp.zeros(dim), min(1000, draws))
    step = blackjax.nuts(log_density, **parameters).step
    positions, spent = _chain(step, state, lambda i: i.num_integration_steps, key, draws, deadline)
    return Outcome(positions, spent + int(info.info.num_integration_steps.sum()))


def elliptical_slice(
    log_likelihood: Callable[..., Any], dim: int, draws: int, deadline: float, seed: int
) -> Outcome:
    """The first tenth of the chain is dropped."""
    import blackjax

    sampler = blackjax.elliptical_slice(log_likelihood, mean=jnp.zeros(dim), cov=jnp.ones(dim))
    start = sampler.init(jnp.zeros(dim))
    positions, spent = _chain(
        sampler.step, start, lambda i: i.subiter, jax.random.key(seed), draws, deadline
    )
    return Outcome(positions[:, positions.shape[1] // 10 :], spent)


def tempered_smc(
    log_likelihood: Callable[..., Any], dim: int, draws: int, deadline: float, seed: int
) -> Outcome:
    """1,000 particles at a target ESS of a half, with 20 random-walk steps per temperature, whose
    covariance is 2.38²/dim times the particles'. It is repeated, to measure its own variance."""
    import blackjax
    from blackjax.mcmc import random_walk
    from blackjax.smc.resampling import systematic

    count, moves = min(1000, draws), 20

    @jax.jit
    def stage(key: jax.Array, state: Any) -> Any:
        root = jnp.linalg.cholesky(
            jnp.cov(state.particles.T, aweights=state.weights) + 1e-6 * jnp.eye(dim)
        )

        def move(key: jax.Array, walker: Any, log_density: Any) -> Any:
            return random_walk.build_additive_step()(
                key, walker, log_density, random_walk.normal(2.38 / dim**0.5 * root)
            )

        smc = blackjax.adaptive_tempered_smc(
            lambda x: -0.5 * x @ x,
            log_likelihood,
            move,
            random_walk.init,
            {},
            systematic,
            0.5,
            num_mcmc_steps=moves,
        )
        return smc.step(key, state)[0]

    populations, weights, stages, key = [], [], 0, jax.random.key(seed)
    while len(populations) < 3 or (
        len(populations) * count < draws and time.perf_counter() < deadline
    ):
        key, start_key = jax.random.split(key)
        state = blackjax.smc.tempered.init(jax.random.normal(start_key, (count, dim)))
        while state.tempering_param < 1:
            stages += 1
            state = stage(jax.random.fold_in(start_key, stages), state)
        populations.append(np.asarray(state.particles))
        weights.append(np.asarray(state.weights))
    return Outcome(np.array(populations), stages * count * moves, np.array(weights), True)


def cuqipy_pcn(
    log_likelihood: Callable[..., Any], dim: int, draws: int, deadline: float, seed: int
) -> Outcome:
    """With its own tuning of the step, for 2,000 steps."""
    import cuqi

    np.random.seed(seed)
    compiled = jax.jit(log_likelihood)
    likelihood = cuqi.likelihood.UserDefinedLikelihood(
        dim, lambda x: float(compiled(np.asarray(x)))
    )
    prior = cuqi.distribution.Gaussian(np.zeros(dim), 1.0, name="x")
    sampler = cuqi.sampler.PCN(
        cuqi.distribution.Posterior(likelihood, prior), scale=0.2, initial_point=np.zeros(dim)
    )
    warm_up, drawn = min(2000, draws), 0
    sampler.warmup(warm_up)
    while drawn < draws and (not drawn or time.perf_counter() < deadline):
        sampler.sample(_CHUNK)
        drawn += _CHUNK
    return Outcome(sampler.get_samples().samples.T[None, warm_up:], warm_up + drawn)


def nautilus(
    log_likelihood: Callable[..., Any], dim: int, draws: int, deadline: float, seed: int
) -> Outcome | None:
    """At its defaults, until its ESS is half of `draws`. None if it is still exploring."""
    from nautilus import Sampler

    batched = jax.jit(jax.vmap(log_likelihood))
    sampler = Sampler(
        ndtri, lambda x: np.asarray(batched(x), float), n_dim=dim, vectorized=True, seed=seed
    )
    sampler.run(n_eff=draws // 2, timeout=deadline - time.perf_counter())
    if not sampler.explored:
        return None
    points, log_weights, _ = sampler.posterior()
    return Outcome(points[None], sampler.n_like, np.exp(log_weights)[None])


RIVALS = {
    "BlackJAX NUTS": nuts,
    "BlackJAX elliptical slice": elliptical_slice,
    "BlackJAX tempered SMC": tempered_smc,
    "CUQIpy pCN": cuqipy_pcn,
    "nautilus": nautilus,
}
PACKAGES = {"BlackJAX": "blackjax", "CUQIpy": "cuqi", "nautilus": "nautilus"}

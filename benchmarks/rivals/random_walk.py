"""The two classical samplers of a function, with one step size on every mesh."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import cases
from gmis_jax._base.random import key_words, normals_and_uniforms, seed_words

STEP, CHAINS = 0.1, 4


def metropolis(
    case: cases.Case, probes: np.ndarray, draws: int, seed: int, is_pcn: bool
) -> tuple[float, float]:
    """pCN, or a random walk whose steps are drawn from the prior. The chains start at prior draws.

    Returns the acceptance and ESS per step of its second half. The chain is too slow for the usual
    estimate, so the ESS is the most that its lag-1 autocorrelation ρ allows, (1 − ρ) / (1 + ρ).
    """
    shape, key = (CHAINS, len(case.prior.eigenvalues)), key_words(seed_words(seed))

    def move(linear_map: Any, state: Any, number: jax.Array) -> Any:
        noise, (uniform,) = normals_and_uniforms(key, number, *shape, 1)
        point = (1 - is_pcn * STEP**2) ** 0.5 * state[0] + STEP * noise
        fields = linear_map(point)
        value = jax.vmap(case.likelihood)(fields.reshape(-1, *case.prior.shape))
        value -= 0 if is_pcn else 0.5 * jnp.sum(point**2, axis=1)
        accepted = jnp.log(uniform) < value - state[1]
        offer = (point, value, fields[:, probes])
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, offer, state)
        return state, (accepted, state[2])

    @jax.jit
    def walk(linear_map: Any) -> Any:
        first, _ = normals_and_uniforms(key, 0, *shape, 0)
        start = (first, jnp.full(CHAINS, -jnp.inf), jnp.zeros((CHAINS, len(probes))))
        numbers = jnp.arange(1, 1 + draws // CHAINS)
        return jax.lax.scan(lambda state, own: move(linear_map, state, own), start, numbers)[1]

    accepted, kept = (part[len(part) // 2 :] for part in jax.device_get(walk(case.prior._map)))
    jumps = np.mean(np.diff(kept, axis=0) ** 2, axis=(0, 1))
    correlation = 1 - np.min(jumps / case.answer.std[probes] ** 2) / 2
    return float(accepted.mean()), (1 - correlation) / (1 + correlation)

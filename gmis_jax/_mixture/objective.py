"""Direct maximisation of Σ_n log Σ_j w_j dμ_j/dμ0 (ξ_n), the objective of Feng and Li (2018)."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from .clusters import Clusters, Sample, diagonal_log_density, guarded_variances, mean_log_density

_STEPS = 60


@jax.jit
def maximise_objective(sample: Sample, start: Clusters) -> Clusters:
    """Improve diagonal clusters with Adam. Steps are in units of each cluster's own spread.

    Adam is the optimiser of Kingma and Ba (2015).
    """

    def clusters_of(changes: tuple[jax.Array, ...]) -> Clusters:
        log_weights, shifts, log_stretches = changes
        return Clusters(
            jax.nn.log_softmax(start.log_weights + log_weights),
            start.means + shifts * jnp.sqrt(start.spreads),
            start.spreads * jnp.exp(log_stretches),
            start.sizes,
        )

    def loss(changes: tuple[jax.Array, ...]) -> jax.Array:
        clusters = clusters_of(changes)
        densities = jax.vmap(diagonal_log_density, (None, 0, 0))(
            sample.points, clusters.means, clusters.spreads
        )
        return -mean_log_density(sample, clusters.log_weights[:, None] + densities)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, _STEPS))

    def step(_: jax.Array, state: Any) -> Any:
        changes, memory = state
        updates, memory = optimiser.update(jax.grad(loss)(changes), memory)
        return optax.apply_updates(changes, updates), memory

    none = tuple(jnp.zeros_like(part) for part in start[:3])
    best = clusters_of(jax.lax.fori_loop(0, _STEPS, step, (none, optimiser.init(none)))[0])
    # The objective is unbounded at a repeated point, so small clusters need the guard again.
    return best._replace(spreads=guarded_variances(best.spreads, start.sizes[:, None]))

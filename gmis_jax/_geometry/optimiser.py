"""L-BFGS on many starts at once, with one gradient for each to an iteration."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._base.arrays import Array
from .._mixture.density import Mixture, stretched
from .force import Force

_MEMORY = 12
# From afar, a whole step that lands in another basin would still gain. So a step stops short while
# it promises this much log density.
_FAR, _DAMPING = 100.0, 0.7


class Climb(NamedTuple):
    """Each lane is at `best` and tries `best + step` next, in the metric's whitened coordinates.

    `heights` are log posterior densities.
    """

    best: Float[Array, "lane coefficient"]
    heights: Float[Array, " lane"]
    step: Float[Array, "lane coefficient"]
    memory: Any


def _lbfgs() -> Any:
    # Imported late, since it is slow to load.
    import optax

    return optax.scale_by_lbfgs(_MEMORY)


@jax.jit
def started(points: jax.Array, metric: Mixture) -> Climb:
    best = _scaled(metric._replace(stds=1 / metric.stds), points)
    heights = jnp.full(len(best), -jnp.inf, best.dtype)
    return Climb(best, heights, jnp.zeros_like(best), jax.vmap(_lbfgs().init)(best))


@jax.jit
def restarted(climb: Climb, is_new: jax.Array, points: jax.Array, metric: Mixture) -> Climb:
    def lane(is_new: jax.Array, new: Climb, old: Climb) -> Climb:
        return jax.tree.map(functools.partial(jnp.where, is_new), new, old)

    return jax.vmap(lane)(is_new, started(points, metric), climb)


def climbed(climb: Climb, force: Force, metric: Mixture, iterations: int) -> Climb:
    for _ in range(iterations):
        trial = position(climb.best + climb.step, metric)
        climb = _advanced(climb, metric, trial, *force(trial))
    return climb


def _scaled(metric: Mixture, rows: jax.Array) -> jax.Array:
    head = metric.means.shape[1]
    return rows.at[:, :head].set(stretched(metric, jnp.zeros(len(rows), int), rows[:, :head]))


@jax.jit
def position(whitened: jax.Array, metric: Mixture) -> jax.Array:
    return _scaled(metric, whitened)


@jax.jit
def _advanced(
    climb: Climb, metric: Mixture, trial: jax.Array, values: jax.Array, gradients: jax.Array
) -> Climb:
    def advance(old: Climb, height: jax.Array, slope: jax.Array) -> Climb:
        point, optimiser = old.best + old.step, _lbfgs()
        step, memory = optimiser.update(-slope, old.memory, point)
        # Negative curvature can turn the step downhill. Then the memory starts afresh.
        afresh = (slope / jnp.maximum(jnp.linalg.norm(slope), 1), optimiser.init(point))
        step, memory = jax.tree.map(
            functools.partial(jnp.where, jnp.sum(step * slope) < 0), (-step, memory), afresh
        )
        step *= jnp.where(jnp.sum(step * slope) > _FAR, _DAMPING, 1)
        ahead, back = Climb(point, height, step, memory), old._replace(step=old.step / 4)
        return jax.tree.map(functools.partial(jnp.where, height > old.heights), ahead, back)

    heights = values - 0.5 * jnp.sum(trial**2, axis=1)
    return jax.vmap(advance)(climb, heights, _scaled(metric, gradients - trial))

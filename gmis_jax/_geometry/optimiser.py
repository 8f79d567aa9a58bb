"""L-BFGS on many starts at once, with one gradient for each to an iteration."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from .._base.arrays import Array
from .._mixture.density import Mixture, stretched
from .force import Force

_MEMORY = 12
# From afar, a whole step that lands in another basin would still gain. So a step stops short while
# it promises this much log density.
_FAR, _DAMPING = 100.0, 0.7
# Against the whole step: how far a sidestep goes along it, and across. On a quadratic it gains.
_ALONG, _ACROSS = 0.4, 0.6


class Climb(NamedTuple):
    """Each lane is at `best` and tries `best + step` next, in the metric's whitened coordinates.

    `heights` are log posterior densities. The `whole` step is the one first tried from `best`,
    where the gradient is `slope`. It would gain its `promise` if that slope held. `failures`
    counts the steps from there that have met a bound.
    """

    best: Float[Array, "lane coefficient"]
    heights: Float[Array, " lane"]
    step: Float[Array, "lane coefficient"]
    whole: Float[Array, "lane coefficient"]
    slope: Float[Array, "lane coefficient"]
    promise: Float[Array, " lane"]
    failures: Int[Array, " lane"]
    memory: Any


def _lbfgs() -> Any:
    # Imported late, since it is slow to load.
    import optax

    return optax.scale_by_lbfgs(_MEMORY)


@jax.jit
def started(points: jax.Array, metric: Mixture) -> Climb:
    best = _scaled(metric._replace(stds=1 / metric.stds), points)
    level, still = jnp.zeros(len(best), best.dtype), jnp.zeros_like(best)
    memory = jax.vmap(_lbfgs().init)(best)
    return Climb(best, level - jnp.inf, still, still, still, level, level.astype(int), memory)


@jax.jit
def restarted(climb: Climb, is_new: jax.Array, points: jax.Array, metric: Mixture) -> Climb:
    return jax.vmap(_either)(is_new, started(points, metric), climb)


def climbed(climb: Climb, force: Force, metric: Mixture, iterations: int) -> Climb:
    for _ in range(iterations):
        trial = position(climb.best + climb.step, metric)
        climb = _advanced(climb, metric, trial, *force(trial))
    return climb


def _either(is_first: jax.Array, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, is_first), first, second)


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
        step, memory = _either(jnp.sum(step * slope) < 0, (-step, memory), afresh)
        step *= jnp.where(jnp.sum(step * slope) > _FAR, _DAMPING, 1)
        promise = jnp.sum(step * slope)
        ahead = Climb(point, height, step, step, slope, promise, 0 * old.failures, memory)
        # A smooth function falls little further than the slopes at a step's two ends allow.
        allowed = jnp.abs(jnp.sum(old.step * slope)) + jnp.abs(jnp.sum(old.step * old.slope))
        shorter = old._replace(step=old.step / 4)
        back = _either(old.heights - height < 2 * allowed, shorter, _around_a_bound(old))
        return _either(height > old.heights, ahead, back)

    heights = values - 0.5 * jnp.sum(trial**2, axis=1)
    return jax.vmap(advance)(climb, heights, _scaled(metric, gradients - trial))


def _around_a_bound(lane: Climb) -> Climb:
    """Shorter steps only creep up to a bound, and would end there, far below the peak. So one
    that meets a bound is followed by a sidestep each way, of which one leads clear of it."""
    level, turn = jnp.divmod(lane.failures, 3)
    scale = 0.25**level
    # Any direction without slope will do, and this one needs no random key.
    across = jnp.sin(1e4 * lane.best) * lane.whole
    across -= lane.whole * jnp.sum(across * lane.slope) / lane.promise
    across = jnp.nan_to_num(across * jnp.linalg.norm(lane.whole) / jnp.linalg.norm(across))
    aside = _ALONG * scale * lane.whole + (3 - 2 * turn) * _ACROSS * scale**0.5 * across
    step = jnp.where(turn > 0, aside, scale / 4 * lane.whole)
    return lane._replace(step=step, failures=lane.failures + 1)

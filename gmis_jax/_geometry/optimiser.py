"""L-BFGS (Liu and Nocedal, 1989) on many starts at once, with one gradient each per iteration."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Array
from .._base.compiling import jit_brief, jit_quickly
from .._mixture.density import Mixture, stretched
from .gradients import Gradient

_MEMORY = 12
# From afar, a whole step that lands in another basin would still gain. So a step stops short while
# it promises this much log density.
_FAR = 100.0
# The share of such a step that is taken.
_DAMPING = 0.7
# How far a sidestep goes along the whole step, as a share of it.
_ALONG = 0.4
# How far it goes across. On a quadratic, such a sidestep gains.
_ACROSS = 0.6


class Iterate(NamedTuple):
    """Each start is at `best` and tries `best + step` next, in the metric's whitened coordinates.

    `heights` are log posterior densities. The `whole` step is the one first tried from `best`,
    where the gradient is `slope`. It would gain its `promise` if that slope held. `failures`
    counts the steps from there that have met a bound. The `memory` is two dozen times as large as
    a point, so it is updated in place, and an iterate that has been advanced is used up.
    """

    best: Float[Array, "start coefficient"]
    heights: Float[Array, " start"]
    step: Float[Array, "start coefficient"]
    whole: Float[Array, "start coefficient"]
    slope: Float[Array, "start coefficient"]
    promise: Float[Array, " start"]
    failures: Int[Array, " start"]
    memory: Any


def _lbfgs() -> Any:
    """Return Optax's L-BFGS, which uses the two-loop recursion.

    The compact form would launch far fewer kernels, but in float32 it stalls at sharp peaks.
    """
    # Imported late, since it is slow to load.
    import optax

    return optax.scale_by_lbfgs(_MEMORY)


@jit_brief
def started(points: jax.Array, metric: Mixture) -> Iterate:
    """Return the first iterate at `points`, with an empty memory."""
    best = _scaled(metric._replace(stds=1 / metric.stds), points)
    level, still = jnp.zeros(len(best), best.dtype), jnp.zeros_like(best)
    memory = jax.vmap(_lbfgs().init)(best)
    return Iterate(best, level - jnp.inf, still, still, still, level, level.astype(int), memory)


@functools.partial(jit_brief, donate_argnums=0)
def restarted(iterate: Iterate, is_new: jax.Array, points: jax.Array, metric: Mixture) -> Iterate:
    """Start afresh from `points` in the rows where `is_new`, and keep the other rows."""
    return jax.vmap(_either)(is_new, started(points, metric), iterate)


def iterated(
    iterate: Iterate, gradient: Gradient, metric: Mixture, iterations: int, is_brief: bool = True
) -> Iterate:
    """Take `iterations` iterations of L-BFGS from every start."""
    advanced = _advanced_briefly if is_brief else _advanced_at_length
    for _ in range(iterations):
        trial = _trial(iterate.best, iterate.step, metric)
        iterate = advanced(iterate, metric, trial, *gradient(trial))
    return iterate


def optimised(
    starts: Array,
    gradient: Gradient,
    metric: Mixture,
    strides: Iterable[int],
    is_done: Callable[[Iterate, np.ndarray], Any],
    is_brief: bool = True,
) -> tuple[Iterate, np.ndarray]:
    """Take each of the `strides`, a number of iterations, until the optimisation `is_done`.

    That is asked of the iterate and of the height that each start gained in the last stride. Both
    are returned. A run that will take thousands of iterations in all is not `is_brief`.
    """
    iterate, gains = started(starts, metric), np.full(len(starts), np.inf)
    heights = -gains
    for stride in strides:
        iterate = iterated(iterate, gradient, metric, stride, is_brief)
        before, heights = heights, np.array(iterate.heights, float)
        gains = np.subtract(heights, before, np.zeros(len(starts)), where=heights > before)
        if is_done(iterate, gains):
            break
    return iterate, gains


def _either(is_first: jax.Array, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, is_first), first, second)


def _scaled(metric: Mixture, rows: jax.Array) -> jax.Array:
    """Multiply `rows` by the symmetric root of the metric's covariance."""
    leading = metric.means.shape[1]
    return rows.at[:, :leading].set(stretched(metric, jnp.zeros(len(rows), int), rows[:, :leading]))


@jit_brief
def position(whitened: jax.Array, metric: Mixture) -> jax.Array:
    return _scaled(metric, whitened)


@jit_brief
def _trial(best: jax.Array, step: jax.Array, metric: Mixture) -> jax.Array:
    return _scaled(metric, best + step)


def _advanced(
    iterate: Iterate, metric: Mixture, trial: jax.Array, values: jax.Array, gradients: jax.Array
) -> Iterate:
    """Accept each trial point that is higher, and choose each start's next step."""

    def advance(old: Iterate, height: jax.Array, slope: jax.Array) -> Iterate:
        point, optimiser = old.best + old.step, _lbfgs()
        step, updated = optimiser.update(-slope, old.memory, point)
        # The pairs need no undoing: the next update overwrites this one, and a fresh start gives
        # them all a weight of 0.
        old, memory = old._replace(memory=_with_pairs(old.memory)), _with_pairs(updated)
        # Negative curvature can turn the step downhill. Then the memory starts afresh.
        afresh = (
            slope / jnp.maximum(jnp.linalg.norm(slope), 1),
            _with_pairs(optimiser.init(point)),
        )
        step, memory = _either(jnp.sum(step * slope) < 0, (-step, memory), afresh)
        step *= jnp.where(jnp.sum(step * slope) > _FAR, _DAMPING, 1)
        promise = jnp.sum(step * slope)
        ahead = Iterate(point, height, step, step, slope, promise, 0 * old.failures, memory)
        # A smooth function falls little further than the slopes at a step's two ends allow.
        allowed = jnp.abs(jnp.sum(old.step * slope)) + jnp.abs(jnp.sum(old.step * old.slope))
        shorter = old._replace(step=old.step / 4)
        back = _either(old.heights - height < 2 * allowed, shorter, _around_a_bound(old))
        new = _either(height > old.heights, ahead, back)
        return new._replace(memory=_with_pairs(new.memory, updated))

    heights = values - 0.5 * jnp.sum(trial**2, axis=1)
    return jax.vmap(advance)(iterate, heights, _scaled(metric, gradients - trial))


def _with_pairs(memory: Any, source: Any = None) -> Any:
    """Give `memory` the `source`'s differences of points and of gradients, or none."""
    names = ("diff_params_memory", "diff_updates_memory")
    return memory._replace(**{name: getattr(source, name, None) for name in names})


# The second takes over a second longer to compile, and runs three times as fast.
_advanced_briefly = jit_brief(_advanced, donate_argnums=0)
_advanced_at_length = jit_quickly(_advanced, donate_argnums=0)


def _around_a_bound(start: Iterate) -> Iterate:
    """Choose the next step after one that has met a bound.

    Shorter steps only creep up to a bound, and would end there, far below the peak. So one that
    meets a bound is followed by a sidestep each way, of which one leads clear of it.
    """
    level, turn = jnp.divmod(start.failures, 3)
    scale = 0.25**level
    # Any direction without slope will do, and this one needs no random key.
    across = jnp.sin(1e4 * start.best) * start.whole
    across -= start.whole * jnp.sum(across * start.slope) / start.promise
    across = jnp.nan_to_num(across * jnp.linalg.norm(start.whole) / jnp.linalg.norm(across))
    aside = _ALONG * scale * start.whole + (3 - 2 * turn) * _ACROSS * scale**0.5 * across
    step = jnp.where(turn > 0, aside, scale / 4 * start.whole)
    return start._replace(step=step, failures=start.failures + 1)

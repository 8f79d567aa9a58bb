"""A mixture in the informed subspace, as dense arrays of one shape for fits to work on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, matmul
from .._base.batching import padded
from .._base.compiling import jit_brief
from .._base.weights import normalised
from .components import Components, Gaussian

# A direction whose log sd is smaller changes the log weights by under 0.01.
_NEGLIGIBLE = 0.007


class Dense(NamedTuple):
    """A Gaussian with all its principal `axes` as rows."""

    mean: Float[Array, "*slot dim"]
    axes: Float[Array, "*slot dim dim"]
    stds: Float[Array, "*slot dim"]

    def whiten(self, points: jax.Array) -> jax.Array:
        return matmul(points - self.mean, self.axes.T / self.stds)

    def moved(self, shift: jax.Array, root: jax.Array) -> "Dense":
        """The Gaussian that is N(shift, root rootᵀ) in the whitened coordinates of this one."""
        rotation, stds, _ = jnp.linalg.svd(self.stds[:, None] * root)
        mean = self.mean + matmul(self.stds * shift, self.axes)
        return ranked(Dense(mean, matmul(rotation.T, self.axes), stds))


class Stack(NamedTuple):
    """An unused slot has a log weight of −∞."""

    log_weights: Float[Array, " slot"]
    gaussians: Dense


def slots_for(size: int) -> int:
    """As many components as are cheap to hold in a subspace of this size."""
    return 32 if size <= 64 else 16 if size <= 256 else 4


def ranked(gaussian: Dense) -> Dense:
    """Sort the axes by their distance from the prior. Idle ones become the leading coordinates."""
    distance, size = jnp.abs(jnp.log(gaussian.stds)), len(gaussian.stds)
    order, rank = jnp.argsort(-distance), jnp.sum(distance > _NEGLIGIBLE)
    is_active = jnp.arange(size) < rank
    leading = jax.nn.one_hot(jnp.arange(size) - rank, size, dtype=distance.dtype)
    axes = jnp.linalg.qr(jnp.where(is_active[:, None], gaussian.axes[order], leading).T)[0].T
    return Dense(gaussian.mean, axes, jnp.where(is_active, gaussian.stds[order], 1))


def for_each(function: Callable[..., Any], is_used: jax.Array, *arguments: Any) -> Any:
    """Map over the slots, at no cost for the unused ones, which give zeros."""

    def one(slot: Any) -> Any:
        shapes = jax.eval_shape(function, *slot[1])
        return jax.lax.cond(
            slot[0], function, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *slot[1]
        )

    return jax.lax.map(one, (is_used, arguments))


@jax.jit
def log_joint(stack: Stack, points: Float[Array, "row dim"]) -> Float[Array, "slot row"]:
    """Return log w_j dμ_j/dμ0 for each slot j, at each of the `points`."""

    def log_density(gaussian: Dense) -> jax.Array:
        return -0.5 * jnp.sum(gaussian.whiten(points) ** 2, axis=1) - jnp.log(gaussian.stds).sum()

    densities = for_each(log_density, stack.log_weights > -jnp.inf, stack.gaussians)
    return stack.log_weights[:, None] + densities + 0.5 * jnp.sum(points**2, axis=1)


@jit_brief
def _completed(stack: Stack) -> Stack:
    """Give each used Gaussian a full set of ranked axes."""
    return stack._replace(gaussians=for_each(ranked, stack.log_weights > -jnp.inf, stack.gaussians))


def stacked(components: Components) -> Stack:
    """Convert a mixture on the host to a `Stack`."""
    size, dtype = components.leading, jnp.result_type(float)
    slots = slots_for(size)
    rows = [
        Dense(g.mean, padded(g.directions, size), padded(g.stds, size, 1))
        for g in components.gaussians
    ]
    gaussians = jax.tree.map(lambda *parts: padded(np.stack(parts), slots, 0, dtype), *rows)
    log_weights = np.log(np.maximum(components.weights, np.finfo(dtype).tiny))
    return _completed(Stack(padded(log_weights, slots, -np.inf, dtype), gaussians))


def unstacked(stack: Stack) -> Components | None:
    """Convert a `Stack` to a mixture of one mode on the host, or to None if the fit failed."""
    log_weights, gaussians = jax.device_get(stack)
    used = log_weights > -np.inf
    means, axes, stds = (part[used].astype(float) for part in gaussians)
    is_finite = all(np.isfinite(part).all() for part in (means, axes, stds))
    if not (used.any() and is_finite and (stds > 0).all()):
        return None
    used_gaussians = tuple(
        Gaussian(m, a[s != 1], s[s != 1]) for m, a, s in zip(means, axes, stds, strict=True)
    )
    return Components(
        normalised(log_weights[used].astype(float)),
        used_gaussians,
        np.zeros(len(used_gaussians), int),
    )

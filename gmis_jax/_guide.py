"""A small network that mimics the model's residuals, and the trajectories that it steers.

A trajectory is reversible and keeps volume whatever force drives it. So a poor network costs
acceptance, and never changes the posterior. The user's model is not differentiated.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ._arrays import Array, matmul

_LEAPS = 10
# A path whose energy is this far off has diverged, and its end is not shown to the model.
_DIVERGED = 50.0


class Layer(NamedTuple):
    """Its inputs are the network's own, and then units of earlier layers."""

    weights: Float[Array, "input unit"]
    biases: Float[Array, " unit"]


class Network(NamedTuple):
    hidden: tuple[Layer, ...]
    output: Layer


class Guide(NamedTuple):
    """It works on z = `basis` @ head. The `network` maps z − `centre` to the residuals, and the
    posterior's covariance of z is about `root` @ `root`ᵀ."""

    basis: Float[Array, "direction head"]
    centre: Float[Array, " direction"]
    root: Float[Array, "direction direction"]
    network: Network


def features(
    hidden: tuple[Layer, ...], inputs: Float[Array, "row direction"]
) -> Float[Array, "row feature"]:
    """The inputs and every layer's units. A unit is a gated product, so it can bend and scale."""
    parts, seen = [inputs], inputs
    for weights, biases in hidden:
        gate, value = jnp.split(matmul(seen, weights) + biases, 2, axis=1)
        parts.append(jnp.tanh(gate) * value)
        seen = jnp.concatenate([inputs, parts[-1]], axis=1)
    return jnp.concatenate(parts, axis=1)


def predict(network: Network, inputs: Float[Array, "row direction"]) -> Float[Array, "row output"]:
    return matmul(features(network.hidden, inputs), network.output.weights) + network.output.biases


def glide(
    guide: Guide,
    temperature: Float[Array, ""],
    lengths: Float[Array, " row"],
    coefficients: Float[Array, "row coefficient"],
    noise: Float[Array, "row coefficient"],
) -> tuple[Float[Array, "row coefficient"], Float[Array, " row"]]:
    """Follow the network's posterior by leapfrog steps in the basis, and take a pCN step outside.

    Also returns the log of what multiplies the likelihood ratio in the odds of acceptance.
    """
    head = guide.basis.shape[1]
    start, momentum = (matmul(part[:, :head], guide.basis.T) for part in (coefficients, noise))
    step = lengths[:, None] / _LEAPS

    def misfits(z: jax.Array) -> jax.Array:
        return 0.5 * temperature * jnp.sum(predict(guide.network, z - guide.centre) ** 2, axis=1)

    def leap(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        z, p = state
        z += 0.5 * step * matmul(p, guide.root.T)
        p -= step * matmul(z + jax.grad(lambda at: misfits(at).sum())(z), guide.root)
        return z + 0.5 * step * matmul(p, guide.root.T), p

    end, final = jax.lax.fori_loop(0, _LEAPS, leap, (start, momentum))
    log_odds = 0.5 * jnp.sum((start - end) * (start + end) + momentum**2 - final**2, axis=1)
    before, after = jnp.split(misfits(jnp.concatenate([start, end])), 2)
    # The test is the same in both directions, so the move stays reversible.
    is_sound = jnp.abs(log_odds + before - after) < _DIVERGED

    angle = jnp.minimum(lengths[:, None], math.pi / 2)
    moved = jnp.cos(angle) * coefficients + jnp.sin(angle) * noise
    inside = end - jnp.cos(angle) * start - jnp.sin(angle) * momentum
    moved = moved.at[:, :head].add(matmul(inside, guide.basis))
    return jnp.where(is_sound[:, None], moved, coefficients), jnp.where(
        is_sound, log_odds, -jnp.inf
    )

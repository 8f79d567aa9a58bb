"""Fit a surrogate's network to inputs and outputs that are both of order 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .surrogate import Layer, Network, features, predict

_UNITS, _LAYERS = 128, 2
STEPS, ROWS = 400, 256
_RATE, _RAMP = 0.005, 30
# Errors above this size count linearly, so that a few wild solves do not rule the fit.
_SMALL_ERROR = 0.1

hidden_features = jax.jit(features)


def random_layers(inputs: int, generator: np.random.Generator) -> tuple[Layer, ...]:
    return tuple(
        Layer(
            generator.normal(0, (2 * size) ** -0.5, (size, 2 * _UNITS)),
            generator.normal(0, 0.5, 2 * _UNITS),
        )
        for size in [inputs] + [inputs + _UNITS] * (_LAYERS - 1)
    )


@jax.jit
def train(
    network: Network,
    inputs: Float[Array, "step row direction"],
    outputs: Float[Array, "step row output"],
) -> Network:
    """One step of Adam for each set of rows, at a rate that falls to 0."""
    # Imported late, since few runs need it and it is slow to load.
    import optax

    def rate(step: jax.Array) -> jax.Array:
        return _RATE * jnp.minimum((step + 1) / _RAMP, 1) * (1 - step / len(inputs))

    def loss(network: Network, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sqrt(_SMALL_ERROR**2 + jnp.mean((predict(network, x) - y) ** 2, axis=1)).mean()

    optimiser = optax.adam(rate, b2=0.99)

    def step(state: tuple[Network, optax.OptState], rows: tuple[jax.Array, ...]) -> tuple:
        updates, memory = optimiser.update(jax.grad(loss)(state[0], *rows), state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    return jax.lax.scan(step, (network, optimiser.init(network)), (inputs, outputs))[0][0]

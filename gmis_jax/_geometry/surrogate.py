"""A small network that mimics the model's residuals, so that its gradient costs no solve."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, matmul
from .._likelihoods.link import Link


class Layer(NamedTuple):
    """A dense layer, whose inputs are the network's own and then units of earlier layers."""

    weights: Float[Array, "input unit"]
    biases: Float[Array, " unit"]


class Network(NamedTuple):
    hidden: tuple[Layer, ...]
    output: Layer


class Surrogate(NamedTuple):
    """The `network` maps `basis` @ ξ − `centre` to features, and the `link` those to a value.

    Without a link they are whitened residuals. It is the likelihood's own, and is not saved.
    """

    basis: Float[Array, "direction leading"]
    centre: Float[Array, " direction"]
    network: Network
    link: Link | None = None

    def linked(self, link: Link | None) -> "Surrogate":
        """Return the surrogate with this `link`, or with none if it is least squares."""
        return self._replace(link=None if link is None or link.is_least_squares else link)

    def __call__(self, coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log-likelihood, up to a constant, and its gradient."""

        def values(rows: jax.Array) -> jax.Array:
            inputs = matmul(rows[:, : self.basis.shape[1]], self.basis.T) - self.centre
            predicted = predict(self.network, inputs)
            if self.link is None:
                return -0.5 * jnp.sum(predicted**2, axis=1)
            return jax.vmap(self.link)(predicted)

        found, pull_back = jax.vjp(values, coefficients)
        return found, pull_back(jnp.ones_like(found))[0]

    def as_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"basis": self.basis, "centre": self.centre}
        for i, layer in enumerate((*self.network.hidden, self.network.output)):
            arrays |= {f"weights{i}": layer.weights, f"biases{i}": layer.biases}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Surrogate":
        count = sum(name.startswith("weights") for name in arrays)
        *hidden, output = (Layer(arrays[f"weights{i}"], arrays[f"biases{i}"]) for i in range(count))
        network = Network(tuple(hidden), output)
        return cls(arrays["basis"], arrays["centre"], network)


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

"""A small network that mimics the model's residuals, so that its gradient costs no solve."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, matmul


class Layer(NamedTuple):
    """Its inputs are the network's own, and then units of earlier layers."""

    weights: Float[Array, "input unit"]
    biases: Float[Array, " unit"]


class Network(NamedTuple):
    hidden: tuple[Layer, ...]
    output: Layer


class Surrogate(NamedTuple):
    """It works on z = `basis` @ head. The `network` maps z − `centre` to the residuals, and the
    posterior's covariance of z is about `root` @ `root`ᵀ."""

    basis: Float[Array, "direction head"]
    centre: Float[Array, " direction"]
    root: Float[Array, "direction direction"]
    network: Network

    def as_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"basis": self.basis, "centre": self.centre, "root": self.root}
        for i, layer in enumerate((*self.network.hidden, self.network.output)):
            arrays |= {f"weights{i}": layer.weights, f"biases{i}": layer.biases}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Surrogate":
        count = sum(name.startswith("weights") for name in arrays)
        *hidden, output = (Layer(arrays[f"weights{i}"], arrays[f"biases{i}"]) for i in range(count))
        network = Network(tuple(hidden), output)
        return cls(arrays["basis"], arrays["centre"], arrays["root"], network)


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

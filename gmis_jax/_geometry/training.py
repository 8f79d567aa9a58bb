"""Train a surrogate on solves that have already been paid for."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._base.arrays import Array, matmul
from .._base.batching import in_batches
from .surrogate import Layer, Network, Surrogate, features, predict

_UNITS = 128
_LAYERS = 2
MAX_INPUTS = 192
_MAX_OUTPUTS = 192
_ROWS_FOR_STATISTICS = 4096
# The steps of one pass of training.
STEPS = 400
# The rows of one step.
ROWS = 256
# The scale of the learning rate.
_RATE = 0.005
# The steps over which the rate rises at first.
_RAMP = 30
# Errors above this size count linearly, so that a few wild solves do not rule the fit.
_SMALL_ERROR = 0.1


def random_layers(inputs: int, generator: np.random.Generator) -> tuple[Layer, ...]:
    return tuple(
        Layer(
            generator.normal(0, (2 * size) ** -0.5, (size, 2 * _UNITS)),
            generator.normal(0, 0.5, 2 * _UNITS),
        )
        for size in [inputs] + [inputs + _UNITS] * (_LAYERS - 1)
    )


def trained(
    earlier: Surrogate | None,
    basis: Float[Array, "direction leading"],
    points: Float[Array, "row direction"],
    residuals: Float[Array, "row datum"],
    passes: int,
    generator: np.random.Generator,
    scales: np.ndarray | None = None,
) -> Surrogate | None:
    """Train a surrogate of the `residuals` at `points`, which are coordinates in `basis`.

    It starts from any `earlier` one's units, and is that one if the training fails. Features that
    are no whitened residuals come with the `scales` of their errors, and all of them are predicted.
    """
    if scales is not None:
        residuals = (residuals * scales).astype(residuals.dtype)
    some = generator.integers(len(points), size=_ROWS_FOR_STATISTICS)
    scaling = _scaling(points[some], residuals[some])
    if earlier is None:
        hidden = jax.device_put(random_layers(len(basis), generator))
    else:
        leading = min(basis.shape[1], earlier.basis.shape[1])
        overlap = basis[:, :leading] @ earlier.basis[:, :leading].T
        hidden = _inherited(earlier.network.hidden, earlier.centre, overlap, scaling)
    table = np.hstack([points, residuals])
    table = in_batches(functools.partial(_scaled, scaling), table, _ROWS_FOR_STATISTICS)
    inputs, outputs = np.split(table, [len(basis)], axis=1)
    network = _with_output(hidden, inputs[some], outputs[some])
    for _ in range(passes):
        rows = generator.integers(len(points), size=(STEPS, ROWS))
        network = train(network, inputs[rows], outputs[rows])
    new = jax.device_get(Surrogate(basis, scaling.centre, _unscaled(network, scaling)))
    if scales is not None:
        weights, biases = new.network.output
        if scaling.axes is not None:
            axes, mean = np.asarray(scaling.axes), residuals[some].mean(axis=0)
            weights, biases = weights @ axes.T, (biases - mean @ axes) @ axes.T + mean
        output = Layer(*((part / scales).astype(weights.dtype) for part in (weights, biases)))
        new = new._replace(network=new.network._replace(output=output))
    return new if all(np.isfinite(part).all() for part in jax.tree.leaves(new)) else earlier


class _Scaling(NamedTuple):
    """What makes the network's inputs white, and its outputs few and of order 1."""

    centre: jax.Array
    root: jax.Array
    whitening: jax.Array
    axes: jax.Array | None
    offset: jax.Array
    scale: jax.Array


@jax.jit
def _scaling(points: jax.Array, residuals: jax.Array) -> _Scaling:
    centre, axes = points.mean(axis=0), None
    _, stds, rotation = jnp.linalg.svd((points - centre) / len(points) ** 0.5, full_matrices=False)
    root, whitening = (matmul(rotation.T * (stds + 1e-6) ** power, rotation) for power in (1, -1))
    if residuals.shape[1] > _MAX_OUTPUTS:
        # The residuals' mean and main axes, by a range finder with rows as its random vectors.
        axes = jnp.linalg.qr(matmul(residuals.T, matmul(residuals, residuals[:_MAX_OUTPUTS].T)))[0]
        residuals = matmul(residuals, axes)
    scale = jnp.sqrt(residuals.var(axis=0).mean()) + 1e-6
    return _Scaling(centre, root, whitening, axes, residuals.mean(axis=0), scale)


@jax.jit
def _scaled(scaling: _Scaling, table: jax.Array) -> jax.Array:
    """Apply the `scaling` to a table of points and their residuals."""
    points, residuals = jnp.split(table, [len(scaling.centre)], axis=1)
    outputs = residuals if scaling.axes is None else matmul(residuals, scaling.axes)
    inputs = matmul(points - scaling.centre, scaling.whitening)
    return jnp.hstack([inputs, (outputs - scaling.offset) / scaling.scale])


def _composed(layer: Layer, matrix: jax.Array, shift: jax.Array) -> Layer:
    """The layer that does to x what `layer` does to x @ matrix + shift."""
    input_weights, later = jnp.split(layer.weights, [len(shift)])
    return Layer(
        jnp.concatenate([matmul(matrix, input_weights), later]),
        layer.biases + matmul(shift, input_weights),
    )


@jax.jit
def _inherited(
    hidden: tuple[Layer, ...], centre: jax.Array, overlap: jax.Array, scaling: _Scaling
) -> tuple[Layer, ...]:
    """Express an earlier network's hidden layers in terms of the new, whitened inputs."""
    shift = matmul(scaling.centre, overlap) - centre
    return tuple(_composed(layer, matmul(scaling.root, overlap), shift) for layer in hidden)


@jax.jit
def _with_output(hidden: tuple[Layer, ...], inputs: jax.Array, outputs: jax.Array) -> Network:
    """Complete a network with an output layer that is fitted by ridge regression."""
    units = features(hidden, inputs)
    centred = units - units.mean(axis=0)
    gram = matmul(centred.T, centred) + 1e-3 * len(units) * jnp.eye(units.shape[1])
    weights = jnp.linalg.solve(gram, matmul(centred.T, outputs))
    return Network(
        hidden, Layer(weights, outputs.mean(axis=0) - matmul(units.mean(axis=0), weights))
    )


@jax.jit
def _unscaled(network: Network, scaling: _Scaling) -> Network:
    """Fold the `scaling` into the weights, so that the network takes unwhitened inputs."""
    weights, biases = network.output
    layers = (
        *network.hidden,
        Layer(scaling.scale * weights, scaling.scale * biases + scaling.offset),
    )
    *hidden, output = (_composed(layer, scaling.whitening, 0 * scaling.centre) for layer in layers)
    return Network(tuple(hidden), output)


@jax.jit
def train(
    network: Network,
    inputs: Float[Array, "step row direction"],
    outputs: Float[Array, "step row output"],
) -> Network:
    """Take a step of Adam (Kingma and Ba, 2015) on each set of rows, at a rate that falls to 0."""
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

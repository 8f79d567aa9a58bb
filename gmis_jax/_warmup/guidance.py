"""Teach the guide from the solves that local moves have already paid for."""

import functools
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._base.batching import in_batches
from .._geometry import training as fitting
from .._geometry.surrogate import Layer, Network, Surrogate
from .._mixture.components import Components
from .context import Context
from .linearise import linearise

# In posterior sd. A quarter of an orbit, π/2, gives an independent draw of a Gaussian.
LONGEST_GLIDE = 2.0
_MAX_DIRECTIONS, _MAX_OUTPUTS = 128, 192
_MAX_ROWS, _MAX_VALUES = 32_768, 2**25
# How far a solve's tempered log-likelihood may be below the median and still be worth learning.
_RELEVANT = 30.0
_ROWS_FOR_STATISTICS = 8192
_Tree = TypeVar("_Tree")


class Lesson(NamedTuple):
    """One batch of proposals, accepted or not, and the residuals of the branch being learned."""

    heads: np.ndarray
    residuals: np.ndarray


def recent(lessons: tuple[Lesson, ...]) -> tuple[Lesson, ...]:
    """As many of the latest as are worth their memory."""
    heads, residuals = lessons[-1]
    return lessons[
        -max(1, min(_MAX_ROWS // len(heads), _MAX_VALUES // (heads.size + residuals.size))) :
    ]


def taught(
    guide: Surrogate | None,
    lessons: tuple[Lesson, ...],
    fitted: Components,
    temperature: float,
    context: Context,
) -> Surrogate | None:
    """Train `guide` further, or a new one, for the posterior that `fitted` approximates."""
    heads, residuals = map(np.concatenate, zip(*lessons, strict=True))
    generator, dtype = context.generator(), heads.dtype
    relevant = generator.permutation(_relevant(residuals, temperature))
    if len(relevant) < 4 * fitting.ROWS:
        return guide
    heads, residuals = heads[relevant], residuals[relevant]
    some = slice(_ROWS_FOR_STATISTICS)
    basis = _basis(heads[some], residuals[some])
    centre = basis @ heads.mean(axis=0, dtype=float)
    inputs = heads @ basis.T - centre
    spread = _root(inputs.T @ inputs / len(inputs))
    whitening = np.linalg.inv(spread)
    inputs = (inputs @ whitening).astype(dtype)
    outputs = _compressed(residuals, some)
    offset = outputs.mean(axis=0, dtype=float)
    scale = float(np.sqrt(outputs.var(axis=0, dtype=float).mean())) or 1.0
    outputs = ((outputs - offset) / scale).astype(dtype)

    if guide is None:
        hidden = fitting.random_layers(len(basis), generator)
    else:
        overlap = basis @ guide.basis.T
        shift = centre @ overlap - guide.centre
        hidden = tuple(_composed(layer, spread @ overlap, shift) for layer in guide.network.hidden)
    hidden = _cast(hidden, dtype)
    units = in_batches(
        functools.partial(fitting.hidden_features, hidden), inputs[some], context.batch
    )
    network = Network(hidden, _cast(_least_squares(units, outputs[some]), dtype))
    for _ in range(1 + (guide is None) + (temperature == 1)):
        rows = generator.integers(len(inputs), size=(fitting.STEPS, fitting.ROWS))
        network = fitting.train(network, inputs[rows], outputs[rows])

    hidden, (weights, biases) = jax.device_get(network)
    layers = (*hidden, Layer(scale * weights, scale * biases + offset))
    *plain, output = (_composed(layer, whitening, np.zeros(len(basis))) for layer in layers)
    root = _root(_covariance_of_main_mode(fitted, basis))
    new = _cast(Surrogate(basis, centre, root, Network(tuple(plain), output)), dtype)
    return new if all(np.isfinite(part).all() for part in jax.tree.leaves(new)) else guide


def _relevant(residuals: np.ndarray, temperature: float) -> np.ndarray:
    """The rows that solved, less those that fit far worse than most."""
    misfits = 0.5 * np.sum(residuals.astype(float) ** 2, axis=1)
    solved = np.flatnonzero(np.isfinite(misfits))
    if not len(solved):
        return solved
    return solved[temperature * (misfits[solved] - np.median(misfits[solved])) < _RELEVANT]


def _basis(heads: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The directions that move the residuals most, filled up with the prior's leading modes."""
    head = heads.shape[1]
    if head <= _MAX_DIRECTIONS:
        return np.eye(head)
    linear = linearise(heads, residuals, np.ones(len(heads)))
    assert linear is not None
    left, gains, _ = np.linalg.svd(linear.slopes, full_matrices=False)
    left = left[:, gains > 0.01 * min(gains[0], 1)][:, : 3 * _MAX_DIRECTIONS // 4]
    informed = np.pad(left, ((0, head - len(left)), (0, 0)))
    return np.linalg.qr(np.hstack([informed, np.eye(head, _MAX_DIRECTIONS - left.shape[1])]))[0].T


def _compressed(residuals: np.ndarray, some: slice) -> np.ndarray:
    """Fewer residuals whose sum of squares varies alike: their mean's direction, and main axes."""
    if residuals.shape[1] <= _MAX_OUTPUTS:
        return residuals
    sample = residuals[some].astype(float)
    # A randomised range finder, with rows of the sample as its random vectors.
    axes = np.linalg.qr(sample.T @ (sample @ sample[:_MAX_OUTPUTS].T))[0]
    return residuals @ axes


def _composed(layer: Layer, matrix: np.ndarray, shift: np.ndarray) -> Layer:
    """The layer that does to x what `layer` does to x @ matrix + shift."""
    own, later = np.split(layer.weights, [len(shift)])
    return Layer(np.concatenate([matrix @ own, later]), layer.biases + shift @ own)


def _least_squares(units: np.ndarray, outputs: np.ndarray) -> Layer:
    centre = units.mean(axis=0, dtype=float)
    centred = units - centre
    gram = centred.T @ centred + 1e-3 * len(units) * np.eye(len(centre))
    weights = np.linalg.solve(gram, centred.T @ outputs)
    return Layer(weights, outputs.mean(axis=0) - centre @ weights)


def _covariance_of_main_mode(fitted: Components, basis: np.ndarray) -> np.ndarray:
    main = fitted.select(fitted.modes == np.bincount(fitted.modes, fitted.weights).argmax())
    means = np.stack([gaussian.mean for gaussian in main.gaussians]) @ basis.T
    means -= main.weights @ means
    covariance = np.eye(len(basis)) + (means.T * main.weights) @ means
    for weight, (_, directions, stds) in zip(main.weights, main.gaussians, strict=True):
        projected = basis @ directions.T
        covariance += weight * (projected * (stds**2 - 1)) @ projected.T
    return covariance


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 1e-12))) @ vectors.T


def _cast(tree: _Tree, dtype: np.dtype) -> _Tree:
    return jax.tree.map(lambda part: np.asarray(part, dtype), tree)

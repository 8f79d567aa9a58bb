"""How fast the chains forget where they were, in the directions most likely to be slow."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import matmul
from .._base.batching import padded
from .._moves.trial import Trace
from . import tuning
from .knowledge import Approximation, Population, Snapshot
from .solving import terms_at

_PRINCIPAL = 8


def features(fit: Approximation, points: np.ndarray) -> np.ndarray:
    """Rows that measure in sd: along the fit's own directions, the leading coordinates, and the
    directions in which the `points` are widest against the fit."""
    mean, directions, stds = fit.components.main
    whitening = np.eye(len(mean)) + directions.T * (1 / stds - 1) @ directions
    leading = np.eye(min(len(mean), tuning.WHOLE_SPACE), len(mean))
    spreads = np.sqrt(
        np.maximum(1 + (stds**2 - 1) @ (directions @ leading.T) ** 2, stds.min(initial=1) ** 2)
    )
    whitened = _centred(fit, points @ whitening, points)[-tuning.SNAPSHOTS * tuning.CHAINS :]
    widest = _principal_axes(padded(whitened, tuning.SNAPSHOTS * tuning.CHAINS, 0, points.dtype))
    rows = [directions / stds[:, None], leading / spreads[:, None], np.asarray(widest) @ whitening]
    return np.concatenate(rows).astype(points.dtype)


@jax.jit
def _principal_axes(centred: jax.Array) -> jax.Array:
    return jnp.linalg.eigh(matmul(centred.T, centred))[1].T[-_PRINCIPAL:]


def square_jumps(
    fit: Approximation, rows: np.ndarray, before: np.ndarray, trace: Trace
) -> np.ndarray:
    """Of each proposal and feature, against the mean between two independent draws."""
    spreads = _centred(fit, trace.held[-1] @ rows.T, trace.held[-1]).var(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        shifts = (trace.tried - np.concatenate([before[None], trace.held[:-1]])) @ rows.T
        # Chains that have not spread out yet must not make a short jump look long.
        return shifts**2 / (2 * np.maximum(spreads, 0.5))


def correlations(fit: Approximation, population: Population, earlier: Snapshot) -> np.ndarray:
    """Of each feature and the log-likelihood, between `earlier` and now.

    A path can mirror a chain without changing its distance, so the squares are compared too.
    """
    scaled = []
    for points, values, _ in (earlier, population.snapshots[-1]):
        own = _centred(fit, np.column_stack([points @ population.features.T, values]), points)
        own /= np.abs(own).max(axis=0) + 1e-300
        powers = np.stack([own, own**2 - np.mean(own**2, axis=0)])
        scaled.append(powers / (np.linalg.norm(powers, axis=1, keepdims=True) + 1e-300))
    return np.sum(scaled[0] * scaled[1], axis=1).max(axis=0)


def checked(fit: Approximation, population: Population) -> Population:
    """After a round at temperature 1. The chains have mixed once no feature recalls the end of the
    first such round, and their log-likelihoods have stopped drifting."""
    first, *_, last = population.snapshots
    if population.anchor is None:
        return population._replace(anchor=last)
    found = correlations(fit, population, population.anchor)
    # What the largest of so many estimates would be if all the correlations were 0.
    noise = math.sqrt(2 * math.log(4 * len(found)) / len(last.values))
    left = (found.max() - noise) / (1 - min(noise, 0.9))
    is_level = abs(last.values.mean() - first.values.mean()) <= 0.5 * last.values.std()
    return population._replace(has_mixed=bool(is_level and left < tuning.DECORRELATED))


def _centred(fit: Approximation, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Within each mode."""
    modes, centred = np.zeros(len(points), int), values.astype(float)
    if fit.components.modes.any():
        modes = fit.components.modes[terms_at(fit.components, points).argmax(axis=1)]
    for mode in np.unique(modes):
        centred[modes == mode] -= centred[modes == mode].mean(axis=0)
    return centred

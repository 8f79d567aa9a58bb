"""How fast the chains forget where they were, in the directions most likely to be slow."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import matmul
from ..._base.batching import padded
from ..._moves.trial import Trace
from ..branch_state import Population, Snapshot
from ..mixture_fit import WHOLE_SPACE, Fit, terms_at

# Chains have forgotten a state once their correlation with it has fallen to this.
DECORRELATED = 0.25
# It takes so many chains to tell that from 0 in one round.
CHAINS = 128
# The snapshots of a round that a fit uses.
SNAPSHOTS = 12
# The widest directions that are watched.
_PRINCIPAL = 8


def features(fit: Fit, points: np.ndarray) -> np.ndarray:
    """The directions in which mixing is measured, as rows that give a distance in sd.

    They are the fit's own, the leading coordinates, and those in which the `points` are widest
    against the fit.
    """
    mean, directions, stds = fit.components.main
    whitening = np.eye(len(mean)) + directions.T * (1 / stds - 1) @ directions
    leading = np.eye(min(len(mean), WHOLE_SPACE), len(mean))
    spreads = np.sqrt(
        np.maximum(1 + (stds**2 - 1) @ (directions @ leading.T) ** 2, stds.min(initial=1) ** 2)
    )
    whitened = _centred(fit, points @ whitening, points)[-SNAPSHOTS * CHAINS :]
    widest = _principal_axes(padded(whitened, SNAPSHOTS * CHAINS, 0, points.dtype))
    rows = [directions / stds[:, None], leading / spreads[:, None], np.asarray(widest) @ whitening]
    return np.concatenate(rows).astype(points.dtype)


@jax.jit
def _principal_axes(centred: jax.Array) -> jax.Array:
    return jnp.linalg.eigh(matmul(centred.T, centred))[1].T[-_PRINCIPAL:]


def square_jumps(fit: Fit, rows: np.ndarray, before: np.ndarray, trace: Trace) -> np.ndarray:
    """Each proposal's square shift along each feature, against that between independent draws."""
    spreads = _centred(fit, trace.held[-1] @ rows.T, trace.held[-1]).var(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        shifts = (trace.tried - np.concatenate([before[None], trace.held[:-1]])) @ rows.T
        # Chains that have not spread out yet must not make a short jump look long.
        return shifts**2 / (2 * np.maximum(spreads, 0.5))


def correlations(fit: Fit, population: Population, earlier: Snapshot) -> np.ndarray:
    """The correlation of each feature and of the log-likelihood, between `earlier` and now.

    A trajectory can mirror a chain without changing its distance, so the squares are compared too.
    """
    scaled = []
    for points, values, _ in (earlier, population.snapshots[-1]):
        centred = _centred(fit, np.column_stack([points @ population.features.T, values]), points)
        centred /= np.abs(centred).max(axis=0) + 1e-300
        powers = np.stack([centred, centred**2 - np.mean(centred**2, axis=0)])
        scaled.append(powers / (np.linalg.norm(powers, axis=1, keepdims=True) + 1e-300))
    return np.sum(scaled[0] * scaled[1], axis=1).max(axis=0)


def has_mixed(fit: Fit, population: Population, anchor: Snapshot) -> bool:
    """Whether no feature recalls the `anchor`, and the log-likelihoods have stopped drifting."""
    first, *_, last = population.snapshots
    found = correlations(fit, population, anchor)
    # What the largest of so many estimates would be if all the correlations were 0.
    noise = math.sqrt(2 * math.log(4 * len(found)) / len(last.values))
    left = (found.max() - noise) / (1 - min(noise, 0.9))
    is_level = abs(last.values.mean() - first.values.mean()) <= 0.5 * last.values.std()
    return bool(is_level and left < DECORRELATED)


def _centred(fit: Fit, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The `values` less their mean within each mode."""
    modes, centred = np.zeros(len(points), int), values.astype(float)
    if fit.components.modes.any():
        modes = fit.components.modes[terms_at(fit.components, points).argmax(axis=1)]
    for mode in np.unique(modes):
        centred[modes == mode] -= centred[modes == mode].mean(axis=0)
    return centred

"""Group a mixture's components into modes."""

import itertools

import numpy as np

from .components import Gaussian

# Two like Gaussians this many sd apart dip to a fifth of their peak. Neighbours that share out
# a ridge between them lie about 3.5 apart.
SEPARATION = 4.3


def group_into_modes(
    gaussians: tuple[Gaussian, ...], apart: float = SEPARATION, start: np.ndarray | None = None
) -> np.ndarray:
    """Number the groups of components that a chain of overlapping ones connects.

    Those with the same label in `start` stay together.
    """
    labels = np.arange(len(gaussians)) if start is None else start.copy()
    for i, j in itertools.combinations(range(len(gaussians)), 2):
        if labels[i] != labels[j] and separation(gaussians[i], gaussians[j]) < apart:
            labels[labels == labels[j]] = labels[i]
    return np.unique(labels, return_inverse=True)[1]


def separation(first: Gaussian, second: Gaussian) -> float:
    """The distance between the means, in the metric of the average covariance."""
    gap = first.mean - second.mean
    directions = np.concatenate([first.directions, second.directions])
    excess = (np.concatenate([first.stds, second.stds]) ** 2 - 1) / 2
    along = directions @ gap
    # Woodbury's identity, in the form that allows an excess of 0.
    inner = np.eye(len(excess)) + excess[:, None] * (directions @ directions.T)
    return float(np.sqrt(max(gap @ gap - along @ np.linalg.solve(inner, excess * along), 0)))

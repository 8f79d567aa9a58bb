"""Sort the draws into modes: groups of components that lie apart, cut again at any valley.

Overlap alone would join two modes that a thin bridge connects. A valley is a plane that few draws
lie near, against the peaks on both of its sides.
"""

import itertools

import numpy as np

from .._mixture.components import Components
from .._mixture.modes import SEPARATION, group_into_modes
from .._moves.particles import Record

# As deep as that between two like Gaussians at the separation of modes, allowing for the bins.
_DEPTH = 0.25
# Planes are tried between the heaviest components, in so many bins from one's mean to the other's.
_COMPONENTS, _BINS, _LEAST_DRAWS = 8, 8, 50
_ROWS = 20_000


def mode_labels(record: Record, components: Components, is_close_fit: bool) -> np.ndarray:
    """(chain, draw), heaviest first. A mixture that only guides chains can have gaps in a mode."""
    fitted = components.select(components.modes >= 0)
    groups = group_into_modes(fitted.gaussians, SEPARATION * (2 - is_close_fit), fitted.modes)
    group_of = np.zeros(fitted.modes.max() + 1, int)
    group_of[fitted.modes] = groups
    owners, points = record.mode.ravel(), record.watched.reshape(record.mode.size, -1)
    # A state that was held for several draws counts as one.
    repeats = 2 / max(record.accepted.mean(), 1e-3) - 1
    waiting, modes = [np.flatnonzero(group_of[owners] == group) for group in np.unique(groups)], []
    while waiting:
        rows = waiting.pop()
        some = rows[:: len(rows) // _ROWS + 1]
        plane = _valley(points[some].astype(float), owners[some], repeats)
        is_beyond = points[rows] @ plane[0] > plane[1] if plane else np.zeros(len(rows), bool)
        if 0 < is_beyond.sum() < len(rows):
            waiting += [rows[is_beyond], rows[~is_beyond]]
        else:
            modes.append(rows)
    labels = np.zeros(len(owners), int)
    for label, rows in enumerate(sorted(modes, key=len, reverse=True)):
        labels[rows] = label
    return labels.reshape(record.mode.shape)


def _valley(
    points: np.ndarray, owners: np.ndarray, repeats: float
) -> tuple[np.ndarray, float] | None:
    """The normal and offset of the deepest."""
    sizes = np.bincount(owners)
    heaviest = [j for j in np.argsort(-sizes)[:_COMPONENTS] if sizes[j] >= _LEAST_DRAWS]
    if len(heaviest) < 2 or not np.isfinite(points).all():
        return None
    moments = [(points[owners == j].mean(axis=0), np.cov(points[owners == j].T)) for j in heaviest]
    edges, deepest, plane = (np.arange(-2, _BINS + 4) - 0.5) / _BINS, _DEPTH, None
    for (start, first), (end, second) in itertools.combinations(moments, 2):
        normal = np.linalg.pinv(first + second, 1e-10, hermitian=True) @ (end - start)
        normal /= normal @ (end - start) or 1
        counts = np.histogram((points - start) @ normal, edges)[0] / repeats
        peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
        depths = (np.sqrt(counts) + 1.5) ** 2 / (peaks + 1e-9)
        if depths.min() < deepest:
            lowest = np.flatnonzero(depths == depths.min())
            place = edges[lowest[len(lowest) // 2]] + 0.5 / _BINS
            deepest, plane = depths.min(), (normal, place + start @ normal)
    return plane

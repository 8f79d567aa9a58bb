"""Sort the draws into modes, which are parted by valleys: planes that few draws lie near.

The mixture's components give a first grouping. It would part a thin, curved ridge, whose components
hardly overlap, and it would join two modes that a thin bridge connects. The draws correct both.
"""

import itertools

import numpy as np

from .._mixture.components import Components
from .._mixture.modes import SEPARATION, group_into_modes
from .._moves.particles import Record

# As deep as that between two like Gaussians at the separation of modes, allowing for the bins.
_DEPTH = 0.25
# Planes are tried between so many of the heaviest components.
_COMPONENTS = 8
# The bins from one component's mean to the other's.
_BINS = 8
# A component with fewer draws is left out.
_LEAST_DRAWS = 50
# The bins beyond each mean.
_MARGIN = 2
_ROWS = 20_000
_Moments = tuple[np.ndarray, np.ndarray]


def mode_labels(record: Record, components: Components, is_close_fit: bool) -> np.ndarray:
    """Label each draw with its mode, as (chain, draw). The heaviest mode is number 0.

    A mixture that only guides chains can have gaps in a mode.
    """
    fitted = components.select(components.modes >= 0)
    groups = group_into_modes(fitted.gaussians, SEPARATION * (2 - is_close_fit), fitted.modes)
    group_of = np.zeros(fitted.modes.max() + 1, int)
    group_of[fitted.modes] = groups
    owners = record.mode.ravel()

    def points_at(rows: np.ndarray) -> np.ndarray:
        return record.watched[np.unravel_index(rows, record.mode.shape)].astype(float)

    # A state that was held for several draws counts as one.
    repeats = 2 / max(record.accepted.mean(), 1e-3) - 1
    some = np.arange(0, len(owners), len(owners) // _ROWS + 1)
    group_of = _merged(points_at(some), group_of[owners[some]], groups.max() + 1)[group_of]
    waiting = [np.flatnonzero(group_of[owners] == group) for group in np.unique(group_of)]
    modes = []
    while waiting:
        rows = waiting.pop()
        few = rows[:: len(rows) // _ROWS + 1]
        is_beyond = np.zeros(len(rows), bool)
        if plane := _valley(points_at(few), owners[few], repeats):
            # Unlike a product, this makes no float64 copy of all the draws.
            is_beyond = np.einsum("ijk,k->ij", record.watched, plane[0]).ravel()[rows] > plane[1]
        if 0 < is_beyond.sum() < len(rows):
            waiting += [rows[is_beyond], rows[~is_beyond]]
        else:
            modes.append(rows)
    labels = np.zeros(len(owners), int)
    for label, rows in enumerate(sorted(modes, key=len, reverse=True)):
        labels[rows] = label
    return labels.reshape(record.mode.shape)


def _merged(points: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """A label for each group. Two groups share one if their draws leave no gap between them."""
    labels, parts = np.arange(count), [points[groups == group] for group in range(count)]
    if not np.isfinite(points).all():
        return labels
    moments = {j: _moments(part) for j, part in enumerate(parts) if len(part) >= _BINS}
    for i, j in itertools.combinations(moments, 2):
        if labels[i] != labels[j]:
            counts, peaks, _ = _profile(np.vstack([parts[i], parts[j]]), moments[i], moments[j])
            if np.all((counts > _DEPTH * peaks)[_MARGIN:-_MARGIN]):
                labels[labels == labels[j]] = labels[i]
    return labels


def _valley(
    points: np.ndarray, owners: np.ndarray, repeats: float
) -> tuple[np.ndarray, float] | None:
    """Return the normal and offset of the deepest valley between components, or None."""
    sizes = np.bincount(owners)
    heaviest = [j for j in np.argsort(-sizes)[:_COMPONENTS] if sizes[j] >= _LEAST_DRAWS]
    if len(heaviest) < 2 or not np.isfinite(points).all():
        return None
    moments, deepest, plane = [_moments(points[owners == j]) for j in heaviest], _DEPTH, None
    for first, second in itertools.combinations(moments, 2):
        counts, peaks, normal = _profile(points, first, second)
        depths = (np.sqrt(counts / repeats) + 1.5) ** 2 / (peaks / repeats + 1e-9)
        if depths.min() < deepest:
            lowest = np.flatnonzero(depths == depths.min())
            place = (lowest[len(lowest) // 2] - _MARGIN) / _BINS
            deepest, plane = depths.min(), (normal, place + first[0] @ normal)
    return plane


def _moments(points: np.ndarray) -> _Moments:
    return points.mean(axis=0), np.cov(points.T)


def _profile(points: np.ndarray, first: _Moments, second: _Moments) -> tuple[np.ndarray, ...]:
    """Count the `points` along the direction that best parts two Gaussians.

    Returns each bin's count, the lower of the highest counts on its two sides, and that direction.
    """
    gap = second[0] - first[0]
    normal = np.linalg.pinv(first[1] + second[1], 1e-10, hermitian=True) @ gap
    normal /= normal @ gap or 1
    edges = (np.arange(-_MARGIN, _BINS + _MARGIN + 2) - 0.5) / _BINS
    counts = np.histogram((points - first[0]) @ normal, edges)[0]
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    return counts, peaks, normal

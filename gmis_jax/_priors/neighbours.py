"""A kernel on many scattered points, by conditioning on neighbours (Vecchia, 1988).

Points are drawn from coarse to fine, in small clusters, each given only its nearest earlier points.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from ..kernels import _Stationary, _terms_of
from .covariance import Kernel, covariance_between
from .substitution import Block, SubstitutionMap, substitution

# The points of the first block, which is exact.
_FIRST = 1024
# The most points of each later block.
_CLUSTER = 32
# The blocks of a step. More would fill a device better, and leave more of it as padding.
_WIDTH = 32
# Added to the variance, so that the weights of a smooth kernel stay small enough for float32.
_NUGGET = 1e-6


def conditioned(kernel: Kernel, points: np.ndarray, neighbours: int) -> SubstitutionMap:
    from scipy import linalg
    from scipy.spatial import KDTree

    first_term = _terms_of(kernel)[0]
    places = (points - points[:1]).reshape(len(points), -1)
    places = first_term._scaled(places) if isinstance(first_term, _Stationary) else places
    levels = _levels(places)
    start = covariance_between(kernel, points[levels[0]], points[levels[0]])
    variance, dtype = np.diag(start).max(), jnp.result_type(float)

    def block(targets: np.ndarray, sources: np.ndarray) -> Block:
        both, count = points[np.concatenate([sources, targets])], len(sources)
        matrix = covariance_between(kernel, both, both) / variance + _NUGGET * np.eye(len(both))
        factor = np.linalg.cholesky(matrix)
        weights = linalg.solve_triangular(
            factor[:count, :count], factor[count:, :count].T, trans="T", lower=True
        )
        return Block(
            targets, sources, weights.T.astype(dtype), factor[count:, count:].astype(dtype)
        )

    step_of_point, steps = np.full(len(points), -1), list[list[Block]]()
    is_drawn, generator = np.isin(np.arange(len(points)), levels[0]), np.random.default_rng(0)
    for level in levels[1:]:
        known = np.concatenate([np.flatnonzero(is_drawn), level])
        tree, clusters = KDTree(places[known]), list(_clusters(places, level))
        # In random order, few clusters wait for a long chain of their neighbours.
        for targets in (clusters[i] for i in generator.permutation(len(clusters))):
            near = known[tree.query(places[targets], neighbours)[1]]
            # Each point's nearest first, so that none of them is left without any.
            earlier = is_drawn[near]
            ranked = near[earlier][np.argsort(np.cumsum(earlier, axis=1)[earlier], kind="stable")]
            sources = ranked[np.sort(np.unique(ranked, return_index=True)[1])][:neighbours]
            step = step_of_point[sources].max(initial=-1) + 1
            while step < len(steps) and len(steps[step]) == _WIDTH:
                step += 1
            if step == len(steps):
                steps.append([])
            steps[step].append(block(targets, sources))
            step_of_point[targets], is_drawn[targets] = step, True
    # The early steps are narrow, and would be mostly padding among the full ones.
    narrow = int(np.sum(np.maximum.accumulate(list(map(len, steps))) <= _WIDTH // 4))
    stages = [[[block(levels[0], levels[0][:0])]], steps[:narrow], steps[narrow:]]
    return substitution(list(filter(None, stages)), np.full(len(points), np.sqrt(variance)))


def _levels(places: np.ndarray) -> list[np.ndarray]:
    """Group the points into levels, from coarse to fine.

    Each level adds a point to every empty cell of a grid with twice as many cells as the last.
    """
    waiting, levels = np.random.default_rng(0).permutation(len(places)), [np.zeros(0, int)]
    places, width = places - places.min(axis=0), np.ptp(places, axis=0).max()
    for halvings in range(1, 4 * 40 if width else 0):
        if not len(waiting):
            break
        rows = np.concatenate([*levels, waiting])
        cells = np.floor(places[rows] / width * 2 ** (halvings / min(places.shape[1], 4)))
        firsts = np.unique(cells, axis=0, return_index=True)[1] - (len(rows) - len(waiting))
        levels.append(waiting[firsts[firsts >= 0]])
        waiting = np.delete(waiting, firsts[firsts >= 0])
        if len(waiting) < len(places) / 4 and len(levels[-1]) > len(waiting):
            break
    order = np.concatenate([*levels, waiting])
    edges = np.cumsum(list(map(len, levels)))
    return [part for part in np.split(order, [_FIRST, *edges[edges > _FIRST]]) if len(part)]


def _clusters(places: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    if len(rows) <= _CLUSTER:
        yield rows
        return
    order = rows[np.argsort(places[rows, np.ptp(places[rows], axis=0).argmax()], kind="stable")]
    for half in np.split(order, [-(-len(rows) // _CLUSTER) // 2 * _CLUSTER]):
        yield from _clusters(places, half)

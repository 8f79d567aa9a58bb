"""The exact factor of a sparse precision, by nested dissection of its graph (George, 1973).

A separator cuts the graph in two, and given its values the halves are independent. So the field is
drawn from the top separator down, and each depth is a few batches of dense blocks.
"""

import collections
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._base.memory import require_memory
from .substitution import Block, SubstitutionMap, substitution

_LEAF = 64
# A pivot under this, of a precision with a unit diagonal, is 0 but for rounding.
_SINGULAR = 1e-11


def not_definite() -> ValueError:
    return ValueError(
        "`precision` must be positive definite, but it is singular or indefinite. A stiffness "
        "matrix alone leaves the mean free: add a multiple of the mass matrix."
    )


def factorised(precision: Any) -> SubstitutionMap:
    """Factorise a precision, which is a symmetric CSR matrix with a positive diagonal."""
    from scipy import linalg, sparse

    unit = precision.diagonal() ** -0.5
    matrix = (sparse.diags_array(unit) @ precision @ sparse.diags_array(unit)).tocsr()
    is_done, place = np.zeros(len(unit), bool), np.zeros(len(unit), int)
    batches: dict[tuple[int, int], list[Block]] = collections.defaultdict(list)

    def eliminated(nodes: np.ndarray, graph: Any, depth: int) -> list[tuple[np.ndarray, ...]]:
        """Eliminate the nodes, and return what that adds to the precision of those around them."""
        sides = _sides(graph) if len(nodes) > _LEAF else np.zeros(len(nodes), int)
        pivots, updates = nodes[sides == 0], []
        for half in (np.flatnonzero(sides == side) for side in (-1, 1)):
            if len(half):
                updates += eliminated(nodes[half], graph[half][:, half], depth + 1)
        if not len(pivots):
            return updates
        rows, count, is_done[pivots] = matrix[pivots].tocoo(), len(pivots), True
        around = np.unique(np.concatenate([rows.col, *(others for others, _ in updates)]))
        around = around[~is_done[around]]
        size = count + len(around)
        require_memory(24 * size**2, "The factor of `precision`", "Coarsen the mesh.")
        place[pivots], place[around] = np.arange(count), np.arange(count, size)
        is_live = ~is_done[rows.col] | np.isin(rows.col, pivots)
        front = np.zeros((size, size))
        front[rows.row[is_live], place[rows.col[is_live]]] = rows.data[is_live]
        while updates:
            others, update = updates.pop()
            front[np.ix_(place[others], place[others])] += update
        upper, failure = linalg.lapack.dpotrf(front[:count, :count])
        if failure or np.diag(upper).min() ** 2 < _SINGULAR:
            raise not_definite()
        root = linalg.lapack.dtrtri(upper, overwrite_c=True)[0]
        coupling = root.T @ front[:count, count:]
        parts = (part.astype(jnp.result_type(float)) for part in (-root @ coupling, root))
        # Blocks of like size share a batch, so that little of it is padding.
        batches[depth, round(math.log(count * size, 3))].append(Block(pivots, around, *parts))
        update = coupling.T @ coupling
        return [(around, np.subtract(front[count:, count:], update, update))]

    eliminated(np.arange(len(unit)), abs(matrix), 0)
    return substitution([[batches.pop(key)] for key in sorted(batches)], unit)


def _sides(graph: Any) -> np.ndarray:
    """Cut a graph in two: return −1 or 1 for each node's side, and 0 for the separator.

    The separator is a level of a search from a remote node.
    """
    from scipy.sparse import csgraph

    count, components = csgraph.connected_components(graph, directed=False)
    if count > 1:
        middle = np.searchsorted(np.cumsum(np.bincount(components)), len(components) / 2)
        return np.where(components <= min(middle, count - 2), -1, 1)
    start, best = 0, (np.inf, np.zeros(len(components), int))
    for _ in range(3):
        levels = csgraph.dijkstra(graph, indices=start, unweighted=True).astype(int)
        sizes, start = np.bincount(levels), int(levels.argmax())
        before, after = np.cumsum(sizes) - sizes, len(levels) - np.cumsum(sizes)
        costs = np.where(before * after, sizes / np.maximum(before * after, 1), np.inf)
        if costs.min() < best[0]:
            best = (costs.min(), np.sign(levels - costs.argmin()))
    return best[1]

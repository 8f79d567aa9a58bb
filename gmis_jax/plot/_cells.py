"""Fill the cells of an unstructured mesh."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.tri import Triangulation

# A triangle spans a hole or a bay if an edge is this many times as long as is usual at its ends.
_SPANNING = 2.0
# The edge must also be so many sd beyond the usual, since random points have long edges by chance.
_UNUSUAL = 3.0
# A mesh that is longer than this against its width is stretched, or it would be a sliver.
SLENDER = 8.0


def filled(ax: Axes, x: Any, y: Any, values: np.ndarray, cells: Any, cmap: str) -> ScalarMappable:
    """Colour the cells by the `values` at the points (x, y).

    Without `cells`, the points are joined into triangles.
    """
    style: dict[str, Any] = {"cmap": cmap, "rasterized": True}
    if cells is None:
        ax.xaxis.update_units(x), ax.yaxis.update_units(y)
        places = np.column_stack([ax.convert_xunits(x), ax.convert_yunits(y)]).astype(float)
        if (cells := _within_the_outline(places)) is None:
            return ax.scatter(x, y, c=values, cmap=cmap)
    elif not isinstance(cells, Triangulation):
        parts = [np.asarray(cell) for cell in cells]
        if len(parts) == len(values) and all(cell.shape[1:] == (2,) for cell in parts):
            image = PolyCollection(parts, array=values, edgecolors="face", **style)
            ax.add_collection(image).axes.autoscale_view()  # type: ignore[union-attr]
            return image
        cells = Triangulation(x, y, _triangles(parts, len(values)))
    if len(values) == len(cells.x):
        return ax.tripcolor(cells, values, shading="gouraud", **style)
    if len(values) == len(cells.triangles):
        return ax.tripcolor(cells, facecolors=values, **style)
    raise ValueError(
        f"`cells` has {len(cells.x):,} nodes and {len(cells.triangles):,} triangles, but the field "
        f"has {len(values):,} values. It needs one for each node, or one for each triangle."
    )


def _triangles(cells: list[np.ndarray], count: int) -> np.ndarray:
    """Split each cell, given by the numbers of its corners, into a fan of triangles."""
    are_corners = all(
        cell.ndim == 1 and cell.dtype.kind in "iu" and len(cell) > 2 for cell in cells
    )
    if (
        not cells
        or not are_corners
        or not all(0 <= cell.min() <= cell.max() < count for cell in cells)
    ):
        raise ValueError(
            f"`cells` must hold either the numbers of each cell's corners among the {count:,} "
            f"points, counted from 0, or {count:,} polygons of shape (corner, 2), one for each "
            "value. It may also be a matplotlib Triangulation."
        )
    if len(cells) <= 4 < min(map(len, cells)):
        raise ValueError("`cells` must have a row for each cell, so pass its transpose.")
    return np.array(
        [[cell[0], *cell[i : i + 2]] for cell in cells for i in range(1, len(cell) - 1)]
    )


def _within_the_outline(places: np.ndarray) -> Triangulation | None:
    """Return Delaunay's triangles, less those across holes and bays.

    Returns None if the points lie on a line.
    """
    extents = np.ptp(places, axis=0)
    if len(places) < 3 or not extents.all():
        return None
    scaled = (places - places.min(axis=0)) / (extents if is_slender(*extents) else extents.max())
    try:
        triangles = Triangulation(*scaled.T).triangles
    except (RuntimeError, ValueError):
        return None
    ends = np.stack([triangles, np.roll(triangles, 1, axis=1)])
    lengths = np.linalg.norm(np.subtract(*scaled[ends]), axis=-1)
    # What is usual at a point: the mean log length of its edges, evened out over its neighbours.
    nodes, counts = ends.ravel(), np.maximum(np.bincount(ends.ravel(), minlength=len(places)), 1)
    usual = np.bincount(nodes, np.tile(np.log(lengths).ravel(), 2), len(places)) / counts
    usual = np.bincount(nodes, usual[ends[::-1]].ravel(), len(places)) / counts
    excess = np.log(lengths) - usual[ends].max(axis=0)
    spread = np.subtract(*np.quantile(excess, [0.84, 0.16])) / 2
    spans = (excess > max(np.log(_SPANNING), _UNUSUAL * spread)).any(axis=1)
    # No point may lose all its triangles, since its value would then not be shown.
    is_shown = np.isin(np.arange(len(places)), triangles[~spans])
    return Triangulation(
        places[:, 0], places[:, 1], triangles, spans & is_shown[triangles].all(axis=1)
    )


def is_slender(width: float, height: float) -> bool:
    return max(width, height) > SLENDER * min(width, height)

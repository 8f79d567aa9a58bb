"""Cover the places where kept draws found the frozen mixture far too thin."""

import numpy as np

from ..._mixture.components import Components
from ..mixture_fit import INFORMED, terms_at
from ..peaks.batched_optimiser import SAME_PEAK

# The heaviest points that get a component.
MENDED_POINTS = 16
# The weight of those components, beyond the points' own.
_MENDED_SHARE = 0.05


def mended(components: Components, points: np.ndarray, shares: np.ndarray) -> Components:
    """Add a wide component at each of the `points`, which held these `shares` of the weight.

    Each takes its shape from the nearest fitted one, and moves only in that one's directions.
    """
    fitted, leading = components.select(components.modes >= 0), points[:, : components.leading]
    added = []
    for point, nearest in zip(leading, terms_at(fitted, leading).argmax(axis=1), strict=True):
        wide = fitted.gaussians[nearest].wide_copy()
        along = wide.directions @ (point - wide.mean)
        # What the prior explains of an offset is only noise.
        is_informative = (wide.stds < INFORMED) | (np.abs(along) > SAME_PEAK)
        added.append(wide._replace(mean=wide.mean + (is_informative * along) @ wide.directions))
    patches = Components(np.sqrt(shares), tuple(added), np.full(len(added), -1))
    patches = patches._replace(weights=patches.weights / patches.weights.sum())
    share = min(_MENDED_SHARE + shares.sum(), 0.5)
    return Components.join([components, patches], [1 - share, share])

"""Mend: cover the places where kept draws found the frozen mixture far too thin."""

import numpy as np

from .._mixture.components import Components
from . import tuning
from .solving import terms_at


def mended(components: Components, points: np.ndarray, shares: np.ndarray) -> Components:
    """With a wide component at each of the `points`, which held these `shares` of the weight.

    Each takes its shape from the nearest fitted one, and moves only in that one's directions.
    """
    fitted, heads = components.select(components.modes >= 0), points[:, : components.head]
    added = []
    for head, nearest in zip(heads, terms_at(fitted, heads).argmax(axis=1), strict=True):
        own = fitted.gaussians[nearest].wide_copy()
        along = own.directions @ (head - own.mean)
        # What the prior explains of an offset is only noise.
        is_informative = (own.stds < tuning.INFORMED) | (np.abs(along) > tuning.SAME_PEAK)
        added.append(own._replace(mean=own.mean + (is_informative * along) @ own.directions))
    patches = Components(np.sqrt(shares), tuple(added), np.full(len(added), -1))
    patches = patches._replace(weights=patches.weights / patches.weights.sum())
    share = min(tuning.MENDED_SHARE + shares.sum(), 0.5)
    return Components.join([components, patches], [1 - share, share])

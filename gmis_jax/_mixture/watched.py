"""The directions in which a run's mixing is checked, whatever is kept of its fields."""

from typing import NamedTuple

import numpy as np

from .._base.batching import lengthened
from .components import Components

WATCHED = 32
# In prior sd.
_INFORMED = 0.9


class Tails(NamedTuple):
    """The thin tails that the draws must reach.

    Along each of the unit `directions`, in coefficients, the posterior beyond an edge has about
    this second moment about its centre.
    """

    directions: np.ndarray
    centres: np.ndarray
    edges: np.ndarray
    moments: np.ndarray


def watched_directions(components: Components, tails: Tails | None) -> np.ndarray:
    """Choose the directions in which mixing is checked, as rows in coefficients.

    They are any tails, the gaps between the components, informed directions of every strength, and
    then the leading coefficients.
    """
    length, quarter = max(components.leading, WATCHED), WATCHED // 4
    main, means = (
        components.main,
        [gaussian.mean for gaussian in components.select(components.modes >= 0).gaussians],
    )
    gaps = np.linalg.svd(np.array(means) - means[0], full_matrices=False)[2][
        : min(len(means) - 1, quarter)
    ]
    order = np.argsort(main.stds)
    # A ridge runs and bends along the widest of the informed directions, so all those are taken.
    widest = order[main.stds[order] < _INFORMED][-quarter // 2 :]
    others = order[~np.isin(order, widest)]
    informed = main.directions[
        [*widest, *others[:: len(others) // (2 * quarter - len(widest)) + 1]]
    ]
    parts = [gaps, informed] if tails is None else [tails.directions, gaps, informed]
    rows = np.vstack([lengthened(part, length) for part in parts])
    return np.vstack([rows, np.eye(WATCHED - len(rows), length)])

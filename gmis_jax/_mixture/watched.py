"""The directions in which a run's mixing is checked, whatever is kept of its fields."""

import numpy as np

from .._base.batching import lengthened
from .components import Components

WATCHED = 32


def watched_directions(components: Components) -> np.ndarray:
    """Rows in coefficients: the gaps between the components, informed directions of every
    strength, and then the leading coefficients."""
    length, quarter = max(components.head, WATCHED), WATCHED // 4
    main, means = (
        components.main,
        [own.mean for own in components.select(components.modes >= 0).gaussians],
    )
    gaps = np.linalg.svd(np.array(means) - means[0], full_matrices=False)[2][
        : min(len(means) - 1, quarter)
    ]
    by_strength = main.directions[np.argsort(main.stds)]
    informed = by_strength[:: len(by_strength) // (2 * quarter) + 1]
    rows = lengthened(np.vstack([gaps, informed]), length)
    return np.vstack([rows, np.eye(WATCHED - len(rows), length)])

"""Two problems that no tuning has seen. Keep it so: change nothing for their sake."""

from typing import Any

import numpy as np

from . import cases
from .profiles import POINTS, simulated


def basin() -> cases.Case:
    """Gravity at 15 stations over sediments whose floor lies at the depth 0.1 exp(u)."""
    offsets = (np.arange(15)[:, None] / 14 - POINTS) ** 2 + 0.02**2

    def anomaly(u: Any, xp: Any) -> Any:
        depths = 0.1 * xp.exp(u[..., None, :])
        return xp.log1p(depths**2 / offsets).mean(axis=-1)

    return simulated(anomaly, 0.2, 0.25, noise=0.03)


def river() -> cases.Case:
    """A black box: the depth at 12 gauges upstream of a weir, under the roughness 0.03 exp(u).

    The flow is steady, 2 m²/s down a slope of 1 in 2,000, and the reach is 30 km long.
    """
    discharge, slope, step = 2.0, 5e-4, 30_000 / len(POINTS)

    def depths(u: np.ndarray, _: Any) -> np.ndarray:
        depth, found = np.full(u.shape[:-1], 3.0), []
        for roughness in np.moveaxis(0.03 * np.exp(u), -1, 0):
            friction = (roughness * discharge) ** 2 / depth ** (10 / 3)
            # The step is linearly implicit, so that a rough stretch cannot make it overshoot.
            depth = depth + step * (friction - slope) / (1 + step * 10 / 3 * friction / depth)
            found.append(depth)
        return np.stack(found[4::5], axis=-1)

    return simulated(depths, 0.15, 0.09, noise=0.1, is_black_box=True)

"""What warm-up fits next: a tempered posterior in which no mode is allowed to become small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.weights import logsumexp, normalised, tempered
from .._mixture.components import Components
from .context import Context
from .weighted_pool import Pool

# A mode is given up only if its log share is this low both now and at temperature 1.
_HOPELESS = -30.0
# At temperature 1 the shares are final, and a mode below this one is not worth more solves.
_NEGLIGIBLE = np.log(1e-4)


class Target(NamedTuple):
    """The pool's rows with boosted, normalised `weights`. Dividing by `boost` undoes that."""

    temperature: float
    weights: np.ndarray
    boost: np.ndarray
    size: float


class Targets:
    """The targets at all temperatures, given the modes that have been found."""

    def __init__(self, pool: Pool, fitted: Components, context: Context) -> None:
        self._log_likelihoods, self._log_density = pool.log_likelihoods, pool.log_density
        self._repeats = pool.repeats
        self._mode_count = fitted.modes.max() + 1
        self._mode = np.zeros(len(self._repeats), int)
        if self._mode_count > 1:
            self._mode = fitted.modes[context.log_terms(fitted, pool.rows.heads).argmax(axis=1)]
        self._final_shares = self._log_shares(self._log_weights(1.0))

    def at(self, temperature: float) -> Target:
        log_weights = self._log_weights(temperature)
        shares = self._log_shares(log_weights)
        if temperature < 1:
            alive = np.maximum(shares, self._final_shares) > _HOPELESS
        else:
            alive = shares > _NEGLIGIBLE
        floor = np.log(0.5 / max(alive.sum(), 1))
        log_boost = np.where(alive, np.clip(floor - shares, 0, -2 * _HOPELESS), 0)[self._mode]
        weights = normalised(log_weights + log_boost)
        size = 1 / (weights**2 @ self._repeats) if weights.any() else 0.0
        return Target(temperature, weights, np.exp(log_boost), size)

    def _log_weights(self, temperature: float) -> np.ndarray:
        return tempered(self._log_likelihoods, temperature) - self._log_density

    def _log_shares(self, log_weights: np.ndarray) -> np.ndarray:
        if self._mode_count == 1:
            return np.zeros(1)
        in_mode = self._mode == np.arange(self._mode_count)[:, None]
        return logsumexp(np.where(in_mode, log_weights, -np.inf)) - logsumexp(log_weights)


def furthest(start: float, holds: Callable[[float], bool]) -> float:
    """The highest temperature at which `holds`, by bisection on the logarithm of the rise."""
    if start == 1 or holds(1.0):
        return 1.0
    low, high = np.log(max(1e-4 * start, 1e-300)), np.log1p(-start)
    if not holds(start + np.exp(low)):
        return start
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(start + np.exp(middle)) else (low, middle)
    return float(start + np.exp(low))

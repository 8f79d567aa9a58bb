"""What is fitted next: a tempered posterior in which no mode is allowed to become small."""

from typing import NamedTuple

import numpy as np

from ..._base.weights import logsumexp, normalised, tempered
from ..._mixture.components import Components
from ..mixture_fit import LEAST_SHARE, LOWEST, NEGLIGIBLE, terms_at

# A mode is given up if its log share is below this both now and at temperature 1.
_HOPELESS = -30.0


class Rows(NamedTuple):
    """Solves to fit to: coordinates, log-likelihoods, and the log density that they came from.

    That density is against the prior. It takes `repeats` rows to make one independent draw.
    """

    points: np.ndarray
    values: np.ndarray
    log_density: np.ndarray
    repeats: np.ndarray
    residuals: np.ndarray | None = None

    @property
    def log_evidence(self) -> float:
        """The log evidence by importance sampling. The density counts each proposal's rows."""
        return float(logsumexp(self.values - self.log_density))


class Target(NamedTuple):
    """The rows' biased, normalised `weights`. Dividing by `bias` gives the true ones."""

    temperature: float
    weights: np.ndarray
    bias: np.ndarray
    size: float


class Targets:
    """The targets at all temperatures, given the modes that have been found."""

    def __init__(self, rows: Rows, fitted: Components) -> None:
        self._rows, self._count = rows, fitted.modes.max() + 1
        self._mode = np.zeros(len(rows.values), int)
        if self._count > 1:
            self._mode = fitted.modes[terms_at(fitted, rows.points).argmax(axis=1)]
        self._final_shares = self._log_shares(rows.values - rows.log_density)

    def at(self, temperature: float) -> Target:
        """Return the target at `temperature`, with the weights of small modes raised."""
        log_weights = tempered(self._rows.values, temperature) - self._rows.log_density
        shares = self._log_shares(log_weights)
        alive = np.maximum(shares, self._final_shares) > _HOPELESS
        if temperature == 1:
            alive = shares > NEGLIGIBLE
        floor = np.log(LEAST_SHARE / max(alive.sum(), 1))
        log_bias = np.where(alive, np.clip(floor - shares, 0, -2 * _HOPELESS), 0)[self._mode]
        weights = normalised(log_weights + log_bias)
        size = 1 / (weights**2 @ self._rows.repeats) if weights.any() else 0.0
        return Target(temperature, weights, np.exp(log_bias), size)

    def furthest(self, start: float, size: float) -> Target:
        """Return the target at the highest temperature that leaves this effective `size`.

        It is found by bisection on the rise from `start`.
        """
        if start == 1 or self.at(1.0).size >= size:
            return self.at(1.0)
        low, high = np.log(max(1e-4 * start, 1e-3 / -LOWEST)), np.log1p(-start)
        while high - low > 0.02:
            middle = (low + high) / 2
            holds = self.at(start + np.exp(middle)).size >= size
            low, high = (middle, high) if holds else (low, middle)
        return self.at(min(float(start + np.exp(low)), 1.0))

    def _log_shares(self, log_weights: np.ndarray) -> np.ndarray:
        if self._count == 1:
            return np.zeros(1)
        in_mode = self._mode == np.arange(self._count)[:, None]
        return logsumexp(np.where(in_mode, log_weights, -np.inf)) - logsumexp(log_weights)

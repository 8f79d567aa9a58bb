"""Counts, whose rates the model predicts."""

from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln, xlogy

from .._base.arrays import Array
from .observations import Observations
from .parts import DataLikelihood, Law, Noise, Pointwise, Reader, by_status

# Where nothing was counted, a rate of 0 is as good as this one, whose log is finite.
_LEAST_RATE = 1e-30


@final
class PoissonLikelihood(DataLikelihood):
    """The likelihood of counts, Σ log Poisson(counts; forward(u)), normalised.

    Args:
        forward: A JAX function or a black box, from a field to the rate of each count. A rate that
            is negative or NaN is a failed solve.
        counts: Whole numbers, none negative. NaN marks a missing one.
    """

    def __init__(self, forward: Callable[[Any], Any], counts: Any) -> None:
        observations = Observations("counts", counts)
        if (bad := observations.flat[(observations.flat < 0) | (observations.flat % 1 != 0)]).size:
            raise ValueError(
                f"`counts` must be whole numbers, none negative, but one is {bad[0]:g}. Pass the "
                "raw counts, put any exposure in `forward`, and mark a missing one with NaN."
            )
        super().__init__(forward, CountingNoise(observations))


class RateReader(Reader):
    """Reads rates as log(rate / count), with a count of 0 taken as 1."""

    name, scale_name = "`forward`", "noise sd"

    def __init__(self, observations: Observations) -> None:
        self._observations, self.size = observations, observations.values.size
        self._unit, self.target = np.maximum(observations.flat, 1), observations.target
        self.precision = np.sqrt(self._unit)

    def name_entry(self, index: int) -> str:
        return self._observations.name_prediction(index)

    def flat(self, output: Any, xp: Any) -> Any:
        return self._observations.predicted(output, xp)

    def features(self, flat: Any, xp: Any) -> Any:
        ratios = xp.where(self._observations.observed, flat / self._unit, 1)
        is_idle = (self._observations.flat == 0) & (ratios >= 0) & (ratios < _LEAST_RATE)
        logs = xp.log(xp.where(is_idle, _LEAST_RATE, ratios))
        # A rate that overflows has a likelihood of 0, and is no failure.
        return self._observations.with_status(xp.minimum(flat, 0), logs, xp)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        return np.where(self._observations.observed, np.exp(features) * self._unit, np.nan)

    def pulled_back(self, flat: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return np.where(self._observations.observed & (flat > 0), slopes / flat, 0)


class Deviance(Law):
    log_normaliser: Float[Array, "1"]
    counts: Float[Array, " datum"]
    observed: Bool[Array, " datum"]

    def value(self, features: jax.Array) -> jax.Array:
        return self.assessed(features, jnp.zeros(0))[0]

    def assessed(self, features: jax.Array, spare: jax.Array) -> tuple[jax.Array, ...]:
        excess = jnp.expm1(features)
        terms = jnp.where(self.counts > 0, self.counts * (excess - features), jnp.exp(features))
        half = jnp.sum(terms, where=self.observed)
        value = by_status(features, jnp.sum(self.log_normaliser) - half)
        return value, 2 * half / jnp.sum(self.observed), spare

    def precisions(self, features: jax.Array) -> jax.Array:
        return jnp.maximum(self.counts, 1) * jnp.exp(features)


class CountingNoise(Noise):
    def __init__(self, observations: Observations) -> None:
        counts, self.observations = observations.flat, observations
        # The log-likelihood of rates that equal the counts.
        self._peaks = xlogy(counts, counts) - counts - gammaln(counts + 1)
        self.reader = RateReader(observations)
        self.law = Deviance(np.array([self._peaks.sum()]), counts, observations.observed)

    def pointwise(
        self,
        rows: np.ndarray,
        features: np.ndarray,
        scores: np.ndarray,
        generator: np.random.Generator,
    ) -> Pointwise:
        counts, logs = self.observations.flat[rows], features[..., 0, :]
        rates = self.predicted(rows, logs)
        values = self._peaks[rows] - np.where(counts > 0, counts * (np.expm1(logs) - logs), rates)
        return Pointwise(values, generator.poisson(np.nan_to_num(rates)).astype(float))

    def predicted(self, rows: np.ndarray, features: np.ndarray) -> np.ndarray:
        return np.maximum(self.observations.flat[rows], 1) * np.exp(features)

    def typical_errors(self, rows: np.ndarray, features: np.ndarray, scores: np.ndarray) -> Any:
        return np.sqrt(np.maximum(self.observations.flat[rows], 1))

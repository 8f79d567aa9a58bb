"""Independent errors, normal or Student-t, whose scale is known, unknown, or a function."""

import copy
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from .._base.arrays import Array
from .._base.checks import require_jax_can_hold
from .._base.conversion import real_array
from .._base.distributions import is_distribution, positive_distribution
from . import levels
from .level_prior import LevelPrior, Levels, level_priors, log_range
from .observations import Observations, as_array
from .parts import Law, Noise, Pointwise, Reader, Source, by_status


class ErrorReader(Reader):
    """Reads predictions as (prediction − datum) × `whitening`, a vector or a matrix."""

    name = "`forward`"

    def __init__(
        self, observations: Observations, whitening: np.ndarray, knows_noise: bool = True
    ) -> None:
        self.knows_noise = knows_noise
        self.scale_name = "noise sd" if knows_noise else "times the likely noise"
        self._observations, self._whitening, self.size = observations, whitening, len(whitening)
        self.target = observations.target

    def name_entry(self, index: int) -> str:
        return self._observations.name_prediction(index)

    def flat(self, output: Any, xp: Any) -> Any:
        return self._observations.predicted(output, xp)

    def features(self, flat: Any, xp: Any) -> Any:
        if xp is jnp:
            scales = self._whitening if self._whitening.ndim == 1 else np.diag(self._whitening)
            noise = 1 / scales[scales > 0]
            sizes = np.abs(self._observations.flat[scales > 0]) + noise
            require_jax_can_hold("`data` or its noise", np.append(sizes, noise))
        errors = xp.where(self._observations.observed, flat - self._observations.flat, 0)
        if self._whitening.ndim == 1:
            whitened = errors * self._whitening
        else:
            exactly = {} if xp is np else {"precision": "highest"}
            whitened = xp.matmul(errors, self._whitening.T, **exactly)
        return self._observations.with_status(flat, whitened, xp)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        seen, whitening = self._observations.observed, self._whitening
        errors = np.full(features.shape, np.nan)
        if whitening.ndim == 1:
            errors[..., seen] = features[..., seen] / whitening[seen]
        else:
            errors[..., seen] = features[..., seen] @ np.linalg.inv(whitening[np.ix_(seen, seen)]).T
        return errors + self._observations.flat

    def pulled_back(self, flat: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return slopes * self._whitening if self._whitening.ndim == 1 else slopes @ self._whitening


class ScaleReader(Reader):
    """Reads a function's noise scales as their logs, in `unit`s."""

    def __init__(self, name: str, observations: Observations, unit: np.ndarray) -> None:
        self.name, self.size = f"`{name}`", len(unit)
        self._observations, self._unit = observations, unit
        self.target = observations.target.spread()

    def flat(self, output: Any, xp: Any) -> Any:
        output = self.target.numbers(self.name, output)
        array = as_array(self.name, self._observations.matched(self.name, output), xp)
        return self._observations.spread(self.name.strip("`"), array, xp, by_column=True)

    def features(self, flat: Any, xp: Any) -> Any:
        ratios = xp.where(self._observations.observed, flat / self._unit, 1)
        return xp.where(ratios > 0, xp.log(ratios), np.nan)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        return np.where(self._observations.observed, np.exp(features) * self._unit, np.nan)

    def pulled_back(self, flat: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return np.where(self._observations.observed, slopes / flat, 0)


class ScaledErrors(Law):
    """The law of normal or Student-t errors.

    The features are errors in some unit, and then any log scales in that unit.

    Scales that are `unknown` have one entry for each of the `groups`.
    """

    # An array, since a scalar would be written into the program and force a new compilation.
    log_normaliser: Float[Array, "1"]
    observed: Bool[Array, " datum"]
    unknown: Levels | None = None
    groups: Int[Array, " datum"] | None = None
    df: float | None = eqx.field(static=True, default=None)
    has_scales: bool = eqx.field(static=True, default=False)

    @property
    def is_least_squares(self) -> bool:
        return self.df is None and self.unknown is None and not self.has_scales

    def value(self, features: jax.Array) -> jax.Array:
        return self.assessed(features, self._medians())[0]

    def assessed(self, features: jax.Array, spare: jax.Array) -> tuple[jax.Array, ...]:
        value, scores, log_scales = self._solved(features, spare)
        squares = (features[: len(self.observed)] * jnp.exp(-log_scales)) ** 2
        return by_status(features, value), self._misfit(squares), scores

    def precisions(self, features: jax.Array) -> jax.Array:
        log_scales, errors = (
            self._solved(features, self._medians())[2],
            features[: len(self.observed)],
        )
        weights = jnp.exp(-2 * log_scales) * jnp.ones_like(errors)
        if self.df is not None:
            weights *= (self.df + 1) / (self.df + weights * errors**2)
        return jnp.append(weights, jnp.full(len(features) - len(errors), 2))

    def _medians(self) -> jax.Array:
        return jnp.zeros(0 if self.unknown is None else len(self.unknown.gains))

    def _solved(self, features: jax.Array, spare: jax.Array) -> tuple[jax.Array, ...]:
        """Return the value, the scores of the unknown scales, and each datum's log scale."""
        constant, unknown, size = jnp.sum(self.log_normaliser), self.unknown, len(self.observed)
        if unknown is None:
            log_scales = features[size:] if self.has_scales else jnp.zeros(())
            terms = self._penalties((features[:size] * jnp.exp(-log_scales)) ** 2) + log_scales
            return constant - jnp.sum(terms), spare, log_scales

        def by_group(terms: Array) -> jax.Array:
            if self.groups is None:
                return jnp.sum(terms, axis=-1, keepdims=True)
            return jax.ops.segment_sum(terms.T, self.groups, len(spare)).T

        def by_datum(values: jax.Array) -> jax.Array:
            return values if self.groups is None else values[..., self.groups]

        floor = -log_range(jnp.result_type(float))
        errors = features * by_datum(jnp.asarray(unknown.gains))
        counts, sums = by_group(1.0 * self.observed), by_group(errors**2)

        def at_scores(scores: jax.Array) -> jax.Array:
            logs = jnp.maximum(exact := unknown.logs(scores), floor)
            # Below that floor the weights would overflow, so the fall goes on as Student's does.
            weights, heights = (
                jnp.exp(-2 * logs),
                -counts * (logs + (self.df or 1) * (logs - exact)),
            )
            if self.df is None:
                return heights - weights * sums / 2
            return heights - by_group(self._penalties(by_datum(weights) * errors**2))

        total, scores = levels.integrated(at_scores, spare, unknown.span)
        # An overflow of every square leaves no peak to integrate.
        value = jnp.where(jnp.isfinite(total), constant + total, -jnp.inf)
        logs = jnp.maximum(unknown.logs(scores), floor) - jnp.log(unknown.gains)
        return value, scores, by_datum(logs)

    def _penalties(self, squares: jax.Array) -> jax.Array:
        return squares / 2 if self.df is None else (self.df + 1) / 2 * jnp.log1p(squares / self.df)

    def _misfit(self, squares: jax.Array) -> jax.Array:
        """Return the mean squared normalised misfit, or its analogue for Student's t.

        A few outliers are what Student's t is for, so none counts beyond its 99% quantile.
        """
        if self.df is None:
            return jnp.sum(squares) / jnp.sum(self.observed)
        typical = special.stdtrit(self.df, np.minimum(np.arange(1000.5, 2000) / 2000, 0.995)) ** 2
        terms = jnp.log1p(jnp.minimum(squares, float(typical[-1])) / self.df)
        return terms.sum() / jnp.sum(self.observed) / float(np.log1p(typical / self.df).mean())


class IndependentNoise(Noise):
    """Independent normal or Student-t noise, whose scale came from the argument `name`."""

    def __init__(self, name: str, observations: Observations, scale: Any, df: float | None) -> None:
        self.observations, self._df, self._groups = observations, df, None
        self._name = name
        self._prior: LevelPrior | None = None
        self._has_scales = callable(scale) and not is_distribution(scale)
        self._priors: dict[str, LevelPrior] = {}
        if is_distribution(scale):
            distribution = positive_distribution(name, scale, observations.target.spread())
            distribution = distribution.matched(name, observations.labels, observations.name)
            numbers = np.arange(distribution.low.size).reshape(distribution.shape)
            groups, seen = observations.spread(name, numbers, by_column=True), observations.observed
            self._priors = level_priors(name, distribution, observations.flat[seen], groups[seen])
            self._groups = groups if numbers.size > 1 else None
            self._settle_levels()
        elif self._has_scales:
            values = observations.flat[observations.observed]
            self._settle(np.full(observations.values.size, values.std() or abs(values).max() or 1))
        else:
            self._settle(_known_scales(name, observations, scale))

    def _settle_levels(self) -> None:
        self._prior = prior = self._priors[jnp.result_type(float).name]
        self.hyperparameter = prior.hyperparameter
        groups = 0 if self._groups is None else self._groups
        self._settle(prior.feature_units[groups], prior.working_units[groups])

    def _settle(self, unit: np.ndarray, working_unit: np.ndarray | None = None) -> None:
        """Build the readers and the law. Features are in `unit`s; the law may work in others."""
        observations, observed = self.observations, self.observations.observed
        self._unit = np.where(observed, unit, 1.0)
        knows_noise = self._prior is None and not self._has_scales
        self.reader = ErrorReader(observations, observed / self._unit, knows_noise)
        self.scale_reader = ScaleReader(self._name, observations, self._unit)
        log_units = np.log(np.where(observed, unit if working_unit is None else working_unit, 1))
        constant = np.array([observed.sum() * self._peak - log_units.sum()])
        unknown = (self._prior and self._prior.levels, self._groups)
        self.law = ScaledErrors(constant, observed, *unknown, self._df, self._has_scales)

    def in_present_precision(self) -> "IndependentNoise":
        if self._prior is self._priors.get(jnp.result_type(float).name):
            return self
        noise = copy.copy(self)
        noise._settle_levels()
        return noise

    def sources(self, scale: Callable[[Any], Any]) -> tuple[Source, ...]:
        return (Source(scale, self.scale_reader),) if self._has_scales else ()

    @property
    def _peak(self) -> float:
        """The log density of an error of 0, at a scale of 1."""
        if self._df is None:
            return -math.log(2 * math.pi) / 2
        return -special.betaln(self._df / 2, 0.5) - math.log(self._df) / 2

    def _levels(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        if self._prior is None:
            return np.ones(())
        levels = self._prior.levels
        found = np.exp(levels.logs(scores, np)) / levels.gains
        return found if self._groups is None else found[..., self._groups[rows]]

    def pointwise(
        self,
        rows: np.ndarray,
        features: np.ndarray,
        scores: np.ndarray,
        generator: np.random.Generator,
    ) -> Pointwise:
        errors, unit, df = features[..., 0, :], self._unit[rows], self._df
        scales = np.exp(features[..., 1, :]) if self._has_scales else self._levels(rows, scores)
        squares = (errors / scales) ** 2
        penalties = squares / 2 if df is None else (df + 1) / 2 * np.log1p(squares / df)
        shape = errors.shape
        noise = generator.standard_normal(shape) if df is None else generator.standard_t(df, shape)
        replicated = self.observations.flat[rows] + unit * (errors + scales * noise)
        return Pointwise(self._peak - np.log(unit * scales) - penalties, replicated)

    def predicted(self, rows: np.ndarray, features: np.ndarray) -> np.ndarray:
        return self.observations.flat[rows] + self._unit[rows] * features

    def typical_errors(self, rows: np.ndarray, features: np.ndarray, scores: np.ndarray) -> Any:
        scales = np.exp(features[1]) if self._has_scales else self._levels(rows, scores)
        return self._unit[rows] * scales

    def is_beyond_its_table(self, scores: np.ndarray) -> np.ndarray:
        if self._prior is None:
            return super().is_beyond_its_table(scores)
        least, greatest = self._prior.accurate
        return np.any((scores < least) | (scores > greatest), axis=-1)

    def fingerprint(self) -> np.ndarray | None:
        return self.observations.observed / self._unit


def _known_scales(name: str, observations: Observations, given: Any) -> np.ndarray:
    """Check the given scales, and return one for each datum.

    A reading with infinite noise is ignored.
    """
    given = observations.target.spread().numbers(f"`{name}`", given)
    matched = observations.matched(f"`{name}`", given)
    scales = real_array(name, matched, allow_nan=True, allow_infinity=True)
    scales = observations.spread(name, scales, by_column=matched is not given)
    observations.ignore(scales == np.inf)
    if (used := real_array(name, scales[observations.observed])).min() <= 0:
        raise ValueError(
            f"`{name}` must be positive, but got {used.min():g}. For an exact reading give a "
            "small value, and to ignore one give infinity."
        )
    return scales

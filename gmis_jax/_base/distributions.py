"""SciPy's two kinds of distribution, read into one form without importing scipy.stats."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .labels import Labels, aligned, are_telling
from .parameters import settled
from .units import Target

Quantile = Callable[[np.ndarray], np.ndarray]


class Distribution(NamedTuple):
    """Independent continuous variables, of the shape of their bounds `low` and `high`.

    `below(p)` is the value with probability p under it, and `above(p)` that with p over it.
    """

    below: Quantile
    above: Quantile
    low: np.ndarray
    high: np.ndarray
    labels: Labels = None
    hides_labels: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Return the quantiles at these standard normal scores, (score, entry)."""
        values, tails = np.empty((len(scores), self.low.size)), ndtr(-np.abs(scores))
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            for quantile, rows in ((self.below, scores <= 0), (self.above, scores > 0)):
                if rows.any():
                    found = quantile(tails[rows].reshape(-1, *[1] * len(self.shape)))
                    values[rows] = np.reshape(found, (rows.sum(), -1))
        return values

    def matched(self, name: str, labels: Labels, whose: str) -> "Distribution":
        """Put the entries in the order of `labels`, which are those of the argument `whose`."""
        is_partial = self.labels and tuple(map(len, self.labels)) != self.shape
        if are_telling(labels) and (self.hides_labels or is_partial):
            warnings.warn(
                f"`{name}` is matched to `{whose}` by position, as its parameters do not show a "
                "label for each entry. SciPy's newer objects drop them. To match by label, use a "
                "frozen distribution such as scipy.stats.lognorm(0.5, scale=series).",
                stacklevel=2,
            )
        if not self.labels or is_partial:
            return self
        numbers = np.arange(self.low.size).reshape(self.shape)
        numbers = aligned(f"`{name}`", numbers, labels, whose, self.labels)

        def reordered(quantile: Quantile) -> Quantile:
            return lambda tails: np.reshape(
                quantile(tails.reshape(-1, *[1] * len(self.shape))), (len(tails), -1)
            )[:, numbers]

        bounds = (self.low.ravel()[numbers], self.high.ravel()[numbers])
        return Distribution(reordered(self.below), reordered(self.above), *bounds)


def is_distribution(value: Any) -> bool:
    if isinstance(value, Distribution):
        return True
    if isinstance(value, list | tuple):
        return any(map(is_distribution, value))
    kind = value if isinstance(value, type) else type(value)
    return kind.__module__.startswith("scipy.stats") or any(
        hasattr(value, name) for name in ("ppf", "icdf")
    )


def read_distribution(name: str, value: Any, target: Target | None = None) -> Distribution:
    """Check a SciPy distribution, or a list of them, and read it as a `Distribution`.

    Quantities among its parameters are converted to `target`, or else to one of their units.
    """
    if isinstance(value, Distribution):
        return value
    if isinstance(value, list | tuple):
        return _stacked(name, value, target)
    family = getattr(value, "dist", value)
    kinds = {kind.__name__ for kind in type(family).__mro__}
    if kinds & {"rv_discrete", "DiscreteDistribution"}:
        raise TypeError(
            f"`{name}` must be continuous, but got a discrete distribution. Every prior is a "
            "smooth map from normal coefficients, and steps would give the sampler no slope to "
            "follow. For a few alternatives use a MixtureLikelihood, or round a continuous one."
        )
    is_family = any(
        value is member for member in vars(sys.modules.get("scipy.stats", sys)).values()
    )
    if isinstance(value, type) or is_family or bool(getattr(value, "numargs", None)):
        raise TypeError(
            f"`{name}` must be a frozen distribution, but got a family of them. Give it its "
            "parameters, as in scipy.stats.lognorm(0.5, scale=0.2)."
        )
    methods = ("icdf", "iccdf") if hasattr(value, "icdf") else ("ppf", "isf")
    if not all(hasattr(value, method) for method in (*methods, "support")):
        raise TypeError(
            f"`{name}` must be a distribution of one variable, with quantiles, but got a "
            f"{type(value).__name__}. For a multivariate normal use GaussianPrior.from_covariance."
        )
    value, labels, hides_labels = settled(name, value, target)
    below, above = (getattr(value, method) for method in methods)
    with np.errstate(all="ignore"):
        median, low, high = np.broadcast_arrays(below(0.5), *value.support())
    if not np.all((low <= median) & (median <= high) & (low < high)):
        raise ValueError(
            f"`{name}` has parameters that SciPy finds invalid, such as a scale that is not "
            "positive. For a fixed parameter use GaussianPrior.independent(value, 0)."
        )
    return Distribution(below, above, low.astype(float), high.astype(float), labels, hides_labels)


def positive_distribution(name: str, value: Any, target: Target | None = None) -> Distribution:
    distribution = read_distribution(name, value, target)
    if distribution.low.min() < 0:
        raise ValueError(
            f"`{name}` must be positive, but its distribution reaches down to "
            f"{distribution.low.min():g}. Use one such as scipy.stats.lognorm or halfnorm."
        )
    return distribution


def _stacked(name: str, values: Any, target: Target | None) -> Distribution:
    parts = [read_distribution(name, value, target) for value in values if is_distribution(value)]
    if len(parts) < len(values) or any(part.shape for part in parts):
        raise TypeError(
            f"`{name}` must list only numbers, or only distributions of one number each. To hold "
            "one entry nearly fixed, give it a narrow distribution."
        )
    below, above, low, high = zip(*(part[:4] for part in parts), strict=True)

    def side_by_side(quantiles: tuple[Quantile, ...]) -> Quantile:
        return lambda tails: np.concatenate([quantile(tails) for quantile in quantiles], axis=-1)

    return Distribution(side_by_side(below), side_by_side(above), np.array(low), np.array(high))

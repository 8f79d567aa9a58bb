"""Random linear problems whose difficulty lies in their forecasts.

Each entry of a forecast is a function of one cell, whose posterior is normal. Thresholds stand at
random quantiles of that posterior, so that both sides of them matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import gmis_jax as gm
from benchmarks.problems import cases
from benchmarks.problems.judging import FIELD, SENTINEL, Problem, Quantity
from benchmarks.problems.linear_problems import (
    correlate_roughly,
    draw_averages,
    is_positive,
    simulate_data,
)

# A field so small, with data so few, that only the forecasts are hard to learn.
_POINTS = np.linspace(0, 1, 40)
_DATA = 6
# The highest of these lies at least 13 posterior sd above the count's threshold.
_COUNTS = np.arange(32)
_MAP_SHAPE = (3, 4)


class _Readings(NamedTuple):
    length: float
    matrix: np.ndarray
    data: np.ndarray
    noise: float
    answer: cases.Answer


def build_bounded_forecasts(number: int) -> Problem:
    """Build a problem that forecasts a positive flow, a count of days and a flag."""
    generator = np.random.default_rng([14, number])
    readings = _draw_readings(generator)
    cells = generator.choice(len(_POINTS), 3, replace=False)
    flow, days, flood = map(stats.norm, readings.answer.mean[cells], readings.answer.std[cells])
    rate, chance = generator.uniform(1, 3), generator.uniform(0.1, 0.9)
    start, step = days.ppf(generator.uniform(0.02, 0.3)), days.std() * generator.uniform(0.5, 1.5)
    bank = flood.isf(chance)

    def forecast(u: np.ndarray) -> dict[str, Any]:
        for_flow, for_days, for_flood = u[cells]
        return {
            "flow": np.exp(rate * for_flow),
            "days": int(max(for_days - start, 0) // step),
            "flood": bool(for_flood > bank),
        }

    masses = np.diff(days.cdf(start + step * (_COUNTS + 1)), prepend=0)
    mean_days = masses @ _COUNTS
    answers = {
        "flow": Quantity(rate * flow.mean(), rate * flow.std(), np.log, is_positive),
        "days": Quantity(
            mean_days, np.sqrt(masses @ (_COUNTS - mean_days) ** 2), is_possible=_is_count
        ),
        "flood": Quantity(chance, np.sqrt(chance * (1 - chance)), is_possible=_is_flag),
    }
    return _assemble(readings, forecast, answers)


def build_dry_cells(number: int) -> Problem:
    """Build a problem whose forecasts are NaN below a bed, and the sentinel above a ceiling.

    "level" is often NaN, and "head" is the sentinel now and then. The first row of "map" has a
    cell that is never wet and three that always are. In its second row cells dry out, and in its
    third they also meet the sentinel.
    """
    generator = np.random.default_rng([15, number])
    readings = _draw_readings(generator)
    level, head = generator.choice(len(_POINTS), 2, replace=False)
    mapped = np.sort(generator.choice(len(_POINTS), np.prod(_MAP_SHAPE), replace=False))
    dry, failed = generator.uniform(0.05, 0.7, _MAP_SHAPE), generator.uniform(0.02, 0.1, _MAP_SHAPE)
    dry[0], failed[:2] = [1, 0, 0, 0], 0
    layouts = {
        "level": (level, generator.uniform(0.1, 0.7), 0.0),
        "head": (head, 0.0, generator.uniform(0.02, 0.1)),
        "map": (mapped.reshape(_MAP_SHAPE), dry, failed),
    }
    answers, limits = {}, {}
    for name, (cells, nan_share, sentinel_share) in layouts.items():
        mean, std = readings.answer.mean[cells], readings.answer.std[cells]
        low, high = stats.norm.ppf(nan_share), stats.norm.isf(sentinel_share)
        rest = stats.truncnorm(low, high, mean, std)
        answers[name] = Quantity(
            rest.mean(), rest.std(), nan_share=nan_share, sentinel_share=sentinel_share
        )
        limits[name] = (cells, mean + std * low, mean + std * high)

    def forecast(u: np.ndarray) -> dict[str, Any]:
        return {
            name: np.where(u[cells] < bed, np.nan, np.where(u[cells] > ceiling, SENTINEL, u[cells]))
            for name, (cells, bed, ceiling) in limits.items()
        }

    return _assemble(readings, forecast, answers)


def _draw_readings(generator: np.random.Generator) -> _Readings:
    length, noise = generator.uniform(0.1, 0.5), 10 ** generator.uniform(-1.3, -0.7)
    covariance = correlate_roughly(_POINTS, length)
    matrix = draw_averages(generator, _POINTS, _DATA, generator.uniform(0.03, 0.1))
    data = simulate_data(generator, covariance, matrix, noise)
    answer = cases.linear_answer(covariance, matrix, data, noise)
    return _Readings(length, matrix, data, noise, answer)


def _assemble(
    readings: _Readings,
    forecast: Callable[[np.ndarray], dict[str, Any]],
    answers: dict[str, Quantity],
) -> Problem:
    model = gm.BlackBox(lambda u: (readings.matrix @ u, forecast(u)))
    return Problem(
        gm.GaussianPrior.from_kernel(gm.kernels.Exponential(readings.length), _POINTS),
        gm.GaussianLikelihood(model, readings.data, readings.noise),
        readings.answer.log_evidence,
        {FIELD: Quantity(readings.answer.mean, readings.answer.std)},
        forecasts=answers,
    )


def _is_count(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.round(values))


def _is_flag(values: np.ndarray) -> np.ndarray:
    return (values == 0) | (values == 1)

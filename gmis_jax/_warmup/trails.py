"""Follow the posterior outwards from its modes, wherever it falls more gently than a Gaussian."""

from typing import NamedTuple

import numpy as np

from .._base.batching import in_batches, joined, lengthened
from .._base.weights import logsumexp
from .._mixture.components import Components, Gaussian
from . import tuning
from .knowledge import Knowledge, coordinates
from .peaks import Climber
from .solving import terms_at, values_of


class Trail(NamedTuple):
    """`knots` lie ever further from the mean of `home`, and the next along the whitened `heading`.

    `heights` are their log posterior densities.
    """

    home: Gaussian
    heading: np.ndarray
    knots: tuple[np.ndarray, ...] = ()
    heights: tuple[float, ...] = ()


def followed(state: Knowledge, climber: Climber) -> list[Trail]:
    """A power iteration on ever larger spheres. The slope of the log weight is 0 wherever a
    Gaussian is right, so it points along the tail even from a start that is far off it."""
    living, ended = _first_trails(state), []
    # The starts as they are, a turn to find the heading, and then the knots.
    for turn, radius in enumerate([1.0, tuning.RADII[0], *tuning.RADII]):
        if not living or not climber.can_afford(-(-len(living) // climber.lanes) * climber.lanes):
            break
        points = np.array([t.home.mean + t.home.scaled(radius * t.heading) for t in living])
        rows = lengthened(points @ state.basis, climber.dimension)
        lanes = climber.lanes if state.is_differentiable else len(rows)
        values, slopes = in_batches(climber.force, rows, lanes)
        heights = values_of(values) - 0.5 * np.sum(points**2, axis=1)
        slopes = np.where(np.isfinite(slopes), slopes, 0).astype(float)
        slopes = coordinates(state.basis, slopes) - points
        earlier, living = living, []
        for row in np.argsort(-heights):
            trail, height = earlier[row], heights[row]
            pull = radius * trail.heading + trail.home.scaled(slopes[row])
            if turn > 1:
                knots, passed = (*trail.knots, points[row]), (*trail.heights, height)
                trail = trail._replace(knots=knots, heights=passed)
            is_heavy = np.linalg.norm(pull) > tuning.HEAVY_PULL * max(radius, tuning.RADII[0])
            if is_heavy and height > max(trail.heights, default=-np.inf) - tuning.DEEPEST:
                trail = trail._replace(heading=pull / np.linalg.norm(pull))
                living += [trail] * _is_new(trail, living)
            else:
                ended.append(trail)
    return [trail for trail in living + ended if len(trail.knots) > 1]


def _first_trails(state: Knowledge) -> list[Trail]:
    """From the posterior's points that lie furthest above the cores of its modes."""
    starts = state.starts
    seen = [(coordinates(state.basis, starts.coefficients), starts.branches[:, state.branch])]
    cores = _cores(state.fit.unbiased, seen[0][0])
    if state.population:
        seen += [own[:2] for own in state.population.snapshots]
    else:
        seen += [(own.points, own.solves.branches[:, state.branch]) for own in state.rounds.pool]
    points, values = joined(seen)
    values, terms = values_of(values), terms_at(cores, points)
    heights = values - 0.5 * np.sum(points**2, axis=1, dtype=float)
    rows = np.flatnonzero(heights > heights[: len(starts.branches)].min() - tuning.LACKED)
    trails: list[Trail] = []
    for row in rows[np.argsort(logsumexp(terms[rows]) - values[rows])]:
        home = cores.gaussians[terms[row].argmax()]
        trail = Trail(home, home.scaled(points[row] - home.mean, -1))
        trails += [trail] * _is_new(trail, trails)
        if len(trails) == tuning.LANES:
            break
    return trails


def _cores(fit: Components, points: np.ndarray) -> Components:
    """Each mode's heaviest component. A lighter one may itself lie in a tail."""
    modes = fit.modes == np.unique(fit.modes)[:, None]
    cores = fit.select(np.isin(np.arange(len(fit.modes)), np.argmax(modes * fit.weights, axis=1)))
    labels = terms_at(cores, points).argmax(axis=1)
    narrowed = (_narrowed(own, points[labels == i]) for i, own in enumerate(cores.gaussians))
    return cores._replace(gaussians=tuple(narrowed))


def _narrowed(core: Gaussian, points: np.ndarray) -> Gaussian:
    """To the bulk of the `points`. A few that lay in a tail can widen a fit, and trails would
    swing ever further across a direction in which it is too wide."""
    if len(points) < tuning.FOR_QUANTILES:
        return core
    middles, widths = bulk((points - core.mean) @ core.directions.T)
    is_wide = (core.stds > widths) & (widths > 0)
    mean = core.mean + (middles * is_wide) @ core.directions
    return Gaussian(mean, core.directions, np.where(is_wide, widths, core.stds))


def bulk(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the normal distribution that has the same central quantiles."""
    low, middle, high = np.quantile(values, (0.1587, 0.5, 0.8413), axis=0)
    return middle, (high - low) / 2


def _is_new(trail: Trail, others: list[Trail]) -> bool:
    least = tuning.ALIKE * np.linalg.norm(trail.heading)
    return not any(
        own.home is trail.home and own.heading @ trail.heading > least * np.linalg.norm(own.heading)
        for own in others
    )

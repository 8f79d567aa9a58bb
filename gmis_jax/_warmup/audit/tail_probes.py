"""Follow the posterior outwards from its modes, wherever it falls more gently than a Gaussian."""

from typing import NamedTuple

import numpy as np

from ..._base.batching import in_batches, joined, lengthened
from ..._base.weights import logsumexp
from ..._mixture.components import Components, Gaussian
from ..branch_state import BranchState
from ..mixture_fit import terms_at
from ..peaks.batched_optimiser import LACKED, STARTS, Optimiser
from ..solve_store import log_likelihoods

# The factor by which a probe goes outwards at each turn, and its distances in sd.
OUTWARDS = 1.5
_RADII = tuple(4 * OUTWARDS**turn for turn in range(20))
# It goes on while its slope is this share gentler than the fit's, which is more than a fit's error.
_HEAVY_PULL = 0.25
# It stops once it has fallen so far that even a plateau of 1,000 sd would hold no variance.
_DEEPEST = 18.0
# Fewer points say too little about a mode's width.
_FOR_QUANTILES = 20
# How often a Gaussian posterior may seem narrower than its fit, at most.
_FALSE_ALARMS = 0.01
# Probes whose headings have a larger cosine are one.
_ALIKE = 0.8


class TailProbe(NamedTuple):
    """`knots` lie ever further from the mean of `home`, and the next along the whitened `heading`.

    `heights` are their log posterior densities.
    """

    home: Gaussian
    heading: np.ndarray
    knots: tuple[np.ndarray, ...] = ()
    heights: tuple[float, ...] = ()


def followed(state: BranchState, optimiser: Optimiser) -> list[TailProbe]:
    """Follow each probe by a power iteration on ever larger spheres.

    The slope of the log weight is 0 wherever a Gaussian is right, so it points along the tail even
    from a start that is far off it.
    """
    living, ended = _first_probes(state), []
    # The starts as they are, a turn to find the heading, and then the knots.
    for turn, radius in enumerate([1.0, _RADII[0], *_RADII]):
        if not living or not optimiser.can_afford(
            -(-len(living) // optimiser.width) * optimiser.width
        ):
            break
        points = np.array([t.home.mean + t.home.scaled(radius * t.heading) for t in living])
        rows = lengthened(points @ state.fit.basis, optimiser.dimension)
        width = optimiser.width if state.traits.is_differentiable else len(rows)
        values, slopes = in_batches(optimiser.gradient, rows, width)
        heights = log_likelihoods(values) - 0.5 * np.sum(points**2, axis=1)
        slopes = np.where(np.isfinite(slopes), slopes, 0).astype(float)
        slopes = state.fit.coordinates(slopes) - points
        earlier, living = living, []
        for row in np.argsort(-heights):
            probe, height = earlier[row], heights[row]
            pull = radius * probe.heading + probe.home.scaled(slopes[row])
            if turn > 1:
                knots, passed = (*probe.knots, points[row]), (*probe.heights, height)
                probe = probe._replace(knots=knots, heights=passed)
            is_heavy = np.linalg.norm(pull) > _HEAVY_PULL * max(radius, _RADII[0])
            if is_heavy and height > max(probe.heights, default=-np.inf) - _DEEPEST:
                probe = probe._replace(heading=pull / np.linalg.norm(pull))
                living += [probe] * _is_new(probe, living)
            else:
                ended.append(probe)
    return [probe for probe in living + ended if len(probe.knots) > 1]


def _first_probes(state: BranchState) -> list[TailProbe]:
    """Start probes from the posterior's points that lie furthest above its modes' cores."""
    starts = state.typical
    seen = [(state.fit.coordinates(starts.coefficients), starts.branches[:, state.branch])]
    cores = _cores(state.fit.unbiased, seen[0][0])
    if state.population:
        seen += [snapshot[:2] for snapshot in state.population.snapshots]
    else:
        seen += [
            (draws.points, draws.solves.branches[:, state.branch]) for draws in state.solves.pool
        ]
    points, values = joined(seen)
    values, terms = log_likelihoods(values), terms_at(cores, points)
    heights = values - 0.5 * np.sum(points**2, axis=1, dtype=float)
    rows = np.flatnonzero(heights > heights[: len(starts.branches)].min() - LACKED)
    probes: list[TailProbe] = []
    for row in rows[np.argsort(logsumexp(terms[rows]) - values[rows])]:
        home = cores.gaussians[terms[row].argmax()]
        probe = TailProbe(home, home.scaled(points[row] - home.mean, -1))
        probes += [probe] * _is_new(probe, probes)
        if len(probes) == STARTS:
            break
    return probes


def _cores(fit: Components, points: np.ndarray) -> Components:
    """Each mode's heaviest component. A lighter one may itself lie in a tail."""
    modes = fit.modes == np.unique(fit.modes)[:, None]
    cores = fit.select(np.isin(np.arange(len(fit.modes)), np.argmax(modes * fit.weights, axis=1)))
    labels = terms_at(cores, points).argmax(axis=1)
    narrowed = (_narrowed(core, points[labels == i]) for i, core in enumerate(cores.gaussians))
    return cores._replace(gaussians=tuple(narrowed))


def _narrowed(core: Gaussian, points: np.ndarray) -> Gaussian:
    """Narrow `core` to the bulk of the `points`, wherever that is narrower beyond chance.

    A few points that lay in a tail can widen a fit, and probes would swing ever further across a
    direction in which it is too wide. But beside a core that is too narrow, any slope is a tail.
    """
    if (count := len(np.unique(points, axis=0))) < _FOR_QUANTILES:
        return core
    middles, widths = bulk((points - core.mean) @ core.directions.T)
    # Each width has an error of about 1 / √count in logs, and the largest seldom passes this.
    chance = np.sqrt(2 * np.log(max(len(widths), 1) / _FALSE_ALARMS) / count)
    is_wide = (core.stds > widths * np.exp(chance)) & (widths > 0)
    mean = core.mean + (middles * is_wide) @ core.directions
    return Gaussian(mean, core.directions, np.where(is_wide, widths, core.stds))


def bulk(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the normal distribution that has the same central quantiles."""
    low, middle, high = np.quantile(values, (0.1587, 0.5, 0.8413), axis=0)
    return middle, (high - low) / 2


def _is_new(probe: TailProbe, others: list[TailProbe]) -> bool:
    least = _ALIKE * np.linalg.norm(probe.heading)
    return not any(
        other.home is probe.home
        and other.heading @ probe.heading > least * np.linalg.norm(other.heading)
        for other in others
    )

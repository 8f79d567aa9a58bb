"""Fit the emulator to the solves so far."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._likelihoods.link import Link
from .likelihood import ALWAYS, WILD, EmulatedLikelihood, branch_of
from .process import Design, Process, Settings
from .solvability import log_odds_weights

# Larger outputs count as failed solves, since their squares would overflow float32.
_LARGEST = 1e15
# The errors are measured on the last round, or on more solves if that has under so many.
_RECENT = 60


class Solves(NamedTuple):
    """`outputs` holds the features of each branch, and then the extras. A scout was solved to look
    for other modes, and is no draw of the posterior."""

    points: np.ndarray
    outputs: np.ndarray
    rounds: np.ndarray
    is_scout: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Solves":
        return Solves(*(part[rows] for part in self))

    @property
    def latest(self) -> "Solves":
        """The draws of the last round."""
        return self.take((self.rounds == self.rounds.max()) & ~self.is_scout)


class Problem(NamedTuple):
    """What stays the same through the rounds. There is room for `capacity` solves, and
    `metric` is the distance between fields."""

    links: tuple[Link, ...]
    log_weights: np.ndarray
    sizes: tuple[int, ...]
    extra_sizes: tuple[int, ...]
    capacity: int
    metric: np.ndarray

    @property
    def data(self) -> int:
        return sum(self.sizes)

    def groups(self, with_extras: bool = False) -> list[slice]:
        edges = np.cumsum([0, *self.sizes, *self.extra_sizes * with_extras]).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(edges)))


class Fit(NamedTuple):
    """`process` gives the outputs of `likelihood`, and then the extras less their `extra_means`.

    `errors` are the true outputs less those predicted with each recent solve left out.
    """

    likelihood: EmulatedLikelihood
    process: Process
    settings: Settings
    errors: np.ndarray
    extra_means: np.ndarray
    extra_scales: np.ndarray
    # In units of the noise, summed over the data.
    squared_error: float

    def predicted(self, outputs: np.ndarray) -> np.ndarray:
        """From the process's own, in the form of `Solves.outputs`."""
        data = self.errors.shape[1] - len(self.extra_means)
        extras = outputs[:, outputs.shape[1] - len(self.extra_means) :]
        return np.hstack([outputs[:, :data], self.extra_means + self.extra_scales * extras])


def fitted(
    problem: Problem,
    solves: Solves,
    metric: np.ndarray,
    settings: Settings,
    may_tune: bool = True,
    counts_error: bool = True,
) -> Fit:
    recent = max(len(solves.latest.points), min(_RECENT, int(np.sum(~solves.is_scout)) // 3))
    # The recent draws go last, and the latest scouts just before them.
    places = np.zeros(len(solves.points), int)
    places[np.flatnonzero(solves.is_scout)[-recent:]] = 1
    places[np.flatnonzero(~solves.is_scout)[-recent:]] = 2
    solves, groups = solves.take(np.argsort(places, kind="stable")), problem.groups()
    features, extras = np.hsplit(solves.outputs, [problem.data])
    features = np.where(np.abs(features) < _LARGEST, features, np.nan)
    wildness = _wildness(features, groups, solves.is_scout | (solves.rounds == 0))
    design = Design(solves.points, recent, int(np.sum(places > 0)), metric, wildness)
    if may_tune:
        settings = design.tuned(settings, features, groups, lambda own: _score(own, groups))
    means, scales = _units(extras[-recent:])
    outputs = np.hstack([features, (extras - means) / scales])
    weights, errors = design.regression(settings, outputs, problem.groups(with_extras=True))
    errors = errors[-recent:]
    errors[:, problem.data :] *= scales

    is_solved = np.column_stack([np.isfinite(features[:, own]).all(axis=1) for own in groups])
    odds = np.zeros(is_solved.shape)
    for branch in np.flatnonzero(is_solved.any(axis=0) & ~is_solved.all(axis=0)):
        odds[:, branch] = log_odds_weights(design.kernel(settings), is_solved[:, branch])
    weights = np.hstack([weights[:, : problem.data], odds, weights[:, problem.data :]])
    process, width = design.process(settings, weights, problem.capacity), problem.data + len(groups)
    process.values[0, problem.data : width] += ALWAYS * is_solved.all(axis=0)

    branches = []
    for link, group, log_weight, solved in zip(
        problem.links, groups, problem.log_weights, is_solved.T, strict=True
    ):
        known, own = features[solved, group][-recent:], errors[solved[-recent:], group]
        if not solved.any():
            known, log_weight = np.zeros((1, known.shape[1])), -np.inf
        # With no recent solve to judge it by, the emulator is taken to know nothing of a branch.
        branches.append(
            branch_of(link, known, own * counts_error if len(own) else known, log_weight)
        )
    likelihood = jax.device_put(EmulatedLikelihood(process.first(width), tuple(branches)))
    scaled = errors[:, : problem.data] * np.concatenate([own.scales for own in branches])
    squared_error = float(np.nansum(scaled**2) / len(scaled))
    return Fit(likelihood, process, settings, errors, means, scales, squared_error)


def _wildness(features: np.ndarray, groups: Sequence[slice], is_prior: np.ndarray) -> np.ndarray:
    """Each solve's squared size, where it exceeds what is usual under the prior, and else 1.

    One solve near a blow-up would otherwise bend the emulator everywhere.
    """
    wildness = np.ones(len(features))
    for group in groups:
        own = features[:, group]
        if (is_usual := is_prior & np.isfinite(own).all(axis=1)).any():
            squares = np.sum((own - np.median(own[is_usual], axis=0)) ** 2, axis=1)
            usual = max(np.median(squares[is_usual]), own.shape[1])
            wildness = np.fmax(wildness, squares / (WILD**2 * usual))
    return wildness


def _score(errors: np.ndarray, groups: Sequence[slice]) -> float:
    """The mean log of each solve's squared error, which a few wild solves do not rule."""
    squares = np.concatenate([np.sum(errors[:, own] ** 2, axis=1) for own in groups])
    logs = np.log(squares[np.isfinite(squares)] + 1e-12)
    return float(logs.mean()) if len(logs) else 0.0


def _units(extras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of each column. The mean is NaN for one that is never finite."""
    known = np.ma.masked_invalid(extras)
    scales = np.ma.filled(known.std(axis=0), 0)
    return np.ma.filled(known.mean(axis=0), np.nan), np.where(scales > 0, scales, 1)

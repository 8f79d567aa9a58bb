"""Fit the emulator to the solves so far."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._likelihoods.link import Link
from .compression import Compression, compression_of
from .forecasts import Forecaster, forecaster_of
from .likelihood import ALWAYS, WILD, Branch, EmulatedLikelihood, branch_of, quadratic_of
from .process import Design, Process, Settings
from .solvability import log_odds_weights
from .solves import Problem, Slopes, Solves, columns_of

# The errors are measured on the last round, or on more solves if that has under so many.
_RECENT = 60


class Tuning(NamedTuple):
    """The odds of solving have no Jacobian, and so keep to the `plain` settings."""

    data: Settings = Settings()
    plain: Settings = Settings()


class Fit(NamedTuple):
    """`squared_error` is that of the data, summed in units of their noise. The likelihood
    `without_error` does not count it as further noise. Few fits are asked for extras, so the
    `forecaster` is made on demand."""

    likelihood: EmulatedLikelihood
    without_error: EmulatedLikelihood
    settings: Tuning
    compressions: tuple[Compression | None, ...]
    squared_error: float
    forecaster: Callable[[], Forecaster]

    def features(self, outputs: np.ndarray) -> np.ndarray:
        """From the `outputs` of the likelihood's process, as `Solves` holds them."""
        columns = columns_of([len(own.scales) for own in self.likelihood.branches])
        pairs = zip(self.compressions, columns, strict=True)
        return np.hstack(
            [c.features(outputs[:, own]) if c else outputs[:, own] for c, own in pairs]
        )


def learned_features(
    problem: Problem, compressions: Sequence[Compression | None], features: np.ndarray
) -> np.ndarray:
    """What the process learns in place of them."""
    pairs = zip(compressions, problem.groups, strict=True)
    parts = [c.coordinates(features[:, own]) if c else features[:, own] for c, own in pairs]
    return np.hstack(parts, dtype=float)


def fitted(
    problem: Problem,
    solves: Solves,
    slopes: Sequence[Slopes],
    metric: np.ndarray,
    settings: Tuning,
    may_tune: bool = True,
) -> Fit:
    order, recent, judged = _by_relevance(solves)
    is_solved = problem.is_solved(solves)[order]
    latest = {own.branch: own for own in slopes}
    compressions = tuple(
        compression_of(link, solves.features[:, own], order[works][-recent:], latest.get(branch))
        for branch, (link, own, works) in enumerate(
            zip(problem.links, problem.groups, is_solved.T, strict=True)
        )
    )
    features = learned_features(problem, compressions, solves.features)[order]
    pairs = zip(compressions, problem.sizes, strict=True)
    groups = columns_of([len(own.axes) if own else size for own, size in pairs])

    wildness = _wildness(features, groups, (solves.is_scout | (solves.rounds == 0))[order])
    design = Design(solves.points[order], recent, judged, metric, wildness)
    jacobian = _jacobian(latest.values(), compressions, groups, len(metric))
    curved = features - (solves.points[order] - design.centre) @ jacobian if slopes else None
    settings = _tuned(design, settings, features, curved, groups) if may_tune else settings
    outputs = curved if curved is not None and settings.data.has_slopes else features
    weights, errors = design.regression(settings.data, outputs, groups)
    of_data, errors = design.process(settings.data, weights, problem.capacity), errors[-recent:]
    of_data.slopes[:, : features.shape[1]] += settings.data.has_slopes * jacobian

    plain = settings.plain._replace(length=settings.data.length)
    process = of_data.beside(_log_odds(design, plain, is_solved, problem.capacity))

    known = [features[works, own][-recent:] for own, works in zip(groups, is_solved.T, strict=True)]
    missed = [errors[works[-recent:], own] for own, works in zip(groups, is_solved.T, strict=True)]
    branches, as_if_exact = zip(
        *map(_branches, problem.links, compressions, problem.log_weights, known, missed),
        strict=True,
    )
    likelihood = jax.device_put(EmulatedLikelihood(process, branches, problem.exact))
    scaled = errors * np.concatenate([own.scales for own in branches])

    @functools.cache
    def forecaster() -> Forecaster:
        wider = metric + problem.metric / np.trace(problem.metric)
        own = Design(solves.points[order], recent, judged, wider, wildness)
        return forecaster_of(
            own, solves.extras[order], problem.extra_sizes, recent, problem.capacity
        )

    without_error = likelihood._replace(branches=jax.device_put(as_if_exact))
    squared_error = float(np.nansum(scaled**2) / len(scaled))
    return Fit(likelihood, without_error, settings, compressions, squared_error, forecaster)


def _log_odds(design: Design, settings: Settings, is_solved: np.ndarray, capacity: int) -> Process:
    """That each branch can be solved."""
    weights = np.zeros(is_solved.shape)
    for branch in np.flatnonzero(is_solved.any(axis=0) & ~is_solved.all(axis=0)):
        weights[:, branch] = log_odds_weights(design.kernel(settings), is_solved[:, branch])
    process = design.process(settings, weights, capacity)
    process.values[0] += ALWAYS * is_solved.all(axis=0)
    return process


def _branches(
    link: Link,
    compression: Compression | None,
    log_weight: float,
    features: np.ndarray,
    errors: np.ndarray,
) -> tuple[Branch, Branch]:
    """With and without the `errors`, from the `features` of recent solves that worked."""
    if not len(features):
        features, log_weight = np.zeros((1, features.shape[1])), -np.inf
    quadratic = compression.quadratic if compression else quadratic_of(link, features)
    law = None if compression or link.is_least_squares else link
    if not len(errors):
        # With no recent solve to judge it by, the emulator is taken to know nothing of a branch.
        return (branch_of(law, quadratic, features, log_weight),) * 2
    with_errors = branch_of(law, quadratic, errors, log_weight)
    return with_errors, branch_of(law, quadratic, 0 * errors[:1], log_weight)


def _by_relevance(solves: Solves) -> tuple[np.ndarray, int, int]:
    """An order that ends with the latest scouts and then the recent draws; the count of those
    draws; and that of both."""
    draws, scouts = np.flatnonzero(~solves.is_scout), np.flatnonzero(solves.is_scout)
    recent = max(
        int(np.sum(solves.rounds[draws] == solves.rounds[-1])), min(_RECENT, len(draws) // 3)
    )
    places = np.zeros(len(solves.points), int)
    places[scouts[-recent:]], places[draws[-recent:]] = 1, 2
    return np.argsort(places, kind="stable"), recent, int(np.sum(places > 0))


def _jacobian(
    slopes: Iterable[Slopes],
    compressions: Sequence[Compression | None],
    groups: Sequence[slice],
    inputs: int,
) -> np.ndarray:
    """(input, feature), from the slopes of each branch."""
    jacobian = np.zeros((inputs, groups[-1].stop))
    for _, branch, directions, gradients, _ in slopes:
        own = compressions[branch]
        jacobian[:, groups[branch]] = gradients.T @ (own.changes(directions) if own else directions)
    return jacobian


def _tuned(
    design: Design,
    start: Tuning,
    features: np.ndarray,
    curved: np.ndarray | None,
    groups: Sequence[slice],
) -> Tuning:
    """The `curved` features are less the model's slopes, and serve if they predict better."""
    plain = best = design.tuned(start.plain, features, groups)
    if curved is not None:
        best = min(plain, design.tuned(start.data._replace(has_slopes=True), curved, groups))
    return Tuning(best[1], plain[1])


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

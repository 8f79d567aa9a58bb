"""Fit the emulator to the solves so far."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .compression import Compression, compression_of
from .likelihood import ALWAYS, WILD, EmulatedLikelihood, branch_of, quadratic_of
from .process import Design, Process, Settings
from .solvability import log_odds_weights
from .solves import Problem, Slopes, Solves, columns_of

# The errors are measured on the last round, or on more solves if that has under so many.
_RECENT = 60


class Fit(NamedTuple):
    """`process` gives the outputs of `likelihood`, and then the extras in standard units.

    `extra_errors` are the true extras less those predicted with each recent solve left out.
    `squared_error` is that of the data, summed in units of their noise. The likelihood
    `without_error` does not count it as further noise.
    """

    likelihood: EmulatedLikelihood
    without_error: EmulatedLikelihood
    process: Process
    settings: Settings
    compressions: tuple[Compression | None, ...]
    extra_means: np.ndarray
    extra_scales: np.ndarray
    extra_errors: np.ndarray
    squared_error: float

    def features(self, outputs: np.ndarray) -> np.ndarray:
        """From the `outputs` of the process, as `Solves` holds them."""
        columns = columns_of([len(own.scales) for own in self.likelihood.branches])
        pairs = zip(self.compressions, columns, strict=True)
        return np.hstack(
            [c.features(outputs[:, own]) if c else outputs[:, own] for c, own in pairs]
        )

    def extras(self, outputs: np.ndarray) -> np.ndarray:
        own = outputs[:, outputs.shape[1] - len(self.extra_means) :]
        return self.extra_means + self.extra_scales * own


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
    settings: Settings,
    may_tune: bool = True,
) -> Fit:
    order, recent, judged = _by_relevance(solves)
    is_solved = problem.is_solved(solves)[order]
    compressions = tuple(
        compression_of(link, solves.features[:, own], order[works][-recent:])
        for link, own, works in zip(problem.links, problem.groups, is_solved.T, strict=True)
    )
    features, extras = (
        learned_features(problem, compressions, solves.features)[order],
        solves.extras[order],
    )
    sizes = [
        len(c.axes) if c else size for c, size in zip(compressions, problem.sizes, strict=True)
    ]
    groups, data = columns_of(sizes), sum(sizes)

    wildness = _wildness(features, groups, (solves.is_scout | (solves.rounds == 0))[order])
    design = Design(solves.points[order], recent, judged, metric, wildness)
    jacobian = _jacobian(slopes, compressions, groups, len(metric))
    linear = (solves.points[order] - design.centre) @ jacobian if slopes else 0 * features
    if may_tune:
        settings = _tuned(
            design, settings, [features, features - linear][: 1 + bool(slopes)], groups
        )
    means, scales = mean_and_std(extras[-recent:])
    scales = np.where(scales > 0, scales, 1)
    outputs = np.hstack([features - settings.has_slopes * linear, (extras - means) / scales])
    weights, errors = design.regression(
        settings, outputs, columns_of([*sizes, *problem.extra_sizes])
    )
    errors, extra_errors = np.hsplit(errors[-recent:], [data])

    odds = np.zeros(is_solved.shape)
    for branch in np.flatnonzero(is_solved.any(axis=0) & ~is_solved.all(axis=0)):
        odds[:, branch] = log_odds_weights(design.kernel(settings), is_solved[:, branch])
    weights = np.hstack([weights[:, :data], odds, weights[:, data:]])
    process, width = design.process(settings, weights, problem.capacity), data + len(groups)
    process.values[0, data:width] += ALWAYS * is_solved.all(axis=0)
    process.slopes[:, :data] += settings.has_slopes * jacobian

    branches, exact_branches = [], []
    for number, (group, works) in enumerate(zip(groups, is_solved.T, strict=True)):
        known, own = features[works, group][-recent:], errors[works[-recent:], group]
        log_weight = problem.log_weights[number] if works.any() else -np.inf
        known = known if works.any() else np.zeros((1, known.shape[1]))
        link, compression = problem.links[number], compressions[number]
        quadratic = compression.quadratic if compression else quadratic_of(link, known)
        law = None if compression or link.is_least_squares else link
        # With no recent solve to judge it by, the emulator is taken to know nothing of a branch.
        branches.append(branch_of(law, quadratic, own if len(own) else known, log_weight))
        exact_branches.append(
            branch_of(law, quadratic, 0 * own[:1] if len(own) else known, log_weight)
        )
    likelihood = jax.device_put(
        EmulatedLikelihood(process.first(width), tuple(branches), problem.exact)
    )
    scaled = errors * np.concatenate([own.scales for own in branches])
    return Fit(
        likelihood,
        likelihood._replace(branches=jax.device_put(tuple(exact_branches))),
        process,
        settings,
        compressions,
        means,
        scales,
        extra_errors * scales,
        float(np.nansum(scaled**2) / len(scaled)),
    )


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
    slopes: Sequence[Slopes],
    compressions: Sequence[Compression | None],
    groups: Sequence[slice],
    inputs: int,
) -> np.ndarray:
    """(input, feature), from the latest slopes of each branch."""
    jacobian = np.zeros((inputs, groups[-1].stop))
    for branch, (_, _, directions, gradients, _) in {own.branch: own for own in slopes}.items():
        own = compressions[branch]
        jacobian[:, groups[branch]] = gradients.T @ (own.changes(directions) if own else directions)
    return jacobian


def _tuned(
    design: Design, start: Settings, outputs: Sequence[np.ndarray], groups: Sequence[slice]
) -> Settings:
    """The second `outputs` are less the model's slopes, which count only if they predict better."""
    tried = (
        design.tuned(start._replace(has_slopes=bool(i)), own, groups, lambda e: _score(e, groups))
        for i, own in enumerate(outputs)
    )
    return min(tried)[1]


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


def mean_and_std(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the finite entries of each column, and NaN for one that has none."""
    known = np.ma.masked_invalid(rows.reshape(len(rows), -1).astype(float))
    return np.ma.filled(known.mean(axis=0), np.nan), np.ma.filled(known.std(axis=0), np.nan)

"""Fit the emulator to the solves so far."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.batching import in_batches, lengthened
from .._likelihoods.link import Link
from . import compression
from .compression import Compression
from .exact_terms import ExactTerms
from .likelihood import (
    ALWAYS,
    WILD,
    Branch,
    EmulatedLikelihood,
    NoiseLaw,
    build_branch,
    quadratic_of,
)
from .metric import Metric, mode_share
from .offsets import Offsets
from .process import Design, Process, Settings
from .seen_directions import Subspace, find_subspace
from .sensitivity import learn_cell_weights
from .solvability import log_odds_weights
from .solves import Problem, Slopes, Solves, columns_of

# The errors are measured on the last round, or on more solves if that has under so many.
_RECENT = 60
# The cells' weights are learned again once the solves have grown by this factor.
_GROWTH = 1.3

_predict = jax.jit(Process.__call__)


class Tuning(NamedTuple):
    """What a fit starts from, and hands on to the next.

    `data` are the settings of the features. The odds of solving have no Jacobian, and so keep to
    the `plain` ones. Any unknown lengths and variances of the prior are held at `scores`.
    """

    metric: Metric
    scores: np.ndarray
    data: Settings = Settings()
    plain: Settings = Settings()


class EmulatorFit(NamedTuple):
    """An emulator, as fitted to the solves so far.

    `squared_error` is that of the data, summed in units of their noise. The likelihood
    `without_error` does not count it as further noise. Both are functions of the points of the
    `subspace`. `missed_variance` is the share of the field's that a blurred datum would remove.
    """

    likelihood: EmulatedLikelihood
    without_error: EmulatedLikelihood
    subspace: Subspace
    tuning: Tuning
    compressions: tuple[Compression | None, ...]
    squared_error: float
    missed_variance: float

    @property
    def groups(self) -> list[slice]:
        """The columns of each branch among the outputs."""
        return columns_of([len(branch.scales) for branch in self.likelihood.branches])

    def predict(self, fields: np.ndarray) -> np.ndarray:
        """Return the process's outputs for some latent fields, less the odds of solving."""
        predict = functools.partial(_predict, self.likelihood.process)
        outputs = in_batches(predict, self.subspace.read_inputs(fields), self.subspace.prior.rows)
        return outputs[:, : self.groups[-1].stop]

    def features(self, outputs: np.ndarray) -> np.ndarray:
        """Convert the process's `outputs` to features, as `Solves` holds them."""
        pairs = zip(self.compressions, self.groups, strict=True)
        return np.hstack(
            [c.features(outputs[:, columns]) if c else outputs[:, columns] for c, columns in pairs]
        )


def learned_features(
    problem: Problem, compressions: Sequence[Compression | None], features: np.ndarray
) -> np.ndarray:
    """Return what the process learns: the `features`, compressed where the data are many."""
    pairs = zip(compressions, problem.groups, strict=True)
    parts = [
        c.coordinates(features[:, columns]) if c else features[:, columns] for c, columns in pairs
    ]
    return np.hstack(parts, dtype=float)


def fit_emulator(
    problem: Problem,
    solves: Solves,
    slopes: Sequence[Slopes],
    tuning: Tuning,
    like: Subspace | None = None,
    may_tune: bool = True,
) -> EmulatorFit:
    """Fit the `solves` and any `slopes`. The subspace's points match those of a `like` one."""
    order, recent, judged = _by_relevance(solves)
    is_solved, prior = problem.is_solved(solves)[order], problem.prior
    latest = {taken.branch: taken for taken in slopes}
    compressions = tuple(
        compression.compress(
            problem.links[branch],
            solves.features[:, columns],
            order[is_solved[:, branch]][-recent:],
            functools.partial(_changes, problem, branch, latest.get(branch), tuning.scores),
        )
        for branch, columns in enumerate(problem.groups)
    )
    features = learned_features(problem, compressions, solves.features)[order]
    pairs = zip(compressions, problem.sizes, strict=True)
    groups = columns_of(
        [len(compressed.axes) if compressed else size for compressed, size in pairs]
    )

    offsets = Offsets.about_last(solves.fields, order, recent)
    wildness = _wildness(features, groups, (solves.is_scout | (solves.rounds == 0))[order])

    def design_in(metric: Metric) -> Design:
        bent = metric.bent_covectors(mode_share(len(order)))
        return Design(offsets, recent, judged, bent, wildness)

    def cell_weights_of(outputs: np.ndarray, held_out: int) -> np.ndarray:
        given = (design.distrust, prior.cell_weights, prior.group_sizes)
        return learn_cell_weights(offsets, outputs, held_out, *given)

    design = design_in(metric := tuning.metric)
    if may_tune and len(order) >= _GROWTH * metric.num_solves:
        metric = metric.reweigh(prior, cell_weights_of(features, judged), tuning.scores, len(order))
        design, tuning = design_in(metric), tuning._replace(metric=metric)
    design = design.with_cell_weights(metric.cell_weights)

    jacobian = _jacobian(latest.values(), compressions, groups, prior.cells) if slopes else None
    curved = None if jacobian is None else features - offsets.project(jacobian)
    tuning = _tune(design, tuning, features, curved, groups) if may_tune else tuning
    outputs = curved if curved is not None and tuning.data.has_slopes else features
    weights, errors = design.regress(tuning.data, outputs, recent)
    cell_slopes = design.cell_slopes(tuning.data, weights)
    missed_variance = design.estimate_missed_variance(tuning.data)
    if jacobian is not None and tuning.data.has_slopes:
        cell_slopes += jacobian

    # Where a model fails can depend on cells that the data do not.
    plain, odds_weights = Settings(length=tuning.data.length), np.zeros(is_solved.shape)
    if len(mixed := np.flatnonzero(is_solved.any(axis=0) & ~is_solved.all(axis=0))):
        design = design.with_cell_weights(
            cell_weights_of(1.0 * is_solved[:, mixed], len(order) // 3)
        )
    for branch in mixed:
        odds_weights[:, branch] = log_odds_weights(design.kernel(plain), is_solved[:, branch])
    process, covectors = design.build_process(
        [tuning.data] * features.shape[1] + [plain] * len(groups),
        np.hstack([weights, odds_weights]),
        np.vstack([cell_slopes, design.cell_slopes(plain, odds_weights)]),
        problem.capacity,
    )
    process.values[0, -len(groups) :] += ALWAYS * is_solved.all(axis=0)

    known = [
        features[works, group][-recent:] for group, works in zip(groups, is_solved.T, strict=True)
    ]
    missed = [
        errors[works[-recent:], group] for group, works in zip(groups, is_solved.T, strict=True)
    ]
    branches, as_if_exact = zip(
        *map(_branches, problem.links, compressions, problem.log_weights, known, missed),
        strict=True,
    )
    subspace = find_subspace(prior, covectors, tuning.scores, like)
    to_inputs = subspace.to_inputs.astype(covectors.dtype)
    likelihood = EmulatedLikelihood(process, to_inputs, branches, _exact_terms(problem, subspace))
    likelihood = jax.device_put(likelihood)
    without_error = likelihood._replace(branches=jax.device_put(as_if_exact))
    scaled = errors * np.concatenate([branch.scales for branch in branches])
    squared_error = float(np.nansum(scaled**2) / len(scaled))
    return EmulatorFit(
        likelihood, without_error, subspace, tuning, compressions, squared_error, missed_variance
    )


def _exact_terms(problem: Problem, subspace: Subspace) -> ExactTerms | None:
    if problem.exact is None:
        return None
    fields = problem.prior.to_fields(subspace.basis, subspace.scores)
    return ExactTerms(problem.exact, lengthened(fields, problem.prior.unknowns.latent_size))


def _branches(
    link: Link,
    compressed: Compression | None,
    log_weight: float,
    features: np.ndarray,
    errors: np.ndarray,
) -> tuple[Branch, Branch]:
    """Build a branch with and without the `errors`, from recent solves that worked."""
    if not len(features):
        features, log_weight = np.zeros((1, features.shape[1])), -np.inf
    quadratic = compressed.quadratic if compressed else quadratic_of(link, features)
    law = None if link.is_least_squares else compressed.law(link) if compressed else NoiseLaw(link)
    build = functools.partial(build_branch, law, quadratic, features, log_weight=log_weight)
    if not len(errors):
        # With no recent solve to judge it by, the emulator is taken to know nothing of a branch.
        return (build(features),) * 2
    return build(errors), build(0 * errors[:1])


def _by_relevance(solves: Solves) -> tuple[np.ndarray, int, int]:
    """Order the solves so that the latest scouts and then the recent draws come last.

    Returns the order, the count of those draws, and the count of both.
    """
    draws, scouts = np.flatnonzero(~solves.is_scout), np.flatnonzero(solves.is_scout)
    recent = max(
        int(np.sum(solves.rounds[draws] == solves.rounds[-1])), min(_RECENT, len(draws) // 3)
    )
    places = np.zeros(len(solves.fields), int)
    places[scouts[-recent:]], places[draws[-recent:]] = 1, 2
    return np.argsort(places, kind="stable"), recent, int(np.sum(places > 0))


def _changes(
    problem: Problem, branch: int, slopes: Slopes | None, scores: np.ndarray
) -> np.ndarray:
    """Return what the `slopes` predict of a branch's features for draws of the prior."""
    if slopes is None:
        return np.zeros((0, problem.sizes[branch]))
    prior, generator = problem.prior, np.random.default_rng(0)
    batches = (prior.draw(prior.rows, generator) for _ in range(0, compression.ROWS, prior.rows))
    along = np.vstack([prior.to_fields(rows, scores) @ slopes.gradients.T for rows in batches])
    return along @ slopes.directions


def _jacobian(
    slopes: Iterable[Slopes],
    compressions: Sequence[Compression | None],
    groups: Sequence[slice],
    cells: int,
) -> np.ndarray:
    """Assemble the Jacobian (output, cell) from the slopes of each branch."""
    jacobian = np.zeros((groups[-1].stop, cells))
    for _, branch, directions, gradients, _ in slopes:
        compressed = compressions[branch]
        outputs = compressed.changes(directions) if compressed else directions
        jacobian[groups[branch]] = Offsets.from_zero(gradients).combine(outputs.T)
    return jacobian


def _tune(
    design: Design,
    start: Tuning,
    features: np.ndarray,
    curved: np.ndarray | None,
    groups: Sequence[slice],
) -> Tuning:
    """Tune the process's settings.

    The `curved` features are less the model's slopes, and serve if they predict better.
    """
    plain = best = design.tune(start.plain, features, groups)
    if curved is not None:
        best = min(plain, design.tune(start.data._replace(has_slopes=True), curved, groups))
    return start._replace(data=best[1], plain=plain[1])


def _wildness(features: np.ndarray, groups: Sequence[slice], is_prior: np.ndarray) -> np.ndarray:
    """Return each solve's squared size, where it exceeds what is usual under the prior, and else 1.

    One solve near a blow-up would otherwise bend the emulator everywhere.
    """
    wildness = np.ones(len(features))
    for group in groups:
        values = features[:, group]
        if (is_usual := is_prior & np.isfinite(values).all(axis=1)).any():
            squares = np.sum((values - np.median(values[is_usual], axis=0)) ** 2, axis=1)
            usual = max(np.median(squares[is_usual]), values.shape[1])
            wildness = np.fmax(wildness, squares / (WILD**2 * usual))
    return wildness

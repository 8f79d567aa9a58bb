"""Learn in rounds: fit the emulator, sample it, and solve where its posterior lies."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.batching import in_batches
from .._base.random import key_words
from .._base.weights import logsumexp, usable
from .._mixture.components import Gaussian
from .._models.external_model import ModelError
from .._warmup.first_draws import SEARCH_LIMIT
from . import chains
from .chains import CHAINS, Evidence, Population
from .fitting import Fit, Tuning, fitted, learned_features
from .laplace import MOST_MODES, curvature, evaluated, peaks_from
from .likelihood import EmulatedLikelihood
from .solves import Problem, Slopes, Solves

# The fitting costs the cube of the solves, so a larger budget is not spent.
MOST_SOLVES = 4096
# The rounds, the last of which is the check; and how few will do to keep a pool busy.
_ROUNDS, _FEWEST_ROUNDS = 12, 6
# The distance between fields keeps a share of the metric, so that no direction is forgotten. It
# counts as so many solves, since it also lets the errors pose as slopes where there are none.
_FIELD_SOLVES = 10
# In prior sd: how far a round's mean may lie from the last one's. Beyond that the emulator guesses.
_TRUST = 3.0
# The most of a round that scouts take, and their spread in the informed directions, in prior sd.
_SCOUT_SHARE, _WIDER = 2 / 3, 1.5
# The optimisations that start from new draws of the prior, for modes that the chains are not in.
_FRESH_STARTS = CHAINS // 4
# The most that start from the fields which the user has named.
_MOST_NAMED = CHAINS // 2


class Belief(NamedTuple):
    """The emulator, the `metric` in which it was fitted, and chains in its posterior.

    `candidates` are peaks that await a solve. `rivals` are lower ones, which may be low only
    because no solve lies near them.
    """

    fit: Fit
    metric: np.ndarray
    population: Population
    candidates: np.ndarray
    rivals: np.ndarray


def round_sizes(budget: int, workers: int, spent: int, inherited: int = 0) -> list[int]:
    """Those still to come. The first takes what is left over.

    The `inherited` solves cost nothing, and take the place of some rounds.
    """
    size = max(min((budget + inherited) // _ROUNDS, budget // _FEWEST_ROUNDS), 1)
    if workers <= budget // _FEWEST_ROUNDS:
        size = max(size // workers, 1) * workers
    count, rest = divmod(max(budget - spent, 0), size)
    return [size + rest, *[size] * (count - 1)] if count else []


def learned(
    problem: Problem,
    solves: Solves,
    slopes: Sequence[Slopes],
    before: Belief | None,
    key: np.ndarray,
) -> Belief:
    metric = _metric(problem.metric, before, len(solves.points))
    fit = fitted(problem, solves, slopes, metric, before.fit.settings if before else Tuning())
    starts = _prior_starts(fit.likelihood, np.random.default_rng(key), must_hold=before is None)
    known = np.full(CHAINS, np.inf)
    if before:
        starts[_FRESH_STARTS:], known[:_FRESH_STARTS] = (
            before.population.points[_FRESH_STARTS:],
            -np.inf,
        )
        starts, known = with_candidates(starts, known, before, problem, solves, fit)
    if len((named := solves.named().take(slice(_MOST_NAMED))).points):
        heights = true_heights(problem, fit, named)
        starts[-len(heights) :], known[-len(heights) :] = named.points, heights
    peaks = peaks_from(fit.likelihood, starts, known)
    leaps = before.population.leaps if before else 4
    population = chains.burnt_in(fit.likelihood, peaks, leaps, key_words(key, 0))
    return Belief(fit, metric, population, peaks.candidates, peaks.ends[peaks.labels < 0])


def _prior_starts(
    likelihood: EmulatedLikelihood, generator: np.random.Generator, must_hold: bool
) -> np.ndarray:
    """An exact term can rule out most of the prior. If they `must_hold`, some start is possible."""
    centre = likelihood.process.centre
    for _ in range(SEARCH_LIMIT // CHAINS):
        starts = generator.standard_normal((CHAINS, len(centre)), np.float32).astype(centre.dtype)
        if (
            not (must_hold and likelihood.exact)
            or np.isfinite(evaluated(likelihood, starts)[0]).any()
        ):
            return starts
    raise ModelError(
        f"The JAX parts of the likelihood gave no finite value in {SEARCH_LIMIT:,} draws from the "
        "prior. Call them on prior.sample(1)[0] to see why, and check that the prior covers the "
        "solution."
    )


def with_candidates(
    starts: np.ndarray,
    known: np.ndarray,
    before: Belief,
    problem: Problem,
    solves: Solves,
    fit: Fit,
) -> tuple[np.ndarray, np.ndarray]:
    """The first starts become the candidates that the last round began with, and their true log
    densities are known."""
    scouts = solves.last_round(scouts=True).take(slice(len(before.candidates)))
    if not (count := len(scouts.points)):
        return starts, known
    heights = true_heights(problem, fit, scouts)
    return np.vstack([scouts.points, starts[count:]]), np.append(heights, known[count:])


def true_heights(problem: Problem, fit: Fit, solves: Solves) -> np.ndarray:
    """The log posterior densities, from the `solves` themselves in place of their predictions."""
    points = solves.points
    table = np.hstack([points, learned_features(problem, fit.compressions, solves.features)])
    values = in_batches(
        functools.partial(_at_solves, fit.likelihood.quadratic()), table, MOST_MODES
    )
    return logsumexp(usable(values)) - np.sum(points**2, axis=1) / 2


@jax.jit
def _at_solves(likelihood: EmulatedLikelihood, table: jax.Array) -> jax.Array:
    inputs = len(likelihood.process.centre)
    return likelihood.at_solves(table[:, :inputs], table[:, inputs:])


def _metric(between_fields: np.ndarray, before: Belief | None, solves: int) -> np.ndarray:
    """Mostly the root of the Gauss–Newton matrix, which stretches what the data respond to."""
    first = between_fields / np.trace(between_fields)
    if before is None:
        return first
    _, directions, stds = curvature(
        before.fit.likelihood._replace(exact=None), before.population.points
    )
    if not len(stds):
        return first
    roots = np.sqrt(stds**-2 - 1)
    share = _FIELD_SOLVES / (_FIELD_SOLVES + solves)
    return share * first + (1 - share) * (directions.T * roots / roots.sum()) @ directions


def round_of(
    size: int,
    inputs: int,
    belief: Belief | None,
    known: Solves | None,
    optimised: Gaussian | None,
    is_check: bool,
    key: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The scouts and the draws to solve next."""
    generator = np.random.default_rng(key_words(key, 1))
    if optimised or belief is None or known is None:
        source, normals = (
            optimised or Gaussian.prior(inputs),
            generator.standard_normal((size, inputs)),
        )
        return normals[:0], source.mean + np.array(list(map(source.scaled, normals)))
    if is_check:
        scouts = belief.candidates[: size // 4]
        return scouts, fresh_points(belief, size - len(scouts), key)
    scouts = _scouts(belief, size, generator)
    return scouts, _next_points(belief, known.last_round().points, size - len(scouts), key)


def _scouts(belief: Belief, size: int, generator: np.random.Generator) -> np.ndarray:
    """Those of a round of `size`. They take the solves that the known modes no longer need."""
    main, rivals = belief.population.mixture.main, belief.rivals
    candidates = belief.candidates[: size // 2]
    count = max(int(size * _SCOUT_SHARE / (1 + belief.fit.squared_error)), len(candidates))
    normals = generator.standard_normal((count, len(main.mean)))
    # A mode in the prior's tail is the likeliest to have been missed.
    points = (
        normals
        + (_WIDER - 1) * (normals @ main.directions.T * (1 - main.stds**2)) @ main.directions
    )
    for row, rival in enumerate(generator.permutation(rivals)[: count // 2]):
        points[-1 - row] = rival + main.scaled(normals[-1 - row])
    points[: len(candidates)] = candidates
    return points


def fresh_points(
    belief: Belief, count: int, key: np.ndarray, independent_share: float = chains.INDEPENDENT_SHARE
) -> np.ndarray:
    """Draws of the emulator's posterior. By default they are made just as the result's are."""
    record = chains.drawn(belief.fit.likelihood, belief.population, count, key, independent_share)
    return np.random.default_rng(key).permutation(np.vstack(record.fields))[:count]


def _next_points(belief: Belief, last: np.ndarray, count: int, key: np.ndarray) -> np.ndarray:
    """Draws in which each mode keeps its chains, held back to within reach of the `last` round."""
    points = fresh_points(belief, count, key, independent_share=0)
    shift = points.mean(axis=0) - last.mean(axis=0)
    # Two samples of one posterior already differ by chance.
    chance = np.var(points, axis=0).sum() / len(points) + np.var(last, axis=0).sum() / len(last)
    distance = np.sqrt(max(shift @ shift - chance, _TRUST**2))
    return (points - shift * (1 - _TRUST / distance)).astype(points.dtype)


def settled(belief: Belief, key: np.ndarray) -> tuple[Belief, Evidence]:
    """With the chains shared among the modes by their weights, for the draws that are kept."""
    population, evidence = chains.weighed(belief.fit.likelihood, belief.population, key)
    return belief._replace(population=population), evidence

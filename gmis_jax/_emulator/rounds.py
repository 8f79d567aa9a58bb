"""Learn in rounds: fit the emulator, sample it, and solve where its posterior lies."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.batching import in_batches, padded
from .._base.random import key_words
from .._base.weights import logsumexp, usable
from .._models.external_model import ModelError
from .._warmup.first_draws import SEARCH_LIMIT
from . import chains
from .chains import CHAINS, Evidence, Population
from .field_draws import draws_to_solve, fit_hyperposterior
from .fitting import EmulatorFit, Tuning, fit_emulator, learned_features
from .hyperposterior import Hyperposterior
from .laplace import MOST_MODES, curvature, evaluate_points, peaks_from
from .likelihood import EmulatedLikelihood
from .metric import first_metric
from .solves import Problem, Slopes, Solves

# The fitting costs the cube of the solves, so a larger budget is not spent.
MOST_SOLVES = 4096
# The rounds, the last of which is the check.
_ROUNDS = 12
# How few will do to keep a pool busy.
_FEWEST_ROUNDS = 6
# In prior sd: how far a round's mean may lie from the last one's. Beyond that the emulator guesses.
_TRUST = 3.0
# The most of a round that scouts take.
_SCOUT_SHARE = 2 / 3
# Their spread in the informed directions, in prior sd.
_WIDER = 1.5
# The optimisations that start from new draws of the prior, for modes that the chains are not in.
_FRESH_STARTS = CHAINS // 4
# The most that start from the fields which the user has named.
_MOST_NAMED = CHAINS // 2


class EmulatedPosterior(NamedTuple):
    """The emulator, chains in its posterior, and the posterior of any unknown length or variance.

    `candidates` are peaks that await a solve. `rivals` are lower ones, which may be low only
    because no solve lies near them.
    """

    fit: EmulatorFit
    population: Population
    hyperposterior: Hyperposterior | None
    candidates: np.ndarray
    rivals: np.ndarray


def round_sizes(budget: int, workers: int, spent: int, inherited: int = 0) -> list[int]:
    """Return the sizes of the rounds still to come. The first takes what is left over.

    The `inherited` solves cost nothing, and take the place of some rounds.
    """
    size = max(min((budget + inherited) // _ROUNDS, budget // _FEWEST_ROUNDS), 1)
    if workers <= budget // _FEWEST_ROUNDS:
        size = max(size // workers, 1) * workers
    count, rest = divmod(max(budget - spent, 0), size)
    return [size + rest, *[size] * (count - 1)] if count else []


def pay_for_checks(sizes: list[int], checks: float) -> list[int]:
    """Return the rounds with so many solves fewer.

    The last round gives up to half of its own, since no draw depends on it.
    """
    if checks <= 0 or not sizes:
        return sizes
    *earlier, last = sizes
    last = min(max(last - int(checks), -(-last // 2)), total := sum(sizes) - int(checks))
    ends = np.minimum(np.cumsum([0, *earlier]), total - last)
    return [size for size in (*np.diff(ends).tolist(), last) if size > 0]


def learn_posterior(
    problem: Problem,
    solves: Solves,
    slopes: Sequence[Slopes],
    before: EmulatedPosterior | None,
    key: np.ndarray,
) -> EmulatedPosterior:
    if before:
        fit = fit_emulator(problem, solves, slopes, _next_tuning(before), before.fit.subspace)
    else:
        metric = first_metric(problem.prior, spans_the_prior=problem.exact is not None)
        fit = fit_emulator(problem, solves, slopes, Tuning(metric, problem.prior.median_scores))
    starts = _prior_starts(fit.likelihood, np.random.default_rng(key), must_hold=before is None)
    known = np.full(CHAINS, np.inf)
    if before:
        starts[_FRESH_STARTS:] = carry_chains(before, fit)[_FRESH_STARTS:]
        known[:_FRESH_STARTS] = -np.inf
        starts, known = insert_candidates(starts, known, before, problem, solves, fit)
    if len((named := solves.take_named().take(slice(_MOST_NAMED))).fields):
        points, heights = locate_solves(problem, fit, named)
        starts[-len(heights) :], known[-len(heights) :] = points, heights
    peaks = peaks_from(fit.likelihood, starts, known)
    leaps = before.population.leaps if before else 4
    population = chains.burn_in(fit.likelihood, peaks, leaps, key_words(key, 0))
    hyperposterior = fit_hyperposterior(fit, population.mixture)
    return EmulatedPosterior(
        fit, population, hyperposterior, peaks.candidates, peaks.ends[peaks.labels < 0]
    )


def carry_chains(belief: EmulatedPosterior, fit: EmulatorFit) -> np.ndarray:
    """Return the chains of a `belief` as points of another `fit`."""
    overlap = belief.fit.subspace.basis @ fit.subspace.basis.T
    return belief.population.points @ overlap


def _prior_starts(
    likelihood: EmulatedLikelihood, generator: np.random.Generator, must_hold: bool
) -> np.ndarray:
    """Draw starts from the prior. If they `must_hold`, at least one of them is possible.

    An exact term can rule out most of the prior.
    """
    shape, dtype = (CHAINS, len(likelihood.to_inputs)), likelihood.to_inputs.dtype
    for _ in range(SEARCH_LIMIT // CHAINS):
        starts = generator.standard_normal(shape, np.float32).astype(dtype)
        if (
            not (must_hold and likelihood.exact)
            or np.isfinite(evaluate_points(likelihood, starts)[0]).any()
        ):
            return starts
    raise ModelError(
        f"The JAX parts of the likelihood gave no finite value in {SEARCH_LIMIT:,} draws from the "
        "prior. Call them on prior.sample(1)[0] to see why, and check that the prior covers the "
        "solution."
    )


def insert_candidates(
    starts: np.ndarray,
    known: np.ndarray,
    before: EmulatedPosterior,
    problem: Problem,
    solves: Solves,
    fit: EmulatorFit,
) -> tuple[np.ndarray, np.ndarray]:
    """Replace the first starts by the candidates that the last round began with.

    Their true log densities become `known`.
    """
    scouts = solves.last_round(scouts=True).take(slice(len(before.candidates)))
    if not (count := len(scouts.fields)):
        return starts, known
    points, heights = locate_solves(problem, fit, scouts)
    return np.vstack([points, starts[count:]]), np.append(heights, known[count:])


def locate_solves(
    problem: Problem, fit: EmulatorFit, solves: Solves
) -> tuple[np.ndarray, np.ndarray]:
    """Return the solves' points, and the log posterior densities that their true features give."""
    points = fit.subspace.locate(solves.fields)
    table = np.hstack([points, learned_features(problem, fit.compressions, solves.features)])
    values = in_batches(
        functools.partial(_at_solves, fit.likelihood.quadratic()), table, MOST_MODES
    )
    return points, logsumexp(usable(values)) - np.sum(points**2, axis=1) / 2


@jax.jit
def _at_solves(likelihood: EmulatedLikelihood, table: jax.Array) -> jax.Array:
    inputs = len(likelihood.to_inputs)
    return likelihood.at_solves(table[:, :inputs], table[:, inputs:])


def _next_tuning(before: EmulatedPosterior) -> Tuning:
    """Return the tuning that the next fit starts from.

    The metric's axes become the root of the Gauss–Newton matrix, which stretches what the data
    respond to. Any unknown lengths and variances move to their peak.
    """
    fit, metric = before.fit, before.fit.tuning.metric
    _, directions, stds = curvature(fit.likelihood._replace(exact=None), before.population.points)
    strongest = np.argsort(stds)[: len(metric.axes)]
    roots = np.sqrt(stds[strongest] ** -2 - 1)
    axes = fit.subspace.to_covectors(np.sqrt(roots / roots.sum())[:, None] * directions[strongest])
    return fit.tuning._replace(
        metric=metric._replace(axes=padded(axes, len(metric.axes))),
        scores=before.hyperposterior.scores if before.hyperposterior else fit.tuning.scores,
    )


def choose_round(
    size: int, belief: EmulatedPosterior, known: Solves, is_check: bool, key: np.ndarray
) -> tuple[np.ndarray, int]:
    """Return the coefficients to solve next, and how many of the first are scouts."""
    generator, subspace = np.random.default_rng(key_words(key, 1)), belief.fit.subspace
    candidates = belief.candidates[: size // (4 if is_check else 2)]
    scouts = candidates[:0] if is_check else _scouts(belief, size, generator)[len(candidates) :]
    count = size - len(candidates) - len(scouts)
    if is_check:
        points = fresh_points(belief, count, key)
    else:
        points = _next_points(belief, subspace.locate(known.last_round().fields), count, key)
    mixture = belief.population.mixture
    parts = [
        # With no random detail, so that their heights are those of the peaks in any subspace.
        subspace.lift(candidates),
        subspace.condition(scouts, subspace.prior.draw(len(scouts), generator)),
        draws_to_solve(belief.fit, mixture, belief.hyperposterior, points, generator),
    ]
    return np.vstack(parts), size - count


def _scouts(belief: EmulatedPosterior, size: int, generator: np.random.Generator) -> np.ndarray:
    """Return a round's scouts. They take the solves that the known modes no longer need."""
    main, rivals = belief.population.mixture.main, belief.rivals
    count = int(size * _SCOUT_SHARE / (1 + belief.fit.squared_error))
    normals = generator.standard_normal((count, len(main.mean)))
    # A mode in the prior's tail is the likeliest to have been missed.
    points = (
        normals
        + (_WIDER - 1) * (normals @ main.directions.T * (1 - main.stds**2)) @ main.directions
    )
    for row, rival in enumerate(generator.permutation(rivals)[: count // 2]):
        points[-1 - row] = rival + main.scaled(normals[-1 - row])
    return points


def fresh_points(
    belief: EmulatedPosterior,
    count: int,
    key: np.ndarray,
    independent_share: float = chains.INDEPENDENT_SHARE,
) -> np.ndarray:
    """Draw from the emulator's posterior, by default just as the result's draws are made."""
    record = chains.draw_points(
        belief.fit.likelihood, belief.population, count, key, independent_share
    )
    return np.random.default_rng(key).permutation(np.vstack(record.fields))[:count]


def _next_points(
    belief: EmulatedPosterior, last: np.ndarray, count: int, key: np.ndarray
) -> np.ndarray:
    """Draw points within reach of the `last` round. Each mode keeps its chains."""
    points = fresh_points(belief, count, key, independent_share=0)
    shift = points.mean(axis=0) - last.mean(axis=0)
    # Two samples of one posterior already differ by chance.
    chance = np.var(points, axis=0).sum() / len(points) + np.var(last, axis=0).sum() / len(last)
    distance = np.sqrt(max(shift @ shift - chance, _TRUST**2))
    return (points - shift * (1 - _TRUST / distance)).astype(points.dtype)


def settle_mode_weights(
    belief: EmulatedPosterior, key: np.ndarray
) -> tuple[EmulatedPosterior, Evidence]:
    """Share the chains among the modes by their weights, for the draws that are kept."""
    population, evidence = chains.reweight_modes(belief.fit.likelihood, belief.population, key)
    return belief._replace(population=population), evidence

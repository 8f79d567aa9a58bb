"""Sample the emulator's posterior, with the same moves that exact draws use. It costs no solve."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from .._base.batching import in_batches, joined
from .._base.random import key_words
from .._base.shared_calls import shareable
from .._base.weights import logsumexp, normalised, resample
from .._diagnostics.evidence import by_bridge
from .._mixture.components import Components
from .._mixture.density import log_terms, pack
from .._mixture.watched import watched_directions
from .._moves import cycle
from .._moves.cycle import HAMILTONIAN, STEP_EVERY
from .._moves.independence import propose_batch
from .._moves.particles import Particles, Record
from .._moves.transition import Kernel, Steps, build_kernel
from .laplace import Peaks, capacity, curvature, evaluate_points
from .likelihood import EmulatedLikelihood

CHAINS = 64
# The cycles of moves from the peaks.
_BURN_IN = 4
# How many of them end in a new fit of the Gaussians.
_REFITS = 2
# A trajectory's length, in sd.
_LENGTH = math.pi / 2
# Its leapfrog steps at most.
_MOST_STEPS = 24
# The acceptance rate to aim at.
_ACCEPTANCE = 0.75
# The typical β of a pCN step, and the factor by which it varies either way.
_PCN_SIZE = 0.2
_PCN_SPREAD = 4.0
# The chance of an independent proposal, if there are several modes.
INDEPENDENT_SHARE = 0.15
# The batches of independent proposals from which the modes are weighed.
_WEIGHING_BATCHES = 16
# A chain has strayed if its log weight passes the median by this much, and by so many sd.
_STRAY_EXCESS = 20.0
_STRAY_SDS = 6.0


class Population(NamedTuple):
    """Chains at `points`, whose trajectories take `leaps` steps about the `mixture`."""

    mixture: Components
    points: np.ndarray
    leaps: int


class Evidence(NamedTuple):
    log_evidence: float
    error: float
    weights: np.ndarray


def burn_in(
    likelihood: EmulatedLikelihood, peaks: Peaks, leaps: int, key: np.ndarray
) -> Population:
    """Burn in chains from the peaks. A light mode gets more than its share, as it may yet gain."""
    counts, found = np.bincount(peaks.labels[peaks.labels >= 0]), peaks.labels >= 0
    shares = (np.sqrt(peaks.mixture.weights) / counts)[peaks.labels] * found
    points = peaks.ends[resample(shares, CHAINS, np.random.default_rng(key))]
    population = Population(peaks.mixture, points, leaps)
    for number in range(_BURN_IN):
        target = likelihood if number else likelihood.quadratic()
        kernel, steps = _kernel(target, population, independent_share=0), _cycle(number)
        record, moves = jax.device_get(_move_chains(kernel, population.points, key, steps))
        tried, accepted = moves[HAMILTONIAN]
        # The error of a leapfrog trajectory falls as the square of its step.
        factor = math.sqrt((1 - accepted / tried + 0.02) / (1 - _ACCEPTANCE))
        leaps = int(np.clip(math.ceil(population.leaps * factor**1.5 - 0.3), 1, _MOST_STEPS))
        population = Population(population.mixture, record.fields[0], leaps)
        if number < _REFITS:
            population = population._replace(mixture=refit_gaussians(target, population))
    return population


def nearest_modes(
    likelihood: EmulatedLikelihood, mixture: Components, points: np.ndarray
) -> np.ndarray:
    """Return the component of the `mixture` that has the highest density at each point."""
    terms = functools.partial(log_terms, pack(mixture, capacity(likelihood)))
    return in_batches(terms, points, CHAINS).argmax(axis=1)


def refit_gaussians(likelihood: EmulatedLikelihood, population: Population) -> Components:
    """Refit each mode's Gaussian, from the curvature and the gradients at its chains."""
    mixture, points, _ = population
    labels = nearest_modes(likelihood, mixture, points)
    slopes = np.asarray(evaluate_points(likelihood, points)[1], float) - points
    gaussians = list(mixture.gaussians)
    for mode in np.unique(labels):
        in_mode, fit = labels == mode, curvature(likelihood, points[labels == mode])
        # For a Gaussian this is the exact mean, wherever the chains happen to be.
        mean = points[in_mode].mean(axis=0) + fit.scaled(slopes[in_mode].mean(axis=0), 2)
        # Far from one, the step can overshoot, and the chains' own mean is the surer.
        is_near = (
            fit._replace(mean=mean).distance(points[in_mode].mean(axis=0)) ** 2
            < 4 * (len(mean) + 4) / in_mode.sum()
        )
        gaussians[mode] = fit._replace(mean=mean if is_near else points[in_mode].mean(axis=0))
    return mixture._replace(gaussians=tuple(gaussians))


def draw_points(
    likelihood: EmulatedLikelihood,
    population: Population,
    count: int,
    key: np.ndarray,
    independent_share: float = INDEPENDENT_SHARE,
) -> Record:
    """Return `count` draws or a few more, (draw, chain, ...). Their `fields` are the points."""
    kernel, points, records = (
        _kernel(likelihood, population, independent_share),
        population.points,
        [],
    )
    for number in range(math.ceil(count / CHAINS)):
        record, _ = _move_chains(kernel, points, key, _cycle(number))
        points = record.fields[0]
        records.append(record)
    return joined(jax.device_get(records))


def reweight_modes(
    likelihood: EmulatedLikelihood, population: Population, key: np.ndarray
) -> tuple[Population, Evidence]:
    """Estimate each mode's evidence by bridge sampling (Meng and Wong, 1996).

    Returns the chains, resampled by those weights, and the evidence. No chain need cross over.
    """
    mixture, generator = population.mixture, np.random.default_rng(key)
    count = len(mixture.weights)
    population = population._replace(mixture=mixture._replace(weights=np.full(count, 1 / count)))
    packed = _kernel(likelihood, population, 0).mixture
    visited = draw_points(
        likelihood, population, _WEIGHING_BATCHES * CHAINS // 4, key, independent_share=0
    )
    log_weights = visited.branches[..., 0].astype(float) - visited.log_ratio
    is_kept = ~_has_strayed(log_weights)
    log_weights, modes = log_weights[:, is_kept], visited.mode[:, is_kept]

    def proposals(number: int) -> tuple[jax.Array, jax.Array]:
        points, _ = propose_batch(packed, key_words(key, number), CHAINS, mixture.leading)
        return evaluate_points(likelihood, points)[0], log_terms(packed, points)

    values, terms = joined(jax.device_get(list(map(proposals, range(_WEIGHING_BATCHES)))))
    proposed = np.nan_to_num(values.astype(float), nan=-np.inf) - logsumexp(terms.astype(float))
    logs, errors = np.full(count, -np.inf), np.zeros(count)
    for mode in np.unique(modes[-1]):
        inside = np.where(terms.argmax(axis=1) == mode, proposed, -np.inf)
        logs[mode], errors[mode] = by_bridge(inside, log_weights[modes == mode][None])
    weights, labels = normalised(logs), modes[-1]
    chosen = resample(
        (weights / np.maximum(np.bincount(labels, minlength=count), 1))[labels], CHAINS, generator
    )
    mixture = mixture._replace(weights=np.maximum(weights, 1e-6) / np.maximum(weights, 1e-6).sum())
    evidence = Evidence(float(logsumexp(logs)), float(np.linalg.norm(weights * errors)), weights)
    return Population(mixture, visited.fields[-1][is_kept][chosen], population.leaps), evidence


def _has_strayed(log_weights: np.ndarray) -> np.ndarray:
    """Mark the chains that left every Gaussian far behind, from their weights (draw, chain).

    They have found a peak that no solve speaks for, and no bridge reaches it.
    """
    highest = log_weights.max(axis=0)
    low, median, high = np.quantile(highest, [0.16, 0.5, 0.84], method="nearest")
    return highest > median + max(_STRAY_EXCESS, _STRAY_SDS * min(median - low, high - median))


def _cycle(number: int) -> tuple[np.int32, np.int32]:
    """Return a cycle's span of steps: pCN and then trajectories, so that a draw ends on one."""
    return np.int32(STEP_EVERY * number + STEP_EVERY - 1), np.int32(
        STEP_EVERY * (number + 1) + STEP_EVERY - 1
    )


def _kernel(
    likelihood: EmulatedLikelihood, population: Population, independent_share: float
) -> Kernel:
    mixture, _, leaps = population
    steps = Steps(
        _PCN_SIZE,
        _PCN_SPREAD,
        independent_share * (len(mixture.weights) > 1),
        path_length=_LENGTH,
        leaps=leaps,
    )
    watched = watched_directions(mixture, None)
    kernel = build_kernel(mixture, capacity(likelihood), np.zeros(1), steps=steps, watched=watched)
    return kernel._replace(gradient=likelihood)  # type: ignore[arg-type]


@shareable
@jax.jit
def _move_chains(
    kernel: Kernel, points: jax.Array, key: jax.Array, steps: tuple[jax.Array, jax.Array]
) -> tuple[Record, jax.Array]:
    def evaluate(rows: jax.Array, _: None) -> tuple[cycle.Solved, None]:
        return (rows, kernel.gradient.value(rows)[:, None], rows[:, :0]), None  # type: ignore[union-attr]

    chains = Particles(points, *evaluate(points, None)[0], log_terms(kernel.mixture, points))
    return cycle.local_steps(jax.lax.fori_loop, evaluate, kernel, chains, None, key, steps)[2:]

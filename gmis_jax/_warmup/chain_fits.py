"""What the chains sample, and the next fit and surrogate from a round of their states."""

import functools
import math

import jax
import numpy as np

from .._base.arrays import matmul
from .._base.batching import in_batches, joined
from .._base.weights import logsumexp, normalised, tempered
from .._evaluation.evaluator import Evaluator
from .._geometry import training
from .._geometry.surrogate import Surrogate
from .._likelihoods.link import Link
from .._mixture.components import Components
from .._mixture.stack import stacked
from .._mixture.subspace import lifted, project
from . import mixing, move_choice, tuning
from .knowledge import Approximation, Knowledge, Population, Snapshot
from .refit import by_scores, refit
from .solving import drawn, terms_at, values_of
from .target import Rows, Targets


def wide_share_for(fit: Approximation) -> float:
    """In very many directions, wide copies would cost time and be of no use."""
    return tuning.WIDE_SHARE / 2 * (fit.components.main.informed < 4 * tuning.MANY)


def guarded(fit: Approximation) -> tuple[Components, np.ndarray]:
    """With its true weights, and each component's bias."""
    mixture = fit.unbiased.guarded(wide_share_for(fit), tuning.PRIOR_SHARE)
    return mixture, np.append(np.resize(fit.bias, len(mixture.weights) - 1), 1)


def log_density(fit: Approximation, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of what the chains sample, against the prior and up to a constant."""
    mixture, bias = guarded(fit)
    share = normalised(terms_at(mixture, points)) @ bias if np.ptp(bias) else 1.0
    return tempered(values, fit.temperature) + np.log(share)


def refitted(
    state: Knowledge,
    population: Population,
    link: Link | None,
    leader: str,
    rate: float,
    key: np.ndarray,
    generator: np.random.Generator,
) -> tuple[Approximation, Population]:
    """At the next temperature. Gradients give the fit if there are any, the model's or a
    surrogate's, and else the states' moments do."""
    old = state.fit
    taken = population.snapshots[1:]
    has_slopes = any(own.slopes is not None for own in taken)
    is_exact = has_slopes and (leader == "gradient" or not population.surrogate)
    rows, kept = _rows(state, population, is_exact)
    targets = Targets(rows, old.components)
    target = targets.furthest(old.temperature, targets.at(old.temperature).size / 2)
    # The rise is never 0, so that warm-up ends even if the modes' shares keep changing.
    target = targets.at(min(max(target.temperature, 1.02 * old.temperature), 1.0))
    is_learnable = not has_slopes or old.components.main.informed < tuning.LEARNABLE
    # Steps can seem quick and never reach a ridge's ends, so the kept draws get paths if they can.
    lacks_paths = old.temperature == 1 and not state.is_differentiable
    is_wanted = population.surrogate or (is_learnable and (rate < 1 / tuning.SLOW or lacks_paths))
    if link and population.examples and is_wanted:
        population = _trained(
            population, link, state.basis, old._replace(temperature=target.temperature), generator
        )
    slopes = None
    if is_exact:
        slopes = np.concatenate([own.slopes for own in kept])
    elif population.surrogate:
        slopes = in_batches(
            functools.partial(_slopes, population.surrogate.linked(link), state.basis),
            rows.points,
            tuning.ROUND,
        )
    is_spreading = not (state.is_tempered or population.has_mixed)
    if slopes is None and is_spreading and len(population.records) <= tuning.PATIENCE:
        # Chains that are still spreading from the peaks would give too narrow a fit.
        return old, population
    if slopes is None:
        may_split = old.components.main.informed <= tuning.MANY
        fit = refit(old, rows, target, key, may_split)[0]
    else:
        fit = by_scores(old, rows, target, slopes)
    return fit, population._replace(earlier=kept if old.temperature == 1 else ())


def _rows(
    state: Knowledge, population: Population, with_slopes: bool
) -> tuple[Rows, tuple[Snapshot, ...]]:
    """Some snapshots of this round, and at temperature 1 of those before it."""
    first, *taken = population.snapshots
    correlation = np.clip(mixing.correlations(state.fit, population, first).mean(), 0.01, 0.99)
    own, earlier = (
        [s for s in part if s.slopes is not None or not with_slopes]
        for part in (taken, population.earlier)
    )
    own = own[:: -math.ceil(len(own) / tuning.SNAPSHOTS)] if own else []
    kept = (*earlier, *own)[-(tuning.POOL // len(first.values)) :]
    between = correlation ** (2 / max(len(own), 1))
    # Even chains that stand still are worth a draw each, less the copies that resampling made.
    repeats = min((1 + between) / (1 - between), 2 * len(kept))
    points, values = joined([snapshot[:2] for snapshot in kept])
    return Rows(
        points, values, log_density(state.fit, points, values), np.full(len(values), repeats)
    ), kept


def _trained(
    population: Population,
    link: Link,
    basis: np.ndarray,
    fit: Approximation,
    generator: np.random.Generator,
) -> Population:
    points, residuals = joined(population.examples)
    misfits = -link.values(residuals)
    is_solved = np.isfinite(misfits)
    typical = np.median(misfits[is_solved][-tuning.NEW_EXAMPLES :]) if is_solved.any() else np.nan
    relevant = fit.temperature * (misfits - typical) < tuning.RELEVANT
    if relevant.sum() < 4 * training.ROWS:
        return population
    if len(basis) > training.MAX_INPUTS:
        axes = np.asarray(stacked(Components.of(fit.components.main)).gaussians.axes)[
            0, : training.MAX_INPUTS
        ]
        basis, points = axes @ basis, points @ axes.T
    passes = tuning.FINAL_PASSES if fit.temperature == 1 else 1 + (population.surrogate is None)
    points, residuals, scales = points[relevant], residuals[relevant], None
    if not link.is_least_squares:
        scales = link.quadratic(
            residuals[-tuning.NEW_EXAMPLES :], np.ones(len(residuals))[-tuning.NEW_EXAMPLES :]
        )[0]
    surrogate = training.trained(
        population.surrogate, basis, points, residuals, passes, generator, scales
    )
    added = (move_choice.new_move("surrogate"),) if surrogate and not population.surrogate else ()
    return population._replace(surrogate=surrogate, moves=added + population.moves)


@jax.jit
def _slopes(surrogate: Surrogate, basis: jax.Array, points: jax.Array) -> jax.Array:
    return project(basis, surrogate(matmul(points, basis))[1])


def bridged_evidence(state: Knowledge, evaluator: Evaluator, key: np.ndarray, batch: int) -> float:
    """In logs, by a geometric bridge between the chains and a batch of draws from the fit."""
    assert state.population is not None
    fit = state.fit.unbiased
    ((coefficients, solved),) = drawn(evaluator, lifted(fit, state.basis), key, batch)
    new = jax.device_get((project(state.basis, coefficients), solved.branches[:, state.branch]))
    points, values, _ = state.population.snapshots[-1]
    proposed = values_of(new[1]) - logsumexp(terms_at(fit, new[0]))
    visited = values - logsumexp(terms_at(fit, points))
    weights = values - log_density(state.fit, points, values)
    ratio = logsumexp(proposed / 2) - logsumexp(weights - visited / 2)
    return float(np.maximum(ratio + logsumexp(weights) - np.log(batch), tuning.LOWEST))

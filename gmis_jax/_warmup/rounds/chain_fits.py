"""What the chains sample, and the next fit and network from a round of their states."""

import functools
import math

import jax
import numpy as np

from ..._base.arrays import matmul
from ..._base.batching import in_batches, joined
from ..._base.weights import logsumexp, normalised, tempered
from ..._geometry import training
from ..._geometry.surrogate import Surrogate
from ..._mixture.components import Components
from ..._mixture.stack import stacked
from ..._mixture.subspace import lifted, project
from .. import reports as read
from ..branch_state import BranchState, Population, Snapshot
from ..context import Context
from ..mixture_fit import LOWEST, MANY, PRIOR_SHARE, WIDE_SHARE, Fit, terms_at
from ..policy import PATIENCE
from ..reports import Moved
from ..solve_store import POOL, log_likelihoods
from . import mixing, move_choice
from .mixing import SNAPSHOTS
from .refit import by_scores, refit
from .target import Rows, Targets

# The informed directions beyond which a network is no match for the model's gradient.
_LEARNABLE = 64
# Its passes of training in a round at temperature 1, where its error lasts. On the way it has one.
_FINAL_PASSES = 4
# How far a solve's tempered log-likelihood may be below the median and still be worth learning.
_RELEVANT = 30.0
_GRADIENT_ROWS = 512


def wide_share_for(fit: Fit) -> float:
    """Return the wide copies' weight. In very many directions it is 0, as they only cost time."""
    return WIDE_SHARE / 2 * (fit.informed < 4 * MANY)


def guarded(fit: Fit) -> tuple[Components, np.ndarray]:
    """The mixture that guides the chains, with its true weights, and each component's bias."""
    mixture = fit.unbiased.guarded(wide_share_for(fit), PRIOR_SHARE)
    return mixture, np.append(np.resize(fit.bias, len(mixture.weights) - 1), 1)


def log_density(fit: Fit, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The log density that the chains sample, against the prior and up to a constant."""
    mixture, bias = guarded(fit)
    share = normalised(terms_at(mixture, points)) @ bias if np.ptp(bias) else 1.0
    return tempered(values, fit.temperature) + np.log(share)


def refitted(
    state: BranchState, context: Context, generator: np.random.Generator
) -> tuple[Fit, Population]:
    """The fit at the next temperature, and the chains with any newly trained network.

    Gradients give the fit if there are any, the model's or a network's. Otherwise moments do.
    """
    moved = state.reports[-1]
    assert isinstance(moved, Moved)
    population = state.population
    assert population is not None
    old = state.fit
    has_gradients = any(snapshot.gradients is not None for snapshot in population.snapshots[1:])
    is_exact = has_gradients and (moved.leader == "gradient" or not population.surrogate)
    rows, kept = _rows(old, population, is_exact)
    targets = Targets(rows, old.components)
    target = targets.furthest(old.temperature, targets.at(old.temperature).size / 2)
    # The rise is never 0, so that warm-up ends even if the modes' shares keep changing.
    target = targets.at(min(max(target.temperature, 1.02 * old.temperature), 1.0))

    is_slow = moved.efficiency < 1 / context.options.slow_solves
    # pCN steps can seem quick and never reach a ridge's ends, so the kept draws get trajectories.
    lacks_trajectories = old.temperature == 1 and not state.traits.is_differentiable
    is_learnable = not has_gradients or old.informed < _LEARNABLE
    is_wanted = population.surrogate or (is_learnable and (is_slow or lacks_trajectories))
    if context.link and state.solves.chain_proposals and is_wanted and context.options.network:
        population = _trained(state, context, target.temperature, generator)

    if is_exact:
        fit = by_scores(
            old, rows, target, np.concatenate([snapshot.gradients for snapshot in kept])
        )
    elif population.surrogate:
        learned = functools.partial(
            _gradients, population.surrogate.linked(context.link), old.basis
        )
        fit = by_scores(old, rows, target, in_batches(learned, rows.points, _GRADIENT_ROWS))
    elif _are_spreading(state.reports):
        return old, population
    else:
        fit = refit(old, rows, target, context.key, may_split=old.informed <= MANY)[0]
    return fit, population._replace(earlier=kept if old.temperature == 1 else ())


def _are_spreading(reports: read.Reports) -> bool:
    """Whether the chains have only just left the peaks, and so would give too narrow a fit."""
    is_early = len(read.final_smc_rounds(reports)) <= PATIENCE
    return is_early and read.are_from_peaks(reports) and not read.have_mixed(reports)


def _rows(
    fit: Fit, population: Population, with_gradients: bool
) -> tuple[Rows, tuple[Snapshot, ...]]:
    """Gather rows from snapshots of this round, and at temperature 1 of those before it."""
    first, *taken = population.snapshots
    correlation = np.clip(mixing.correlations(fit, population, first).mean(), 0.01, 0.99)
    recent, earlier = (
        [s for s in part if s.gradients is not None or not with_gradients]
        for part in (taken, population.earlier)
    )
    recent = recent[:: -math.ceil(len(recent) / SNAPSHOTS)] if recent else []
    kept = (*earlier, *recent)[-(POOL // len(first.values)) :]
    between = correlation ** (2 / max(len(recent), 1))
    # Even chains that stand still are worth a draw each, less the copies that resampling made.
    repeats = min((1 + between) / (1 - between), 2 * len(kept))
    points, values = joined([snapshot[:2] for snapshot in kept])
    return Rows(
        points, values, log_density(fit, points, values), np.full(len(values), repeats)
    ), kept


def _trained(
    state: BranchState, context: Context, temperature: float, generator: np.random.Generator
) -> Population:
    """Train a network on the residuals of the chains' proposals, and give it to the population."""
    population, link, basis = state.population, context.link, state.fit.basis
    assert population is not None
    assert link is not None
    (points, residuals), latest = joined(state.solves.chain_proposals), context.options.new_examples
    misfits = -link.values(residuals)
    is_solved = np.isfinite(misfits)
    typical = np.median(misfits[is_solved][-latest:]) if is_solved.any() else np.nan
    relevant = temperature * (misfits - typical) < _RELEVANT
    if relevant.sum() < 4 * training.ROWS:
        return population
    if len(basis) > training.MAX_INPUTS:
        axes = np.asarray(stacked(Components.of(state.fit.components.main)).gaussians.axes)[
            0, : training.MAX_INPUTS
        ]
        basis, points = axes @ basis, points @ axes.T
    passes = _FINAL_PASSES if temperature == 1 else 1 + (population.surrogate is None)
    points, residuals, scales = points[relevant], residuals[relevant], None
    if not link.is_least_squares:
        scales = link.quadratic(residuals[-latest:], np.ones(len(residuals))[-latest:])[0]
    surrogate = training.trained(
        population.surrogate, basis, points, residuals, passes, generator, scales
    )
    added = (move_choice.new_move("surrogate"),) if surrogate and not population.surrogate else ()
    return population._replace(surrogate=surrogate, moves=added + population.moves)


@jax.jit
def _gradients(surrogate: Surrogate, basis: jax.Array, points: jax.Array) -> jax.Array:
    return project(basis, surrogate(matmul(points, basis))[1])


def bridged_evidence(state: BranchState, context: Context, key: np.ndarray) -> float:
    """Estimate the log evidence by a geometric bridge (Meng and Wong, 1996).

    The bridge is between the chains and a batch of the fit's draws.
    """
    assert state.population is not None
    fit, basis = state.fit.unbiased, state.fit.basis
    ((coefficients, solved),) = context.draw(lifted(fit, basis), key)
    new = jax.device_get((project(basis, coefficients), solved.branches[:, state.branch]))
    points, values, _ = state.population.snapshots[-1]
    proposed = log_likelihoods(new[1]) - logsumexp(terms_at(fit, new[0]))
    visited = values - logsumexp(terms_at(fit, points))
    weights = values - log_density(state.fit, points, values)
    ratio = logsumexp(proposed / 2) - logsumexp(weights - visited / 2)
    return float(np.maximum(ratio + logsumexp(weights) - np.log(context.batch), LOWEST))

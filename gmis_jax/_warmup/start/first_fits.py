"""A branch's first fit, from the prior or from the peaks that optimisation finds."""

import numpy as np

from ..._base.weights import logsumexp
from ..._mixture.components import Components
from ..._mixture.subspace import CHUNK
from ..audit import named_starts
from ..branch_state import ROUND, BranchState, Progress
from ..context import Context
from ..handover import Round, Solves
from ..mixture_fit import NEGLIGIBLE, WHOLE_SPACE, Fit, terms_at
from ..peaks import laplace_fits
from ..peaks.batched_optimiser import MOST_ITERATIONS, ROUGH_ITERATIONS, Optimiser
from ..policy import Traits
from ..reports import Optimised, Origin, Started
from ..rounds import scale_mixture
from ..solve_store import LEADING, Draws, SolveStore, completed, log_likelihoods

# Tempering from the prior would lose some of several peaks, so it starts from them at this power.
_WIDENED_TEMPERATURE = 0.25


def blank(progress: Progress, is_differentiable: bool, context: Context) -> BranchState:
    """A branch that knows only the explored draws."""
    evaluator, branch = context.evaluator, context.branch
    size = dimension = evaluator.unknowns.dimension
    if dimension > WHOLE_SPACE:
        size = CHUNK if is_differentiable else WHOLE_SPACE // 2
    # A gradient reaches every coefficient, and past solves only those that are kept of them.
    reach = dimension if is_differentiable else min(dimension, LEADING)
    basis = np.eye(size, reach, dtype=evaluator.unknowns.dtype)
    basis = named_starts.spanning(basis, context.starts)
    fit = Fit(basis, Components.prior(len(basis)), np.ones(1), 0.0)
    terms = evaluator.assessment.structure.terms
    has_levels = any(terms[number].levels for number in evaluator.branches[branch].terms)
    if has_levels and context.options.scale_mixture:
        fit = fit._replace(scale_weights=np.array(scale_mixture.FIRST_WEIGHTS))
    traits = Traits(
        is_differentiable,
        is_hierarchical=bool(evaluator.unknowns.hyperparameters),
        is_handed=any(handed.branch in (branch, -1) for handed in progress.handed.fits),
        is_searched=progress.searched is not None,
        has_starts=bool(len(context.starts)),
    )
    assert progress.best is not None
    solves = SolveStore(Round(progress.explored[0], progress.source))
    return BranchState(branch, traits, solves, fit, fit, progress.best.take(np.array([branch])))


def from_prior(state: BranchState, context: Context) -> tuple[BranchState, Started]:
    """Start from the prior. The explored draws are the first round, if enough of each was kept."""
    state = state.restarted(state.fit.as_prior())
    if explored := Draws.of(state.solves.explored, state.fit.basis):
        state = state._replace(solves=state.solves._replace(pending=(explored,)), round_size=0)
    return state, Started(Origin.PRIOR)


def from_peaks(state: BranchState, context: Context) -> tuple[BranchState, Started]:
    """Start at temperature 1, from the Laplace fits of the peaks."""
    total = float(logsumexp(np.array([peak.log_evidence for peak in state.peaks])))
    fit = state.fit.protecting(laplace_fits.as_mixture(state.peaks), 1.0)
    size = int(ROUND * context.plan.effort**0.5)
    return state.restarted(fit._replace(log_evidence=total), size=size), Started(Origin.PEAKS)


def from_widened_peaks(state: BranchState, context: Context) -> tuple[BranchState, Started]:
    """Start at a lower temperature, from the peaks' fits widened to match it."""
    peaks = state.fit.unbiased
    gaussians = tuple(gaussian.widened(1 / _WIDENED_TEMPERATURE) for gaussian in peaks.gaussians)
    fit = state.fit.protecting(peaks._replace(gaussians=gaussians), _WIDENED_TEMPERATURE)
    return state.restarted(fit, fit, 2 * ROUND), Started(Origin.WIDENED_PEAKS)


def optimise(state: BranchState, context: Context) -> tuple[BranchState, Optimised]:
    """Optimise from some explored draws, with half of the budget, and fit each peak.

    A few iterations come first. The curvature at their best end then preconditions the rest.
    """
    context = context._replace(budget=context.budget.at_most(context.budget.left / 2))
    state, generator = state.restarted(state.fit.as_prior()), context.generator()
    scores = context.evaluator.unknowns.score_positions
    optimiser = Optimiser.for_branch(state, context, every_direction=True)
    starts = optimiser_starts(state.solves.explored.solves, state.branch, optimiser, generator)
    if len(named := context.starts[: len(starts) // 2]):
        starts[-len(named) :] = named
    ends = optimiser.holding(scores).run(starts, state.fit, ROUGH_ITERATIONS)
    if len(ends.points):
        top = ends.points[0]
        state = state.in_basis(laplace_fits.spanning(optimiser, state.fit.basis, top, generator))
        if rough := laplace_fits.at(optimiser, state.fit, top, 0, laplace_fits.FIRST_PROBE):
            state = state._replace(fit=state.fit.holding(Components.of(rough.gaussian), 1.0))
            optimiser = Optimiser.for_branch(state, context, every_direction=True)
            # Half may be left unfinished, since the search comes back to their basins.
            ends = optimiser.holding(scores).run(ends.points, state.fit, MOST_ITERATIONS, 0.5)
            state, _ = laplace_fits.with_peaks(optimiser, state, ends, generator)
    # Lower ends may lie on the way into the same spike, as where an unknown noise goes to 0. Their
    # fits then show mass only by chance, so the highest one decides.
    highest = max(state.peaks, key=lambda peak: peak.height, default=None)
    if highest is None or highest.log_evidence < _explored_evidence(state) + NEGLIGIBLE / 2:
        return state, Optimised(has_found_mass=False)
    # Should chains be needed, those from different ends will show any basins that they part into.
    spread = laplace_fits.as_mixture(state.peaks).main.informed ** 0.5
    is_typical = ends.heights > ends.heights[0] - spread + NEGLIGIBLE
    return state._replace(optima=ends.points[is_typical]), Optimised(has_found_mass=True)


def optimiser_starts(
    explored: Solves, branch: int, optimiser: Optimiser, generator: np.random.Generator
) -> np.ndarray:
    """Choose starts among the explored draws: half of them the best, and half at random."""
    values = log_likelihoods(explored.branches[:, branch])
    solved = np.flatnonzero(np.isfinite(values))
    best = solved[np.argsort(-values[solved])][: optimiser.width // 2]
    rows = np.resize(np.concatenate([best, generator.permutation(solved)]), optimiser.width)
    return completed(explored.leading[rows], optimiser.dimension, generator)


def _explored_evidence(state: BranchState) -> float:
    """The log evidence by importance sampling from the prior, which is seldom too high."""
    solves, source = state.solves.explored
    assert source is not None
    values = log_likelihoods(solves.branches[:, state.branch])
    log_weights = values - logsumexp(terms_at(source, solves.leading[:, : source.leading]))
    return float(logsumexp(log_weights) - np.log(len(values)))

"""Search for the modes that the fit lacks, by optimising from the prior's draws.

A narrow mode holds almost no mass until the last temperatures, so tempering passes it by. The
search ends when its two halves have found the same modes, and it has reached its aim or spent its
allowance.
"""

import jax
import numpy as np

from ..branch_state import ROUND, BranchState
from ..context import Context
from ..mixture_fit import LOWEST, MANY, NEGLIGIBLE, terms_at
from ..peaks.batched_optimiser import ROUGH_ITERATIONS, Optimiser, starts_for
from ..reports import AddedPeaks, InProgress, Searched
from ..solve_store import completed, solves_of
from ..start import explore
from . import missing_peaks
from .basins import BasinCount

# The solves that optimisations may take, at least.
_ALLOWANCE = 3072
# The same once two modes are known.
_ALLOWANCE_AMONG_MODES = 25_000
# That allowance grows with a run, by this share of its warm-up.
_OF_WARM_UP = 0.25
# It also grows by this share of the draws.
_OF_DRAWS = 0.05
# It grows up to this share of a budget.
_OF_BUDGET = 0.15
# It may be overdrawn so many times, to finish the most promising starts and a few others.
_OVERDRAFT = 2
# The prior's draws where they need no optimising, which rule out 0.15%.
CHEAP_DRAWS = 5632
# The prior's draws in a dispute, at most.
_MOST_DRAWS = 24_000
# A search that rules out no basin smaller than this has shown nothing.
_USELESS = 0.5
# Where the way from an unexplained draw to the nearest known mode is sampled.
_STOPS = (0, 0.03, 0.06, 0.12, 0.2, 0.32, 0.5, 0.75)
# A fall on that way is a dip if it passes this, plus a share of the gap to the peak.
_DIP = 2.0
# That share of the gap.
_DIP_OF_GAP = 0.02
# Among more informed directions, most random problems in which modes with unequal basins were found
# had another that was not.
_HIDING_DIRECTIONS = 12


def search(
    state: BranchState, context: Context
) -> tuple[BranchState, InProgress | AddedPeaks | Searched]:
    """Draw more of the prior, or optimise from some draws, or end."""
    if state.fit.has_far_modes or state.fit.informed > _HIDING_DIRECTIONS:
        # A small `target_ess` shortens the search only while the posterior looks simple.
        context = context._replace(plan=context.plan._replace(target_ess=None))
    basins, optimiser = BasinCount(state), Optimiser.for_branch(state, context)
    may_go_on = context.budget.affords(2 * context.batch + 1)
    may_go_on &= optimiser.can_afford(ROUGH_ITERATIONS * optimiser.width)
    may_go_on &= state.traits.is_differentiable or context.options.search_by_differences
    wanted = max(state.search.wanted, _worth_drawing(state, context, basins))
    if may_go_on and len(basins.values) < wanted:
        return _with_prior_draws(state, context), InProgress()
    is_due = may_go_on and not state.search.is_up_to_date
    if is_due:
        state = _optimised(state, context, basins, optimiser)
    state, count = missing_peaks.added(state, context)
    if count or is_due:
        return state, AddedPeaks(count) if count else InProgress()
    rows, disputed = len(basins.values), basins.disputed_share()
    if disputed and may_go_on and 2 * rows <= _MOST_DRAWS:
        doubled = state.search._replace(wanted=2 * rows, is_up_to_date=False)
        return state._replace(search=doubled), InProgress()
    if disputed:
        state = state.falling_short("searches_disagree", disputed)
    return _concluded(state, context, basins)


def count_basins(state: BranchState, context: Context) -> tuple[BranchState, Searched]:
    """Say what the draws so far rule out, without solving."""
    return _concluded(state, context, BasinCount(state))


def _concluded(
    state: BranchState, context: Context, basins: BasinCount
) -> tuple[BranchState, Searched]:
    """End the search, and report the smallest basin that it rules out and any shortfall.

    The search is unfinished if the budget kept it from draws that may lead to another mode.
    """
    search, basin = state.search, basins.smallest_basin()
    is_starved = not context.budget.affords(_least_allowance(state, context) - search.spent)
    is_thorough = search.is_up_to_date and search.is_thorough
    if is_starved and not is_thorough and (basin > _USELESS or len(basins.surprising())):
        state = state.falling_short("search_unfinished")
    if state.fit.informed > _HIDING_DIRECTIONS and basins.are_unequal(state.fit.far_modes):
        state = state.falling_short("more_modes_likely")
    return state, Searched(basin)


def _with_prior_draws(state: BranchState, context: Context) -> BranchState:
    """Solve one more batch of the prior's draws, and store it for the search."""
    store = state.solves
    assert store.explored.proposal is not None
    ((rows, solved),) = context.draw(store.explored.proposal, context.key)
    new = jax.device_get(solves_of(rows, solved)._replace(residuals=()))
    return state._replace(solves=store._replace(searched=(*store.searched, new)))


def _worth_drawing(state: BranchState, context: Context, basins: BasinCount) -> float:
    """Return the number of the prior's draws that the search should have.

    Draws that the fit explains need no optimising, so more of them rule out more at little cost.

    That helps little among many directions, where basins shrink steeply, or if the predictions are
    visible, and so are known to be linear.
    """
    is_cheap = basins.is_explained.mean() > 0.5 and state.fit.informed <= MANY
    cheap = CHEAP_DRAWS if is_cheap and not basins.has_residuals else 0
    return max(cheap, explore.wanted(context.plan))


def _optimised(
    state: BranchState, context: Context, basins: BasinCount, optimiser: Optimiser
) -> BranchState:
    """Optimise from the most promising draws, and then from the others in their order."""
    search, budget, generator = state.search, context.budget, context.generator()
    before, allowance = budget.spent, _allowance(state, context)
    share = _OF_BUDGET * budget.total / len(context.evaluator.branches)
    usual = budget.at_most(min(allowance, share) - search.spent)
    if context.plan.effort < 1:
        usual = usual.at_most(_OF_WARM_UP * before - search.spent)
    overdrawn = budget.at_most(_OVERDRAFT * allowance)
    count = min(optimiser.width, starts_for(context))
    first = _most_promising(state, context, basins, count, generator)
    in_turn = basins.unaccounted()
    rows = np.concatenate([first, in_turn[~np.isin(in_turn, first)]])
    if not len(rows):
        return state._replace(search=search._replace(is_up_to_date=True, is_thorough=True))

    def starts(numbers: np.ndarray) -> np.ndarray:
        return completed(basins.leading[rows[numbers]], optimiser.dimension, generator)

    def is_thorough(ended: set[int]) -> bool:
        least = min(len(first) + starts_for(context) - len(search.started), len(rows))
        return len(ended) >= least and ended.issuperset(range(len(first)))

    def may_go_on(ended: set[int]) -> bool:
        return (usual if is_thorough(ended) else overdrawn).left > 0

    numbers, ends = optimiser.run_in_turn(starts, len(rows), state, may_go_on)
    state, is_open = missing_peaks.fitted(state, context, ends, optimiser, generator)
    points = state.fit.coordinates(ends.points)
    is_low = ends.heights < state.fit.log_evidence + NEGLIGIBLE
    is_open |= is_low & ~(ends.has_stalled | ends.has_arrived)
    points[is_open | is_low] = np.nan
    search = search._replace(
        started=np.concatenate([search.started, rows[numbers]]),
        is_open=np.concatenate([search.is_open, is_open]),
        ends=np.concatenate([state.search.ends.reshape(-1, len(state.fit.basis)), points]),
        spent=search.spent + budget.spent - before,
        is_up_to_date=True,
        is_thorough=is_thorough(set(numbers.tolist())),
    )
    return state._replace(search=search)


def _least_allowance(state: BranchState, context: Context) -> float:
    """Return a branch's least allowance. It is larger among two modes, as a third is likelier."""
    least = _ALLOWANCE_AMONG_MODES if state.fit.has_far_modes else _ALLOWANCE
    return least / len(context.evaluator.branches)


def _allowance(state: BranchState, context: Context) -> float:
    """The solves that optimisations may take, budget aside."""
    warm_up = context.budget.spent - state.search.spent
    usual = _OF_WARM_UP * warm_up + _OF_DRAWS * context.plan.draws
    return max(_least_allowance(state, context), usual / len(context.evaluator.branches))


def _most_promising(
    state: BranchState,
    context: Context,
    basins: BasinCount,
    count: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Each half's most surprising rows, and first those behind a dip, which is cheap to test."""
    rows = basins.surprising()[: min(ROUND, 4 * context.batch) // len(_STOPS)]
    if (
        len(rows) > count
        and context.budget.affords(4 * max(ROUND, context.batch))
        and context.options.dips
    ):
        points = completed(basins.leading[rows], state.fit.basis.shape[1], generator)
        rows = rows[np.argsort(~_is_behind_a_dip(state, context, points), kind="stable")]
    return np.concatenate([rows[basins.parts[rows] == part][: count // 2] for part in (0, 1)])


def _is_behind_a_dip(state: BranchState, context: Context, starts: np.ndarray) -> np.ndarray:
    """Whether the likelihood falls on the way to the nearest known mode."""
    fitted, points, ways = state.fit.components, state.fit.coordinates(starts), []
    for point, nearest in zip(points, terms_at(fitted, points).argmax(axis=1), strict=True):
        mean, directions, stds = fitted.gaussians[nearest]
        ways.append(np.clip(2 - 2 * stds**2, 0, 1) * (directions @ (mean - point)) @ directions)
    stops = np.array(_STOPS)[:, None]
    visited = starts[:, None] + stops * (np.array(ways) @ state.fit.basis)[:, None]
    values = np.maximum(context.values_at(visited.reshape(-1, starts.shape[1])), LOWEST)
    values = values.reshape(len(starts), -1)
    highest = np.maximum.accumulate(values, axis=1)
    return np.any(
        highest - values > _DIP + _DIP_OF_GAP * np.abs(state.peak_value - highest), axis=1
    )

"""Search: follow prior draws uphill, to find the modes that the fit lacks.

A narrow mode holds almost no mass until the last temperatures, so tempering passes it by. The
search ends when its two parts have found the same modes and it has reached its aim or spent its
allowance. A new peak goes back to the jumps first.
"""

import jax
import numpy as np

from .._evaluation.evaluator import Evaluator
from .._mixture.modes import SEPARATION, group_into_modes
from . import climbers, missing_peaks, tuning
from .census import Census
from .knowledge import Draws, Knowledge, coordinates
from .outcome import Shortfall
from .peaks import Climber
from .plan import Plan
from .relay import relay
from .solving import completed, drawn, solved_at, solves_of, terms_at, values_of


def advance(
    state: Knowledge, explored: Draws, evaluator: Evaluator, plan: Plan, block: int, limit: float
) -> tuple[Knowledge, float]:
    """Draw more of the prior, or climb from some draws, or end."""
    search, census = state.search, Census(state, explored)
    climber = climbers.for_state(state, evaluator, plan.batch, limit)
    has_room = limit - evaluator.spent > 2 * plan.batch
    may_climb = has_room and climber.can_afford(tuning.ROUGH_CLIMB * climber.lanes)
    if may_climb and len(census.values) < max(search.wanted, _rows_worth_drawing(state, census)):
        ((rows, solved),) = drawn(evaluator, explored.proposal, plan.warm_up_key(block), plan.batch)
        extra = jax.device_get(solves_of(rows, solved)._replace(residuals=()))
        state = state._replace(search=search._replace(extra=(*search.extra, extra)))
    elif may_climb and not search.is_up_to_date:
        state = _climbed(state, census, climber, evaluator, plan, plan.generator(block), limit)
    else:
        state = _ended(state, census, may_climb, evaluator, plan.batch, limit)
    return state, state.rounds.acceptance


def _climbed(
    state: Knowledge,
    census: Census,
    climber: Climber,
    evaluator: Evaluator,
    plan: Plan,
    generator: np.random.Generator,
    limit: float,
) -> Knowledge:
    """From the most promising draws, and then from the others in their order."""
    search, before, allowance = state.search, evaluator.spent, _allowance(state, evaluator, plan)
    first = _most_promising(
        state, census, min(climber.lanes, tuning.LANES), evaluator, plan, generator, limit
    )
    in_turn = census.unaccounted()
    rows = np.concatenate([first, in_turn[~np.isin(in_turn, first)]])
    if not len(rows):
        return state._replace(search=search._replace(is_up_to_date=True))

    def starts(numbers: np.ndarray) -> np.ndarray:
        return completed(census.heads[rows[numbers]], climber.dimension, generator)

    def may_go_on(ended: set[int]) -> bool:
        spent, least = evaluator.spent - before, len(first) + tuning.LANES - len(search.climbed)
        if len(ended) < least or not ended.issuperset(range(len(first))):
            return spent < min(tuning.OVERDRAFT * allowance, tuning.SEARCH_OF_BUDGET * plan.budget)
        return search.spent + spent < allowance

    numbers, ends = relay(climber, starts, len(rows), state, may_go_on)
    state, is_open = missing_peaks.fitted(
        state, ends, climber, evaluator, plan.batch, limit, generator
    )
    points = coordinates(state.basis, ends.points)
    is_low = ends.heights < state.log_evidence + tuning.NEGLIGIBLE
    is_open |= is_low & ~(ends.has_stalled | ends.has_arrived)
    points[is_open | is_low] = np.nan
    search = search._replace(
        climbed=np.concatenate([search.climbed, rows[numbers]]),
        is_open=np.concatenate([search.is_open, is_open]),
        ends=np.concatenate([state.search.ends.reshape(-1, len(state.basis)), points]),
        spent=search.spent + evaluator.spent - before,
        is_up_to_date=True,
    )
    return missing_peaks.offered(state._replace(search=search), evaluator, plan.batch, limit)


def _allowance(state: Knowledge, evaluator: Evaluator, plan: Plan) -> float:
    """The solves that climbs may take. Where there are two modes, a third is likelier."""
    of_warm_up, of_draws = tuning.SEARCH_SHARES
    usual = max(
        tuning.LEAST_SEARCH,
        of_warm_up * (evaluator.spent - state.search.spent) + of_draws * plan.draws,
    )
    has_modes = group_into_modes(state.fit.components.gaussians, 2 * SEPARATION).any()
    usual = max(usual, tuning.SEARCH_AMONG_MODES if has_modes else 0)
    return min(usual, tuning.SEARCH_OF_BUDGET * plan.budget) / len(evaluator.branches)


def _rows_worth_drawing(state: Knowledge, census: Census) -> int:
    """Draws that the fit explains need no climb, so more of them rule out more at little cost.

    That helps little among many directions, where basins shrink steeply, or if the predictions
    are visible, and so are known to be linear.
    """
    is_cheap = (
        census.is_explained.mean() > 0.5 and state.fit.components.main.informed <= tuning.MANY
    )
    return tuning.LONG_EXPLORATION if is_cheap and not census.has_residuals else 0


def _ended(
    state: Knowledge,
    census: Census,
    may_go_on: bool,
    evaluator: Evaluator,
    batch: int,
    limit: float,
) -> Knowledge:
    state = missing_peaks.offered(state, evaluator, batch, limit)
    if state.phase != "search":
        return state
    rows, disputed = len(census.values), census.disputed_share()
    if disputed and may_go_on and 2 * rows <= tuning.LONGEST_EXPLORATION:
        return state._replace(search=state.search._replace(wanted=2 * rows, is_up_to_date=False))
    shortfalls = state.shortfalls + (Shortfall("searches_disagree", disputed),) * bool(disputed)
    return state._replace(
        phase="done", smallest_basin=census.smallest_basin(), shortfalls=shortfalls
    )


def _most_promising(
    state: Knowledge,
    census: Census,
    count: int,
    evaluator: Evaluator,
    plan: Plan,
    generator: np.random.Generator,
    limit: float,
) -> np.ndarray:
    """Each part's most surprising rows, and first those behind a dip, which is cheap to test."""
    rows = census.surprising()[: min(tuning.ROUND, 4 * plan.batch) // len(tuning.STOPS)]
    if len(rows) > count and evaluator.spent + 4 * max(tuning.ROUND, plan.batch) <= limit:
        heads = completed(census.heads[rows], state.basis.shape[1], generator)
        rows = rows[
            np.argsort(~_is_behind_a_dip(state, heads, evaluator, plan.batch), kind="stable")
        ]
    return np.concatenate([rows[census.parts[rows] == part][: count // 2] for part in (0, 1)])


def _is_behind_a_dip(
    state: Knowledge, heads: np.ndarray, evaluator: Evaluator, batch: int
) -> np.ndarray:
    """Whether the likelihood falls on the way to the nearest known mode."""
    fitted, points, ways = state.fit.components, coordinates(state.basis, heads), []
    for point, nearest in zip(points, terms_at(fitted, points).argmax(axis=1), strict=True):
        mean, directions, stds = fitted.gaussians[nearest]
        ways.append(np.clip(2 - 2 * stds**2, 0, 1) * (directions @ (mean - point)) @ directions)
    stops = np.array(tuning.STOPS)[:, None]
    visited = heads[:, None] + stops * (np.array(ways) @ state.basis)[:, None]
    solved = solved_at(evaluator, visited.reshape(-1, heads.shape[1]), batch)
    values = np.maximum(values_of(solved.branches[:, state.branch]), tuning.LOWEST)
    highest = np.maximum.accumulate(values.reshape(len(heads), -1), axis=1)
    falls = highest - values.reshape(highest.shape)
    return np.any(
        falls > tuning.DIP[0] + tuning.DIP[1] * np.abs(state.peak_value - highest), axis=1
    )

"""Carry out the policy's decisions, one block at a time, for each branch in turn."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._base.batching import joined
from .._solves.evaluator import Evaluator
from . import freeze
from . import reports as read
from .audit import named_starts, search, tails
from .branch_state import BranchState, Progress
from .budget import MOST_SOLVES, Budget
from .context import Context
from .options import Options
from .outcome import SEARCHING, Frozen, HistoryLine
from .plan import WARM_UP_SHARE, Plan
from .policy import Action, Policy
from .reports import InProgress, Report
from .rounds import importance, smc
from .start import explore, first_fits, gradient_check, resumption

_ACTIONS: dict[Action, Callable[[BranchState, Context], tuple[BranchState, Report]]] = {
    Action.OPTIMISE: first_fits.optimise,
    Action.START_FROM_PEAKS: first_fits.from_peaks,
    Action.WIDEN_PEAKS: first_fits.from_widened_peaks,
    Action.START_FROM_PRIOR: first_fits.from_prior,
    Action.DRAW: importance.draw,
    Action.REFIT: importance.refit_to_pool,
    Action.POLISH: functools.partial(importance.refit_to_pool, polish_only=True),
    Action.KEEP_FIT: importance.keep_fit,
    Action.START_CHAINS_AT_PEAKS: smc.start_at_peaks,
    Action.START_CHAINS: smc.start,
    Action.MOVE_CHAINS: smc.move,
    Action.RESAMPLE: smc.resample_chains,
    Action.WEIGH: smc.weigh,
    Action.TRY_STARTS: named_starts.tried,
    Action.SEARCH: search.search,
    Action.COUNT_BASINS: search.count_basins,
    Action.PROBE_TAILS: tails.probe,
}
# Each of these opens a block. The others take few solves or none, and end the block before them.
_LONG = {
    Action.OPTIMISE,
    Action.DRAW,
    Action.START_CHAINS_AT_PEAKS,
    Action.START_CHAINS,
    Action.MOVE_CHAINS,
    Action.TRY_STARTS,
    Action.SEARCH,
}


def advance(
    progress: Progress,
    derivatives: bool | None,
    starts: np.ndarray | None,
    options: Options,
    evaluator: Evaluator,
    plan: Plan,
    block: int,
) -> tuple[Progress | Frozen, HistoryLine]:
    """Spend one block. `derivatives` is the user's wish, and `starts` are the user's fields."""

    def context_for(branch: int) -> Context:
        context = context_of(branch, options, evaluator, plan, block)
        return context if starts is None else context._replace(starts=starts)

    def after(last: int) -> BranchState | None:
        """Return a blank state for the next possible branch after `last`, or None."""
        branch = next((b for b in explore.possible(progress, evaluator) if b > last), None)
        if branch is None:
            return None
        is_differentiable = gradient_check.may_use(derivatives, progress, context_for(branch))
        return first_fits.blank(progress, is_differentiable, context_for(branch))

    if (state := progress.current) and state.due:
        action, temperature = state.due.action, state.fit.temperature
        state = _performed(action, state, progress, context_for(state.branch))
        line = _history_line(action, temperature, state.reports)
    else:
        if derivatives and not progress.explored:
            gradient_check.require(gradient_check.why_not_at_all(evaluator, plan))
        line = SEARCHING._replace(acceptance=math.nan)
        if not explore.is_over(progress, evaluator, plan):
            progress, line = explore.advance(progress, context_for(0)), SEARCHING
        if not explore.is_over(progress, evaluator, plan):
            return progress, line
        progress = progress._replace(explored=(joined(progress.explored),))
        state = after(-1)

    while state is not None:
        context = context_for(state.branch)
        decision = Policy(state.reports, state.traits, context.budget, options).decide()
        if decision.action in _LONG:
            return progress._replace(current=state._replace(due=decision)), line
        if decision.action == Action.FREEZE:
            finished = (*progress.finished, freeze.finished(state, progress, context))
            progress = progress._replace(finished=finished, current=None)
            state = after(state.branch)
        else:
            state = _performed(decision.action, state, progress, context)
    return freeze.frozen(progress, context_for(0)), line


def _performed(
    action: Action, state: BranchState, progress: Progress, context: Context
) -> BranchState:
    """Carry out one action, and add its report to the state."""
    report: Report
    if action == Action.TAKE_OVER:
        state, report = resumption.from_handover(state, progress, context)
    else:
        state, report = _ACTIONS[action](state, context)
    earlier = (past for past in state.reports if not isinstance(past, InProgress))
    return state._replace(reports=(*earlier, report))


def _history_line(action: Action, temperature: float, reports: read.Reports) -> HistoryLine:
    """Return an action's line of history. The names of these phases are released."""
    if action in (Action.OPTIMISE, Action.TRY_STARTS):
        return HistoryLine("climbing", temperature, math.nan)
    if action == Action.SEARCH:
        return HistoryLine("scouting", temperature, read.last_acceptance(reports))
    phase = "adapting" if temperature == 1 else "tempering" if temperature else "searching"
    return HistoryLine(phase, temperature, getattr(reports[-1], "acceptance", math.nan))


def context_of(
    branch: int, options: Options, evaluator: Evaluator, plan: Plan, block: int
) -> Context:
    """Build a branch's context, with its share of the budget.

    The branches share what the exploration leaves. What one does not use goes to the next.
    """
    limit = plan.warm_up_budget if np.isfinite(plan.budget) else MOST_SOLVES
    in_time = functools.partial(plan.clock.limit, WARM_UP_SHARE)
    whole = Budget(lambda: evaluator.spent, limit, plan.left(0), in_time)
    start = max(explore.wanted(plan), plan.earlier_solves, plan.resumed_at)
    budget = whole.first_shares(branch + 1, len(evaluator.branches), start)
    return Context(evaluator, plan, options, block, branch, budget)

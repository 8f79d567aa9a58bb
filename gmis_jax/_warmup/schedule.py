"""`Auto`'s phases in order. After the exploration, each branch goes through the rest alone.

    explore → optimise → jump → scout → freeze
                          ⇅               ↑
                         walk ────────────╯

Without derivatives there is no optimising. A peak that scouting finds goes back to the jumps.
"""

import math

import numpy as np

from .._evaluation.evaluator import Evaluator
from .._mixture.components import Components
from .._mixture.subspace import CHUNK
from . import explore, freeze, jumping, optimise, resumption, scouting, tuning, walking
from .knowledge import Approximation, Draws, Knowledge, Progress, Rounds
from .outcome import SEARCHING, Frozen, Report
from .plan import Plan
from .solving import joined

_PHASES = {"jump": jumping.advance, "walk": walking.advance, "scout": scouting.advance}


def advance(
    progress: Progress, derivatives: bool | None, evaluator: Evaluator, plan: Plan, block: int
) -> tuple[Progress | Frozen, Report]:
    """Spend one block of the present phase, and then decide what comes next."""
    state = progress.current
    if state is None:
        return _explore(progress, derivatives, evaluator, plan, block)
    limit, temperature = _limit(state.branch, evaluator, plan), state.fit.temperature
    arguments = (_explored(progress), evaluator, plan, block, limit)
    if state.phase == "optimise":
        found, report = optimise.advance(state, *arguments), Report("climbing", 1.0, math.nan)
        if isinstance(found, str):
            _require(found if derivatives else "")
            evaluator.forgo_derivatives(found)
            found = jumping.from_the_prior(
                _blank(progress, state.branch, False, evaluator), arguments[0]
            )
        state = found
    else:
        name = (
            "scouting" if state.phase == "scout" else "tempering" if temperature < 1 else "adapting"
        )
        state, acceptance = _PHASES[state.phase](state, *arguments)
        report = Report(name if temperature else "searching", temperature, acceptance)
    if state.phase != "done" and (limit - evaluator.spent >= plan.batch or state.rounds.pending):
        return progress._replace(current=state), report
    finished = (*progress.finished, freeze.finished(state, evaluator, plan, block))
    progress = progress._replace(finished=finished, current=None)
    return _next_branch(progress, state.branch, derivatives, evaluator, plan, block), report


def _explore(
    progress: Progress, derivatives: bool | None, evaluator: Evaluator, plan: Plan, block: int
) -> tuple[Progress | Frozen, Report]:
    if derivatives and not progress.explored:
        _require(
            optimise.why_not(evaluator, True, plan.warm_up_budget / len(evaluator.branches) / 2)
        )
    wanted, report = tuning.ROUND if progress.handed.fits else tuning.EXPLORATION, SEARCHING
    if progress.best and explore.is_over(progress, evaluator, plan, wanted):
        # It was handed over, and this block has nothing to report.
        report = report._replace(acceptance=math.nan)
    else:
        progress = explore.advance(progress, evaluator, plan.warm_up_key(block), plan.batch)
    if not explore.is_over(progress, evaluator, plan, wanted):
        return progress, report
    return _next_branch(progress, -1, derivatives, evaluator, plan, block), report


def _next_branch(
    progress: Progress,
    last: int,
    derivatives: bool | None,
    evaluator: Evaluator,
    plan: Plan,
    block: int,
) -> Progress | Frozen:
    assert progress.best is not None
    possible = np.isfinite(np.diag(progress.best.branches) + evaluator.branch_log_weights)
    branch = next((b for b in range(last + 1, len(possible)) if possible[b]), None)
    if branch is None:
        return freeze.frozen(progress.finished, evaluator, plan, block)
    reason = optimise.why_not(
        evaluator, derivatives, _limit(branch, evaluator, plan) - evaluator.spent
    )
    if reason:
        evaluator.forgo_derivatives(reason)
    state = _blank(progress, branch, not reason, evaluator)
    if any(fit.branch in (branch, -1) for fit in progress.handed.fits):
        state = resumption.resumed(state, progress.handed, not reason, evaluator.spent, plan.batch)
    elif reason:
        state = jumping.from_the_prior(state, _explored(progress))
    return progress._replace(current=state)


def _blank(progress: Progress, branch: int, has_gradient: bool, evaluator: Evaluator) -> Knowledge:
    """A gradient reaches every coefficient, and past solves only those that are kept of them."""
    dimension, size = evaluator.unknowns.dimension, evaluator.unknowns.dimension
    if dimension > tuning.WHOLE_SPACE:
        size = CHUNK if has_gradient else tuning.WHOLE_SPACE // 2
    basis = np.eye(
        size,
        dimension if has_gradient else min(dimension, tuning.HEAD),
        dtype=evaluator.unknowns.dtype,
    )
    prior = Approximation.of(Components.prior(size), 0.0)
    assert progress.best is not None
    return Knowledge(
        branch, "optimise", basis, prior, progress.best.take(np.array([branch])), Rounds(prior)
    )


def _explored(progress: Progress) -> Draws:
    solves = joined(progress.explored)
    return Draws(solves, solves.heads, progress.source)


def _limit(branch: int, evaluator: Evaluator, plan: Plan) -> float:
    """The count of solves at which this branch has had its share of what is left."""
    total = plan.warm_up_budget if math.isfinite(plan.budget) else tuning.MOST_SOLVES
    explored = min(tuning.EXPLORATION, plan.budget / 10)
    return explored + (total - explored) * (branch + 1) / len(evaluator.branches)


def _require(reason: str) -> None:
    if reason:
        raise ValueError(
            f"`derivatives` is True, but they cannot be used, as {reason}. Leave it as None to "
            "sample without them."
        )

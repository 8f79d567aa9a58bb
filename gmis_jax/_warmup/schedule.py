"""`Auto`'s phases in order. After the exploration, each branch goes through the rest alone.

    explore → optimise → jump → search → freeze
                          ⇅      ↑
                         walk ───╯

Without derivatives the jumps come first, and optimising only if they fail. A peak that the search
finds goes back to the jumps.
"""

import math

import numpy as np

from .._base.batching import joined
from .._evaluation.evaluator import Evaluator
from .._mixture.components import Components
from .._mixture.subspace import CHUNK
from . import explore, freeze, jumping, optimise, resumption, search, tuning, walking
from .census import basin_ruled_out
from .knowledge import Approximation, Draws, Knowledge, Progress, Rounds
from .outcome import SEARCHING, Frozen, Report
from .plan import Plan

_PHASES = {"optimise": optimise, "jump": jumping, "walk": walking, "search": search}
_REPORTED = {"optimise": "climbing", "search": "scouting"}


def advance(
    progress: Progress, derivatives: bool | None, evaluator: Evaluator, plan: Plan, block: int
) -> tuple[Progress | Frozen, Report]:
    """Spend one block of the present phase, and then decide what comes next."""
    state = progress.current
    if state is None:
        return _explore(progress, derivatives, evaluator, plan, block)
    limit, temperature = _limit(state.branch, evaluator, plan), state.fit.temperature
    name = "adapting" if temperature == 1 else "tempering" if temperature else "searching"
    name, arguments = _REPORTED.get(state.phase, name), (evaluator, plan, block, limit)
    state, acceptance = _PHASES[state.phase].advance(state, _explored(progress), *arguments)
    report = Report(name, temperature, acceptance)
    if state.phase == "search" and (earlier := progress.searched):
        basin = max(float(earlier.smallest_basin), basin_ruled_out(len(earlier.probes)))
        state = state._replace(phase="done", smallest_basin=basin)
    has_room = limit - evaluator.spent >= plan.batch or state.rounds.pending
    if state.phase != "done" and (has_room or state.phase == "search"):
        return progress._replace(current=state), report
    finished = (*progress.finished, freeze.finished(state, evaluator, plan, block, limit))
    progress = progress._replace(finished=finished, current=None)
    return _next_branch(progress, state.branch, derivatives, evaluator, plan, block), report


def _explore(
    progress: Progress, derivatives: bool | None, evaluator: Evaluator, plan: Plan, block: int
) -> tuple[Progress | Frozen, Report]:
    if derivatives and not progress.explored:
        optimise.require(optimise.why_not_at_all(evaluator, plan))
    report = SEARCHING
    if progress.best and explore.is_over(progress, evaluator, plan):
        # It was handed over, and this block has nothing to report.
        report = report._replace(acceptance=math.nan)
    else:
        progress = explore.advance(progress, evaluator, plan.warm_up_key(block), plan.batch)
    if not explore.is_over(progress, evaluator, plan):
        return progress, report
    explored, searched = joined(progress.explored), progress.searched
    # A small budget can end the exploration before all the probes have been compared.
    searched = searched and searched.first(len(explored.heads))
    progress = progress._replace(explored=(explored,), searched=searched)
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
        return freeze.frozen(progress, evaluator, plan, block)
    explored, allowance = _explored(progress), _limit(branch, evaluator, plan) - evaluator.spent
    reason = optimise.why_not(evaluator, derivatives, allowance)
    if not reason:
        reason = optimise.why_distrusted(explored, branch, evaluator, plan, block)
        optimise.require(reason if derivatives else "")
    if reason:
        evaluator.forgo_derivatives(reason)
    state = _blank(progress, branch, not reason, evaluator)
    if any(fit.branch in (branch, -1) for fit in progress.handed.fits):
        state = resumption.resumed(state, progress.handed, evaluator.spent, plan.batch)
        state = state._replace(is_emulated=progress.is_emulated)
        if progress.thawed is not None:
            rounds = Rounds(state.fit, final=1)
            state = state._replace(
                phase="walk", rounds=rounds, is_tempered=True, shortfalls=progress.thawed
            )
    elif reason:
        state = jumping.from_the_prior(state, explored)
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
    best = progress.best.take(np.array([branch]))
    traits = (has_gradient, bool(evaluator.unknowns.hyperparameters))
    state = Knowledge(branch, "optimise", basis, prior, best, Rounds(prior), None, *traits)
    terms = evaluator.assessment.structure.terms
    has_levels = any(terms[number].levels for number in evaluator.branches[branch].terms)
    return state._replace(rungs=np.array(tuning.RUNGS)) if has_levels else state


def _explored(progress: Progress) -> Draws:
    solves = joined(progress.explored)
    return Draws(solves, solves.heads, progress.source)


def _limit(branch: int, evaluator: Evaluator, plan: Plan) -> float:
    """The count of solves at which this branch has had its share of what is left."""
    total = plan.warm_up_budget if math.isfinite(plan.budget) else tuning.MOST_SOLVES
    explored = min(tuning.EXPLORATION, tuning.EXPLORED_OF_BUDGET * plan.budget)
    start = max(explored, plan.earlier_solves)
    return start + (total - start) * (branch + 1) / len(evaluator.branches)

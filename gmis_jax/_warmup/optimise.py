"""Optimise: climb from the explored draws and fit each peak.

It ends with the peaks' mixture at temperature 1, for jumps to check. If the peaks are not where the
posterior is, tempering starts instead.
"""

import math

import jax
import numpy as np

from .._base.weights import logsumexp
from .._evaluation.counts import WRONG_GRADIENT
from .._evaluation.derivatives import first_line
from .._evaluation.evaluator import Evaluator
from .._geometry.force import agrees_with_differences
from .._mixture.components import Components
from . import climbers, jumping, peaks, tuning
from .knowledge import Approximation, Draws, Knowledge, Rounds
from .plan import Plan
from .solving import completed, terms_at, values_of


def why_not(evaluator: Evaluator, wanted: bool | None, allowance: float) -> str:
    """The reason not to use derivatives, if there is one."""
    if wanted is False:
        return "`derivatives` is False"
    if isinstance(evaluator.derivatives, str):
        return evaluator.derivatives
    cost = evaluator.gradient_cost
    if not wanted and cost > tuning.DEAREST_GRADIENT:
        return f"the model has no adjoint, and one gradient would take {cost:,} solves"
    if allowance < 4 * tuning.ROUGH_CLIMB * tuning.LANES * cost:
        return "`max_evaluations` is too small for them"
    return ""


def why_not_at_all(evaluator: Evaluator, plan: Plan) -> str:
    """The reason, if a user who insists on derivatives cannot have them."""
    return why_not(evaluator, True, plan.warm_up_budget / len(evaluator.branches) / 2)


def require(reason: str) -> None:
    if reason:
        raise ValueError(
            f"`derivatives` is True, but they cannot be used, as {reason}. Leave it as None to "
            "sample without them."
        )


def why_distrusted(
    explored: Draws, branch: int, evaluator: Evaluator, plan: Plan, block: int
) -> str:
    """The reason, if a branch's gradient fails its check at some explored draws."""
    climber = climbers.by_gradient(evaluator, branch, plan.batch, plan.budget)
    starts = _starts(explored, branch, climber, generator := plan.generator(block))
    try:
        directions = generator.standard_normal(starts.shape, starts.dtype)
        if not agrees_with_differences(climber.force, starts, directions):
            failures = (source.adjoint_failure for source in evaluator.outside.sources)
            failure = next(filter(None, failures), "").strip().rpartition("\n")[2]
            return f"{WRONG_GRADIENT} ({failure[:200]})" if failure else WRONG_GRADIENT
    except (jax.errors.JaxRuntimeError, MemoryError) as error:
        return f"the model's gradient failed ({first_line(error)})"
    return ""


def _starts(
    explored: Draws, branch: int, climber: peaks.Climber, generator: np.random.Generator
) -> np.ndarray:
    """Half of them the best draws, and half at random."""
    values = values_of(explored.solves.branches[:, branch])
    solved = np.flatnonzero(np.isfinite(values))
    best = solved[np.argsort(-values[solved])][: climber.lanes // 2]
    rows = np.resize(np.concatenate([best, generator.permutation(solved)]), climber.lanes)
    return completed(explored.solves.heads[rows], climber.dimension, generator)


def advance(
    state: Knowledge, explored: Draws, evaluator: Evaluator, plan: Plan, block: int, limit: float
) -> tuple[Knowledge, float]:
    generator, values = plan.generator(block), values_of(explored.solves.branches[:, state.branch])
    prior, limit = (
        Approximation.of(Components.prior(len(state.basis)), 0.0),
        (evaluator.spent + limit) / 2,
    )
    state = state._replace(fit=prior, rounds=Rounds(prior), is_tempered=False, has_climbed=True)
    climber = climbers.for_state(state, evaluator, plan.batch, limit)
    starts = _starts(explored, state.branch, climber, generator)
    scores = evaluator.unknowns.score_positions
    ends = climber.holding(scores).climb(
        starts, prior.components.main, state.basis, tuning.ROUGH_CLIMB
    )
    if len(ends.points):
        top = ends.points[0]
        state = state.in_basis(climber.spanning(state.basis, top, generator))
        if rough := climber.fitted(
            state.basis, top, 0, state.fit.components.main, tuning.FIRST_PROBE
        ):
            state = state._replace(fit=Approximation.of(Components.of(rough.gaussian), 1.0))
            climber = climbers.for_state(state, evaluator, plan.batch, limit)
            # The search will come back to any basin whose lanes are slow.
            ends = climber.holding(scores).climb(
                ends.points, rough.gaussian, state.basis, tuning.LONGEST_CLIMB, 0.5
            )
            state, _ = climber.with_peaks(state, ends, generator)
    weights = values - logsumexp(
        terms_at(explored.proposal, explored.points[:, : explored.proposal.head])
    )
    least = logsumexp(weights) - np.log(len(values)) + tuning.NEGLIGIBLE / 2
    if not any(peak.log_evidence > least for peak in state.peaks):
        # The prior's draws alone found more mass, so the peaks are not where the posterior is.
        return jumping.from_the_prior(state, explored), math.nan
    mixture = peaks.as_mixture(state.peaks)
    # Should chains be needed, those from different climbs will show any basin that they part into.
    is_typical = ends.heights > ends.heights[0] - mixture.main.informed**0.5 + tuning.NEGLIGIBLE
    total = float(logsumexp(np.array([peak.log_evidence for peak in state.peaks])))
    state = state._replace(ends=ends.points[is_typical], log_evidence=total)
    return jumping.from_fit(state, mixture, 1.0), math.nan

"""When `Auto` turns to an emulator, and when exact draws take over again. Nothing here solves.

    exact warm-up ── its kernel promises good draws ───────────→ exact draws
          ↓ it does not, or the budget is small                       ↑
       emulator ── enough solves are left ── rest of the warm-up ─────╯
          ↓ too few are, or the exact draws turn out worse
    approximate draws

Without a budget, or with `exact=True`, an emulator only ever gives warm-up a start.
"""

import math

import numpy as np

from .._diagnostics.mixing_check import Mixing
from .._emulator.model import Model
from .._emulator.rounds import MOST_SOLVES
from .._methods.auto import Auto
from .._warmup import reports
from .._warmup.branch_state import Progress
from .._warmup.outcome import Frozen
from .._warmup.plan import DEFAULT_DRAWS, Plan
from .._warmup.policy import Action
from .state import Run

# An emulator's solves, if the user chose no number.
_USUAL_SOLVES = 1000
# Its draws, likewise. More would be no nearer the truth.
_USUAL_DRAWS = 4000
# Fewer solves teach an emulator too little.
_FEWEST_SOLVES = 100
# Fewer effective draws get a warning.
_GOOD_ESS = 400
# Compiling and fitting one take about so many seconds, so a run with less left does not turn to it.
_FEWEST_SECONDS = 60
# With a smaller budget no exact draws are good ones, so warm-up is not even tried.
_LEAST_FOR_EXACT = 1500
# The budget from which exact draws can spare an emulator's solves, only to start from it.
_LEAST_FOR_WARM_START = 20_000
# What the draws may take, unless the user asks for approximate ones and says how many.
_DRAW_BYTES = 2**30
# So many draws are made however large they are.
_FEWEST_DRAWS = 256
# The features that an emulator's solves may hold in all, and the values of their fields.
_MOST_FEATURES = 2**27
_MOST_CELLS = 2**29


def starts_with_emulator(method: Auto, plan: Plan) -> bool:
    """Whether a new run begins with an emulator.

    An earlier run's proposal can give good exact draws from any budget.
    """
    # With no time to try both, exact draws must be sure of their warm-up.
    is_hurried = plan.clock.seconds < 3 * _FEWEST_SECONDS
    least = 2 * MOST_SOLVES if is_hurried else _LEAST_FOR_EXACT
    is_small = plan.budget < least and method.proposal is None
    return is_small if method.exact is None else not method.exact


def is_emulator_due(run: Run, method: Auto, plan: Plan, branches: int) -> bool:
    """Whether a run that has begun should give its next block to an emulator."""
    if run.emulation or run.drawn:
        return run.emulation is not None and not run.emulation.closed_at
    stage, left = run.stage, plan.left(run.counts.evaluations)
    if method.exact is False:
        return True
    if plan.clock.seconds_left() < _FEWEST_SECONDS:
        return False
    if method.exact or math.isinf(left):
        return branches == 1 and left >= _LEAST_FOR_WARM_START and _is_losing_its_way(stage)
    if isinstance(stage, Frozen):
        wanted = min(plan.target_ess or _GOOD_ESS, _GOOD_ESS)
        is_poor = stage.is_cut_short or stage.efficiency * left < wanted
        return is_poor and left >= _FEWEST_SOLVES
    # Whatever warm-up takes, the emulator does no worse than with a smaller budget.
    is_late = _FEWEST_SOLVES <= left < _USUAL_SOLVES + plan.batch and method.proposal is None
    is_all_but_done = (state := stage.current) and state.due and state.due.action == Action.SEARCH
    return _is_losing_its_way(stage) or (is_late and not is_all_but_done)


def _is_losing_its_way(stage: Progress | Frozen) -> bool:
    """Whether tempering without a gradient accepts too few moves.

    Without a gradient, tempering in a large space needs far more solves than an emulator.
    """
    if isinstance(stage, Frozen) or (state := stage.current) is None:
        return False
    is_blind = state.fit.is_in_subspace and not state.traits.is_differentiable
    is_poor = 0 < reports.last_acceptance(state.reports) < Auto._options.usable_acceptance
    return is_blind and state.fit.temperature < 1 and is_poor


def may_start_from_emulator(stage: Progress | Frozen | None, left: float, branches: int) -> bool:
    return branches == 1 and left >= MOST_SOLVES and _is_untempered(stage)


def _is_untempered(stage: Progress | Frozen | None) -> bool:
    """Whether exact warm-up has yet to reach the posterior."""
    if isinstance(stage, Frozen):
        return any(shortfall.code == "tempering_unfinished" for shortfall in stage.shortfalls)
    return not (stage and stage.current and stage.current.fit.temperature == 1)


def emulator_budget(left: float, exact: bool | None, model: Model) -> int:
    """Return an emulator's part of the solves that are `left`.

    One that only starts exact draws needs no more than usual.
    """
    wanted = _USUAL_SOLVES if exact or math.isinf(left) else MOST_SOLVES
    return int(min(left, wanted, most_solves(model)))


def most_solves(model: Model) -> int:
    """Return the most solves that an emulator can hold. It keeps each one's features and field."""
    room = min(_MOST_FEATURES // sum(model.sizes), _MOST_CELLS // model.prior.cells)
    return min(MOST_SOLVES, max(room, 2 * _FEWEST_SOLVES))


def most_inherited(budget: int, model: Model) -> int:
    """Return the solves of other runs that there is room for, beside an emulator's own `budget`."""
    return int(np.clip(most_solves(model) - budget, 0, most_solves(model) // 2))


def from_neighbours(budget: int) -> int:
    """Return how many solves an emulator may take from a survey's other data sets.

    They fill it up to its usual size. More would cost time in every fit of every data set.
    """
    return max(_USUAL_SOLVES - budget, 0)


def should_reopen(run: Run, plan: Plan) -> bool:
    """Whether a budget cut warm-up short, and has since grown enough to replace any draws."""
    stage, spent = run.stage, run.counts.evaluations
    if not (isinstance(stage, Frozen) and stage.is_revisable and stage.is_cut_short):
        return False
    # An older release saved nothing to go on from, and only untempered draws are worth a new start.
    if not (stage.warm_up_budget or _is_untempered(stage)):
        return False
    follows_emulator = plan.earlier_solves > 0 and run.drawn is None
    has_grown = plan.warm_up_budget > stage.warm_up_budget
    # A chain of batch jobs may never double its solves, and must still get on.
    is_next_job = spent == plan.resumed_at and plan.warm_up_budget != stage.warm_up_budget
    return is_next_job or (has_grown and (follows_emulator or plan.budget > 2 * spent))


def lets_exact_draws_follow(left: float, exact: bool | None) -> bool:
    """Whether exact draws follow an emulator.

    Fewer solves than an emulator takes would not match it.
    """
    return left >= MOST_SOLVES if exact is None else exact


def emulated_draws(plan: Plan, exact: bool | None, bytes_each: int) -> int:
    """Return how many draws to make from an emulator.

    A program that expects the budget to end its run may ask for any number.
    """
    is_chosen = not plan.may_stop_short or plan.target_ess
    if is_chosen and exact is False:
        return plan.draws
    wanted = min(plan.draws, DEFAULT_DRAWS) if is_chosen else _USUAL_DRAWS
    return min(wanted, max(_DRAW_BYTES // bytes_each, _FEWEST_DRAWS))


def exact_error(frozen: Frozen, mixing: Mixing) -> float:
    """Return the exact draws' error in posterior sd, to compare with an emulator's.

    It is 0 if the draws pass their checks.
    """
    if _is_untempered(frozen):
        return math.inf
    return 0.0 if mixing.passes else mixing.bulk_ess**-0.5

"""An emulator's part in a run: its rounds when they are due, and its draws if they are the best."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._diagnostics.catalogue import coded
from .._emulator import inheritance
from .._emulator.emulation import Emulation, InitialKnowledge, emulated_rounds, first_round
from .._emulator.inheritance import Exchange, Predicted
from .._emulator.model import Model, shows_predictions
from .._methods.auto import Auto
from .._methods.method import Method
from .._solves.counts import WRONG_GRADIENT
from .._solves.derivatives import Derivatives
from .._solves.evaluator import Evaluator
from .._warmup import loop
from .._warmup.branch_state import Progress
from .._warmup.first_draws import nothing_finite
from .._warmup.outcome import Frozen, HistoryLine
from .._warmup.plan import Plan
from .._warmup.start import explore, gradient_check
from . import choice
from .draw_set import DrawSet
from .emulated_accuracy import Accuracy, accuracy_of
from .emulated_draws import draw_from_emulator
from .emulated_extras import learn_extras
from .emulated_fields import Converter
from .review import labels_and_mixing
from .state import Block, Run
from .store import Keeper
from .warm_start import from_emulator

_NO_PREDICTIONS = (
    "the likelihood shows no predictions. Given as a class such as GaussianLikelihood, it may need "
    "only a few hundred solves"
)


class EmulatorStage:
    """The emulator's stage of a run.

    It does nothing unless the method is `Auto`, and the likelihood shows its predictions.
    """

    def __init__(
        self, method: Method, evaluator: Evaluator, keeper: Keeper, exchange: Exchange | None
    ) -> None:
        self._exchange = exchange
        self._is_auto = isinstance(method, Auto)
        self._auto = method if isinstance(method, Auto) else Auto(exact=True)
        self._exact, self._evaluator, self._keeper = self._auto.exact, evaluator, keeper
        self._model = functools.cache(functools.partial(Model, evaluator))
        self._rounds: Iterator[Block] | None = None
        self._judged: tuple[Accuracy, Converter] | None = None

    @functools.cached_property
    def _is_possible(self) -> bool:
        return self._is_auto and shows_predictions(self._evaluator.assessment)

    def comes_first(self, plan: Plan) -> bool:
        # Where exact warm-up cannot afford derivatives, the emulator still can.
        wants_adjoint = self._auto.derivatives and self._exact is None
        is_only_way = wants_adjoint and gradient_check.why_not_at_all(self._evaluator, plan)
        is_first = choice.starts_with_emulator(self._auto, plan) or is_only_way
        return bool(is_first) and self._is_possible

    def is_due(self, run: Run, plan: Plan) -> bool:
        if not self._is_auto or (run.stage is None and run.emulation is None):
            return self.comes_first(plan)
        branches = len(self._evaluator.branches)
        return choice.is_emulator_due(run, self._auto, plan, branches) and self._is_possible

    def draws(self, plan: Plan) -> int:
        each = self._keeper.layout.size * self._keeper.dtype.itemsize
        each += 4 * self._evaluator.assessment.output_size
        return choice.emulated_draws(plan, self._exact, each)

    def advance(self, run: Run, plan: Plan) -> Block | None:
        """Solve the next round. If exact draws follow, the last block closes the emulation."""
        self._rounds = self._rounds or self._solve_rounds(run, plan)
        return next(self._rounds, None)

    def forget_rounds(self) -> None:
        """Make the next block fit the rounds so far again, as a resumed run does."""
        self._rounds = None

    def _solve_rounds(self, run: Run, plan: Plan) -> Iterator[Block]:
        evaluator, model, state = self._evaluator, self._model(plan.batch), run.emulation
        left = plan.left(evaluator.spent) + (state.spent if state else 0)
        budget = choice.emulator_budget(left, self._exact, model)
        uses_adjoint = self._may_use_adjoint()
        rounds: Iterable[tuple[Emulation, HistoryLine | None]] = ()
        if state is None and budget < 1:
            return
        if state is None:
            state = first_round(model, budget, self._gather_knowledge(model, budget, plan), plan)
            rounds = [(state, HistoryLine("emulating", 1.0, 1.0))]
        rounds = itertools.chain(rounds, emulated_rounds(state, model, budget, uses_adjoint, plan))
        for state, report in rounds:
            run = run._replace(emulation=state)
            if report:
                run = run.add_report(report, evaluator.counts)._replace(block=run.block + 1)
                run = run if report.phase == "checking" else run._replace(warm_up_counts=run.counts)
                yield Block(run, report, budget - state.spent)
        if self._exchange and state:
            self._exchange.solved = Predicted.of(state.own_solves, model)
        last = HistoryLine("checking", 1.0, math.nan)
        if state and choice.lets_exact_draws_follow(plan.left(evaluator.spent), self._exact):
            yield Block(self._close_emulation(run, state, plan), last)
        elif state and np.isfinite(state.solves.features).any():
            yield Block(run, last, 0)
        else:
            raise nothing_finite(evaluator.counts)

    def _gather_knowledge(self, model: Model, budget: int, plan: Plan) -> InitialKnowledge:
        most = choice.most_inherited(budget, model)
        solves = inheritance.from_archives(model, most)
        if not solves and self._exchange and self._exchange.given:
            solves, most = (
                self._exchange.given.for_model(model),
                min(most, choice.from_neighbours(budget)),
            )
        key = plan.emulator_key(0, 2)
        solves = inheritance.deal_into_rounds(solves, model, most, key) if solves and most else None
        return InitialKnowledge(solves, self._auto.starts)

    def _may_use_adjoint(self) -> bool:
        evaluator, wanted = self._evaluator, self._auto.derivatives
        if evaluator.counts.why_no_derivatives.startswith(WRONG_GRADIENT):
            return False
        reason = gradient_check.why_not(evaluator, wanted, math.inf)
        gradient_check.require(reason if wanted else "")
        derivatives = reason or evaluator.derivatives
        if isinstance(derivatives, Derivatives) and derivatives.cost > 1:
            reason = "the model has no adjoint"
        evaluator.forgo_derivatives(reason)
        return not reason

    def _close_emulation(self, run: Run, state: Emulation, plan: Plan) -> Run:
        """Close the emulation, so that exact warm-up goes on.

        An emulator that has passed its check spares it the tempering.
        """
        evaluator, stage = self._evaluator, run.stage
        left, branches = plan.left(evaluator.spent), len(evaluator.branches)
        if state.outcome and choice.may_start_from_emulator(stage, left, branches):
            accuracy, _ = self._judgement(state, plan)
            if not accuracy.warnings:
                if not isinstance(stage, Progress):
                    first = self._auto._start(evaluator.unknowns, plan.batch)
                    context = loop.context_of(0, self._auto._options, evaluator, plan, run.block)
                    stage = explore.advance(first, context)
                stage = from_emulator(stage, state.outcome, plan.sampling_key(0, 5))
        counts, state = evaluator.counts, state._replace(closed_at=evaluator.spent)
        run = run._replace(block=run.block + 1, counts=counts, warm_up_counts=counts)
        return run._replace(stage=stage, emulation=state)

    def _judgement(self, state: Emulation, plan: Plan) -> tuple[Accuracy, Converter]:
        assert state.outcome is not None
        if self._judged is None:
            converter = Converter(
                state.outcome.model, self._keeper, learn_extras(state), plan.sampling_key(0, 1)
            )
            accuracy = accuracy_of(state, converter, plan._replace(draws=self.draws(plan)))
            self._judged = accuracy, converter
        return self._judged

    def explain_absence(self, run: Run, plan: Plan) -> str:
        """Say why there is no emulator, if the run would have used one."""
        is_wanted = self._is_wanted(self._measure_exact_error(run, plan), plan.budget < math.inf)
        return _NO_PREDICTIONS if is_wanted and not self._is_possible else ""

    def draw_if_better(self, run: Run, plan: Plan, interrupted: bool) -> DrawSet | None:
        """Return the emulator's draws, unless the exact ones are better. It solves nothing.

        If the run was `interrupted`, its last whole round serves as the check.
        """
        if (state := run.emulation) is None:
            return None
        exact_error = self._measure_exact_error(run, plan)
        if not self._is_wanted(exact_error, interrupted or plan.budget < math.inf):
            return None
        if (state.closed_at or interrupted) and not state.outcome:
            replayed = emulated_rounds(state, self._model(plan.batch), 0, False, plan)
            state, _ = next(replayed, (state, None))
        if state.outcome is None:
            return None
        accuracy, converter = self._judgement(state, plan)
        if math.isfinite(exact_error) and (accuracy.warnings or accuracy.error > exact_error):
            return None
        draws = draw_from_emulator(state, accuracy, converter, plan, self.draws(plan))
        if not interrupted:
            return draws
        progress = f"{run.counts.total:,} solves, from which these draws come"
        warnings = [coded("interrupted", progress=progress), *draws.warnings]
        return draws._replace(is_complete=False, warnings=warnings)

    def _is_wanted(self, exact_error: float, is_limited: bool) -> bool:
        return self._exact is False or (self._exact is None and is_limited and exact_error > 0)

    def _measure_exact_error(self, run: Run, plan: Plan) -> float:
        if not (isinstance(run.stage, Frozen) and run.drawn and run.drawn.length):
            return math.inf
        mixing = labels_and_mixing(run.stage, run.drawn, self._evaluator, plan)[1]
        return choice.exact_error(run.stage, mixing)

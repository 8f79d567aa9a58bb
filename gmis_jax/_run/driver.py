"""A whole run, for every method: one loop over blocks, and then the result.

A block is one step of a stage. The stages are the emulator's rounds, the method's warm-up and the
exact draws, and `Driver.advance` picks the one that is due. After any block the run can be saved,
and a resumed one takes the same blocks from there.
"""

import dataclasses
import math
from contextlib import ExitStack, suppress

from .._base import hardware
from .._emulator.inheritance import Exchange
from .._likelihoods.branches import structure_of
from .._likelihoods.values import LogLikelihood
from .._priors import factors
from .._priors.unknowns import Prior, Unknowns
from .._results.result import Result
from .._solves.assessment import Assessment
from .._solves.evaluator import Evaluator
from .._warmup.outcome import Frozen, HistoryLine
from .._warmup.plan import DEFAULT_CHAINS, Plan
from . import choice, sizes, time_limit
from .assemble import assemble
from .checkpoint import Checkpoint, Saved
from .drawing_stage import DrawingStage
from .emulator_stage import EmulatorStage
from .exact_draws import collect_exact_draws
from .progress import Status, progress_display
from .remedies import with_remedies
from .request import Request
from .state import Block, Run
from .store import Keeper
from .time_reserve import TimeReserve

# Workers are checked once more after so many blocks, when their fields are nearer the posterior.
_LATER_CHECK = 6
# The most solves that the checks after one block can take, for each black box.
_MOST_CHECKS = 12


def run_sampler(
    prior: Prior, likelihood: LogLikelihood, request: Request, exchange: Exchange | None = None
) -> Result:
    """Make one whole run on this host. By an `exchange` it shares solves with other data sets."""
    with ExitStack() as resources:
        driver, interrupted = Driver(prior, likelihood, request, exchange, resources), False
        try:
            while block := driver.advance():
                driver.end_block(block)
        except KeyboardInterrupt:
            interrupted = True
        except BaseException as error:
            driver.save(is_within_a_block=True)
            # Whatever went wrong may strike again, and must not hide the first error.
            with suppress(Exception):
                result = dataclasses.replace(driver.finish(True), _likelihood=likelihood)
                error.result = result  # type: ignore[attr-defined]
            raise
        driver.save(is_within_a_block=interrupted)
    try:
        return driver.finish(interrupted)
    except KeyboardInterrupt:
        # Every solve is paid for, so only a second Ctrl-C gives the result up.
        if interrupted or exchange:
            raise
        return driver.finish(interrupted)


class Driver:
    """The owner of one run's stages.

    `run` is the state after the last whole block. All else stays the same, or is a cache.
    """

    def __init__(
        self,
        prior: Prior,
        likelihood: LogLikelihood,
        request: Request,
        exchange: Exchange | None,
        resources: ExitStack,
    ) -> None:
        saved, structure = Saved.at(request.checkpoint, resources), structure_of(likelihood)
        version = saved.setting("prior_version", factors.VERSION)
        unknowns = Unknowns(prior, structure.levels, version)
        recorded = saved.setting("recorded", sizes.recorded_data(structure, request.plan))
        assessment = Assessment(unknowns, structure, recorded)
        self._keeper = Keeper(request.keep, unknowns, bool(assessment.external))
        self._method, self._request = request.method._for(unknowns), request
        self._evaluator = evaluator = Evaluator(assessment, resources)
        evaluator.checks.solves += request.checks
        if not saved.groups:
            evaluator.plan_for_checks()
        self._emulator = EmulatorStage(self._method, evaluator, self._keeper, exchange)
        self._drawing: DrawingStage | None = None
        self._is_in_a_survey, self._blocks = exchange is not None, 0

        self._plan, self._stored_draws = self._make_plan(saved)
        self._checkpoint = Checkpoint(saved.path, self._method, evaluator, self._plan, self._keeper)
        self.run = self._resume(saved)
        evaluator.counts, self._resumed_at = self.run.counts, self.run.counts.evaluations
        self._reserve = TimeReserve(self._plan.clock)
        starting = Block(self.run, HistoryLine("starting", 0.0, math.nan))
        self._display = resources.enter_context(
            progress_display(request.progress, self._describe(starting))
        )
        evaluator.outside.after_each = self._end_solve
        # These two refer back here, and would keep the draws in memory after the result has gone.
        resources.callback(self._emulator.forget_rounds)
        resources.callback(setattr, evaluator.outside, "after_each", lambda: None)

    def advance(self) -> Block | None:
        """Take the next block, or return None if the run is over."""
        while True:
            try:
                return self._advance_from(self.run)
            except Exception as error:
                kernel = self.run.stage if isinstance(self.run.stage, Frozen) else None
                self._halve_batch(error, kernel and len(kernel.start.branches))
            self._evaluator.counts, self._drawing = self.run.counts, None
            self._emulator.forget_rounds()
            self.run = self.run._replace(batch=self._plan.batch)

    def _advance_from(self, run: Run) -> Block | None:
        method, evaluator = self._method, self._evaluator
        plan = self._plan._replace(earlier_solves=run.emulation.closed_at if run.emulation else 0)
        if self._drawing is None:
            if choice.should_reopen(run, plan):
                run = self._reopen_warm_up(run, plan)
            if self._emulator.is_due(run, plan):
                return self._emulator.advance(run, plan)
            if not isinstance(run.stage, Frozen):
                return self._warm_up(run, plan)
            self._drawing = DrawingStage(run, plan, method, evaluator, self._keeper)
        if not self._drawing.is_due_for_review:
            return self._drawing.advance(run)
        revised, self._drawing = self._drawing.review(run), None
        return revised and self._advance_from(revised)

    def _warm_up(self, run: Run, plan: Plan) -> Block | None:
        if plan.left(self._evaluator.charged) < plan.batch:
            return None
        stage, report = self._method._warm_up(run.stage, self._evaluator, plan, run.block)
        run = run.add_report(report, self._evaluator.counts)
        return Block(
            run._replace(stage=stage, block=run.block + 1, warm_up_counts=run.counts), report
        )

    def _reopen_warm_up(self, run: Run, plan: Plan) -> Run:
        """Drop any draws so far. An older release left nothing of its warm-up to go on from."""
        evaluator, unfinished, stage = self._evaluator, run.stage.unfinished, None
        if unfinished.rounds:
            stage = self._method._take_over(unfinished, evaluator, plan, run.block)
        # The larger budget may pay for derivatives.
        evaluator.forgo_derivatives("")
        counts = evaluator.counts
        return run._replace(stage=stage, drawn=None, counts=counts, warm_up_counts=counts)

    def end_block(self, block: Block) -> None:
        """Adopt a block's run, check the model and the memory, save it and show the progress."""
        evaluator, clock = self._evaluator, self._plan.clock
        width, self.run = self._output_width, block.run
        evaluator.outside.end_block()
        self._blocks += 1
        self._check_model()
        self._charge_checks()
        if width < evaluator.assessment.output_size:
            # A black box has shown its extras.
            self._require_room(self._stored_draws)
        before_saving = clock.elapsed
        self._checkpoint.save_if_due(self.run)
        self._reserve.update(self.run, clock.elapsed - before_saving, self._assemble_exact)
        self._display.show(self._describe(block._replace(run=self.run)))

    def _end_solve(self) -> None:
        self._charge_checks(is_within_a_block=True)
        self._checkpoint.save_if_due(self.run)
        self._display.count_solves(1 / len(self._evaluator.outside.sources))

    def save(self, is_within_a_block: bool) -> None:
        self._charge_checks(is_within_a_block and self.run.block > 0)
        self._checkpoint.save(self.run)

    def finish(self, interrupted: bool) -> Result:
        """Return the better of the exact and the approximate draws so far. It solves nothing."""
        run, plan, evaluator, draws = self.run, self._plan, self._evaluator, None
        # A survey keeps no result that is unfinished.
        if not (interrupted and self._is_in_a_survey):
            draws = self._emulator.draw_if_better(run, plan, interrupted)
        draws = draws or collect_exact_draws(run, evaluator, plan, self._keeper, interrupted)
        why_no_emulator = "" if interrupted else self._emulator.explain_absence(run, plan)
        name = type(self._method).__name__
        result = assemble(draws, run, evaluator, self._keeper, name, why_no_emulator)
        result.warnings.extend(self._checkpoint.warnings)
        return with_remedies(result, run, self._method, evaluator, plan, self._request.plan.budget)

    def _assemble_exact(self, run: Run) -> Result:
        draws = collect_exact_draws(run, self._evaluator, self._plan, self._keeper, True)
        return assemble(draws, run, self._evaluator, self._keeper, "")

    def _make_plan(self, saved: Saved) -> tuple[Plan, int]:
        """Return the plan with its budget and its batch, and the draws that it may store."""
        evaluator, asked = self._evaluator, self._request.plan
        plan = time_limit.plan_for_time(asked, evaluator, saved.evaluations)
        emulates = self._emulator.comes_first(plan)
        stored = self._emulator.draws(plan) if emulates else int(min(plan.draws, plan.budget))
        if plan.budget < min(asked.budget, plan.draws):
            # The time pays for an unknown number of draws, which is no reason to refuse the run.
            room = self._keeper.count_room(evaluator.assessment.output_size)
            plan, stored = plan._replace(most_draws=room), stored if emulates else min(stored, room)
        self._require_room(stored)
        # An emulator's rounds divide the budget, so its batches need not.
        unlimited = plan._replace(budget=math.inf) if emulates else plan
        batches = (self._request.batch_size, saved.setting("batch", None), saved.chains)
        sized = sizes.plan_batch(unlimited, self._method, evaluator, *batches)
        return sized._replace(budget=plan.budget), stored

    def _require_room(self, draws: int) -> None:
        self._output_width = self._evaluator.assessment.output_size
        self._keeper.require_room_for(draws, self._output_width)

    def _resume(self, saved: Saved) -> Run:
        """Return the saved run, or a new one. Checking a saved one takes the device's memory."""
        evaluator = self._evaluator
        while True:
            try:
                if run := self._checkpoint.resume(saved.groups, self._plan):
                    evaluator.checks.solves += run.counts.checks
                return run or Run(self._plan.batch, evaluator.counts, evaluator.counts)
            except Exception as error:
                self._halve_batch(error, saved.chains)

    def _halve_batch(self, error: Exception, chains: int | None) -> None:
        """Raise the `error` again, unless it is a lack of memory that a smaller batch may mend."""
        if not hardware.is_out_of_memory(error):
            raise error
        chains = chains or self._plan.chains or DEFAULT_CHAINS
        if not (smaller := sizes.halve_batch(self._plan, self._method, self._evaluator, chains)):
            error.add_note(
                f"The device ran out of memory with a batch of {self._plan.batch:,} fields for "
                f"{chains:,} chains. Lower `chains`, or use a coarser mesh."
            )
            raise error
        self._plan = smaller

    def _check_model(self) -> None:
        """Make the checks of a black box that are due, if the budget has room for them."""
        sources = self._evaluator.outside.sources
        if sources and self._plan.left(self._evaluator.charged) >= _MOST_CHECKS * len(sources):
            self._checkpoint.retry_failures()
            for source in sources if self._blocks == _LATER_CHECK else ():
                source.check_workers(1, {})

    def _charge_checks(self, is_within_a_block: bool = False) -> None:
        """Add the checks of the model to the run's count.

        A call that only reads a finished run back leaves it as it is.
        """
        counts, checks = self.run.counts, self._evaluator.checks.solves
        has_gone_on = is_within_a_block or counts.evaluations != self._resumed_at
        if has_gone_on and counts.checks != checks:
            self.run = self.run._replace(counts=counts._replace(checks=checks))

    def _describe(self, block: Block) -> Status:
        run, report, remaining = block
        if (is_bound := remaining is None) and math.isfinite(self._plan.budget):
            remaining = self._plan.left(run.counts.total)
        return Status(report, run.counts.total, remaining, is_bound, run.quality)

"""The one loop that serves every method. It owns progress, the budget and checkpoints."""

import dataclasses
import functools
import math
import os
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import jax

from .._base import hardware
from .._diagnostics.catalogue import SamplingWarning
from .._emulator.inheritance import Exchange
from .._evaluation import devices
from .._evaluation.assessment import Assessment
from .._evaluation.evaluator import Evaluator
from .._likelihoods.branches import structure_of
from .._likelihoods.values import LogLikelihood
from .._methods.method import Method
from .._priors import factors
from .._priors.unknowns import Prior, Unknowns
from .._results.result import Result
from .._warmup.outcome import Frozen, HistoryLine
from .._warmup.plan import DEFAULT_CHAINS, DEFAULT_DRAWS, Plan
from . import choice, sizes, time_limit
from .assemble import assemble
from .checkpoint import Checkpoint, Saved
from .drawing import Drawer
from .emulator_turn import EmulatorTurn
from .progress import Status, progress_display
from .remedies import with_remedies
from .request import Request, request_of
from .review import revision
from .state import Blocks, Run
from .store import Keeper
from .time_reserve import TimeReserve

_BLOCK_SECONDS = 0.25
# Workers are checked once more after so many blocks, when their fields are nearer the posterior.
_LATER_CHECK = 6
# The most solves that the checks after one block can take, for each black box.
_MOST_CHECKS = 12


def sample(
    prior: Prior,
    likelihood: LogLikelihood,
    *,
    method: Method | None = None,
    draws: int = DEFAULT_DRAWS,
    chains: int | None = None,
    seed: int | jax.Array = 0,
    max_evaluations: int | None = None,
    keep: Callable[[Any], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    batch_size: int | None = None,
    target_ess: float | None = None,
    max_seconds: float | None = None,
) -> Result:
    """Draw from the posterior, whose density against `prior` is exp(likelihood).

    Args:
        prior: A `GaussianPrior`, a transform of one, a frozen SciPy distribution, or a dict of
            those for named unknowns.
        likelihood: A likelihood object, a JAX function or a `BlackBox` from a field to its
            log-likelihood.
        method: `Auto()` by default; or `MixtureIS`, `PCN` or `PriorIS`.
        draws: The total to keep after warm-up, rounded up to a multiple of the chains.
        chains: 4 by default. If `Auto` turns to local moves, up to 32, or 1,024 on an accelerator.
        seed: An integer or a JAX key.
        max_evaluations: A limit on the forward, tangent and adjoint solves, warm-up included.
            Checks of the model count too, and it is never passed. If it is too small for exact
            draws, `Auto` gives approximate ones.
        keep: A JAX function from a field to what is stored of it.
        checkpoint: A file to save the run in as it goes. The same call resumes from it.
        progress: Whether to show the solves done, the time left and the quality so far.
        batch_size: The most fields evaluated at once. It changes the random numbers, and is
            halved if the device runs out of memory.
        target_ess: In place of `draws`: draw until the least bulk ESS reaches this.
        max_seconds: A limit on this call's wall time. The run times its first solves, and plans
            for as many as fit. It cannot cut a solve or a compilation short.

    Returns:
        The draws, with their checks. Each of `Result.warnings` is also raised as a
        `SamplingWarning`. Ctrl-C returns the answer so far, and an error that ends a run has that
        as its `result`.
    """
    request = request_of(
        *(method, draws, chains, seed, max_evaluations, keep, checkpoint, progress),
        *(batch_size, target_ess, max_seconds),
    )
    if jax.process_index() == 0:
        try:
            outcome = run_of(prior, likelihood, request)
        except BaseException as error:
            devices.announce_end(error)
            raise
        devices.announce_end(outcome)
    elif isinstance(outcome := _serve(prior, likelihood), BaseException):
        raise outcome
    result = dataclasses.replace(outcome, _likelihood=likelihood)
    for warning in result.warnings:
        warnings.warn(warning, SamplingWarning, stacklevel=2)
    return result


def run_of(
    prior: Prior, likelihood: LogLikelihood, request: Request, exchange: Exchange | None = None
) -> Result:
    """One whole run on this host. Through an `exchange` it shares solves with other data sets."""
    method, plan, keep, checkpoint, progress, batch_size, checks = request
    with ExitStack() as resources:
        saved, structure = Saved.at(checkpoint, resources), structure_of(likelihood)
        unknowns = Unknowns(
            prior, structure.levels, saved.setting("prior_version", factors.VERSION)
        )
        recorded = saved.setting("recorded", sizes.recorded_data(structure, plan))
        assessment = Assessment(unknowns, structure, recorded)
        keeper = Keeper(keep, unknowns, bool(assessment.external))
        method = method._for(unknowns)
        evaluator, max_evaluations = Evaluator(assessment, resources), plan.budget
        evaluator.checks.solves += checks
        if not saved.groups:
            # A new run can plan for the checks so far.
            evaluator.counts = evaluator.counts._replace(evaluations=evaluator.checks.solves)
            evaluator.checks.solves = 0
        plan = time_limit.within_time(plan, evaluator, saved.evaluations)
        emulator = EmulatorTurn(method, evaluator, keeper, exchange)
        emulates = emulator.comes_first(plan)
        stored = emulator.draws(plan) if emulates else int(min(plan.draws, plan.budget))
        if plan.budget < min(max_evaluations, plan.draws):
            # The time pays for an unknown number of draws, which is no reason to refuse the run.
            plan = plan._replace(most_draws=(room := keeper.count_room(assessment.output_size)))
            stored = stored if emulates else min(stored, room)
        keeper.require_room_for(stored, width := assessment.output_size)
        # An emulator's rounds divide the budget, so its batches need not.
        unlimited = plan._replace(budget=math.inf) if emulates else plan
        plan = sizes.with_batch(
            unlimited, method, evaluator, batch_size, saved.setting("batch", None), saved.chains
        )._replace(budget=plan.budget)
        saver = Checkpoint(saved.path, method, evaluator, plan, keeper)
        run, plan = _resumed(saver, saved, method, evaluator, plan)
        del saved
        evaluator.counts, resumed_at = run.counts, run.counts.evaluations
        starting = _status(run, HistoryLine("starting", 0.0, math.nan), None, plan)
        bar = resources.enter_context(progress_display(progress, starting))

        def with_checks(run: Run, has_solved: bool = False) -> Run:
            # A call that only reads a finished run back leaves it as it is.
            if not has_solved and run.counts.evaluations == resumed_at:
                return run
            return run._replace(counts=run.counts._replace(checks=evaluator.checks.solves))

        def after_each_solve() -> None:
            saver.save_if_due(with_checks(run, has_solved=True))
            bar.count_solves(1 / len(evaluator.outside.sources))

        evaluator.outside.after_each = after_each_solve
        name, interrupted = type(method).__name__, False
        reserve = TimeReserve(
            plan.clock, lambda early: assemble(early, evaluator, plan, keeper, name, True)
        )

        def finish(run: Run, interrupted: bool) -> Result:
            result = assemble(run, evaluator, plan, keeper, name, interrupted)
            # A survey keeps no result that is unfinished.
            is_wanted = not (interrupted and exchange)
            return emulator.better_of(result, run, plan, interrupted) if is_wanted else result

        try:
            blocks = functools.partial(_blocks, method, evaluator, keeper, emulator)
            ended = enumerate(_fitting(blocks, run, method, evaluator, plan), 1)
            for number, (run, report, remaining) in ended:
                evaluator.outside.end_block()
                _check_model(number, saver, evaluator, plan)
                run = with_checks(run)
                if width < assessment.output_size:
                    # A black box has shown its extras.
                    keeper.require_room_for(stored, width := assessment.output_size)
                before_saving = plan.clock.elapsed
                saver.save_if_due(run)
                reserve.update(run, plan.clock.elapsed - before_saving)
                bar.show(_status(run, report, remaining, plan))
        except KeyboardInterrupt:
            run, interrupted = with_checks(run, has_solved=True), True
        except BaseException as error:
            saver.save(run := with_checks(run, has_solved=run.block > 0))
            # Whatever went wrong may strike again, and must not hide the first error.
            with suppress(Exception):
                result = finish(run, interrupted=True)
                error.result = dataclasses.replace(result, _likelihood=likelihood)  # type: ignore[attr-defined]
            raise
        saver.save(run)
    try:
        result = finish(run, interrupted)
    except KeyboardInterrupt:
        # Every solve is paid for, so only a second Ctrl-C gives the result up.
        if interrupted or exchange:
            raise
        result = finish(run, interrupted)
    result.warnings.extend(saver.warnings)
    return with_remedies(result, run, method, evaluator, plan, max_evaluations)


def _check_model(number: int, saver: Checkpoint, evaluator: Evaluator, plan: Plan) -> None:
    """Make the checks that are due after this call's block `number`, if the budget has room."""
    sources = evaluator.outside.sources
    if sources and plan.left(evaluator.charged) >= _MOST_CHECKS * len(sources):
        saver.retry_failures()
        for source in sources if number == _LATER_CHECK else ():
            source.check_workers(1, {})


def _status(run: Run, report: HistoryLine, remaining: float | None, plan: Plan) -> Status:
    spent, is_bound = run.counts.total, remaining is None
    if is_bound and math.isfinite(plan.budget):
        remaining = plan.left(spent)
    return Status(report, spent, remaining, is_bound, run.quality)


def _resumed(
    saver: Checkpoint, saved: Saved, method: Method, evaluator: Evaluator, plan: Plan
) -> tuple[Run, Plan]:
    """The saved run, or a new one. Checking a saved one solves the model, which takes memory."""
    while True:
        try:
            if run := saver.resume(saved.groups, plan):
                evaluator.checks.solves += run.counts.checks
            return run or Run(plan.batch, evaluator.counts, evaluator.counts), plan
        except Exception as error:
            plan = _with_half_the_batch(error, plan, method, evaluator, saved.chains)


def _with_half_the_batch(
    error: Exception, plan: Plan, method: Method, evaluator: Evaluator, chains: int | None
) -> Plan:
    """Raise the `error` again, unless it is a lack of memory that a smaller batch may mend."""
    if not hardware.is_out_of_memory(error):
        raise error
    chains = chains or plan.chains or DEFAULT_CHAINS
    if smaller := sizes.halved(plan, method, evaluator, chains):
        return smaller
    error.add_note(
        f"The device ran out of memory with a batch of {plan.batch:,} fields for "
        f"{chains:,} chains. Lower `chains`, or use a coarser mesh."
    )
    raise error


def _serve(prior: Prior, likelihood: LogLikelihood) -> Any:
    @functools.cache
    def solver(recorded: int, prior_version: int) -> Callable[[Any], Any]:
        structure = structure_of(likelihood)
        unknowns = Unknowns(prior, structure.levels, prior_version)
        return Evaluator(Assessment(unknowns, structure, recorded), ExitStack()).on_all_devices

    return devices.served(solver)


def _fitting(
    blocks: Callable[[Run, Plan], Blocks],
    run: Run,
    method: Method,
    evaluator: Evaluator,
    plan: Plan,
) -> Blocks:
    """A block that runs out of the device's memory is taken again, with half the batch."""
    while True:
        try:
            for run, report, remaining in blocks(run, plan):  # noqa: B020
                yield run, report, remaining
            return
        except Exception as error:
            chains = len(run.stage.start.branches) if isinstance(run.stage, Frozen) else None
            plan = _with_half_the_batch(error, plan, method, evaluator, chains)
        evaluator.counts = run.counts
        run = run._replace(batch=plan.batch)


def _blocks(
    method: Method,
    evaluator: Evaluator,
    keeper: Keeper,
    emulator: EmulatorTurn,
    run: Run,
    plan: Plan,
) -> Blocks:
    capacity = method._capacity(evaluator.unknowns, len(evaluator.branches))
    while True:
        plan = plan._replace(earlier_solves=run.emulation.closed_at if run.emulation else 0)
        if choice.should_reopen(run, plan):
            run = _reopened(run, method, evaluator, plan)
        if emulator.is_due(run, plan):
            for run, report, remaining in emulator.blocks(run, plan):  # noqa: B020
                yield run, report, remaining
            if run.emulation and run.emulation.closed_at:
                continue
            return
        if not isinstance(run.stage, Frozen):
            if plan.left(evaluator.charged) < plan.batch:
                return
            stage, report = method._warm_up(run.stage, evaluator, plan, run.block)
            run = run.reporting(report, evaluator.counts)
            run = run._replace(stage=stage, block=run.block + 1, warm_up_counts=run.counts)
            yield run, report, None
            continue

        frozen = run.stage
        drawer = Drawer(frozen, capacity, evaluator, plan, keeper)
        drawn, evaluations = drawer.start(run.drawn), 1
        while drawn.length < drawer.goal(drawn):
            started, before = time.monotonic(), evaluator.spent
            advanced = drawer.advance(drawn, evaluations)
            if advanced is None:
                return
            drawn = advanced
            # Quick blocks grow, so that the host is visited less often. The draws stay the same.
            pace = _BLOCK_SECONDS / (time.monotonic() - started + 1e-9)
            evaluations = math.ceil((evaluator.spent - before) * min(pace, 8))
            run = run._replace(drawn=drawn, counts=evaluator.counts)
            wanted = (drawer.goal(drawn) - drawn.length) * drawer.cost_per_draw
            report = HistoryLine("sampling", 1.0, drawn.accepted / drawn.tried)
            yield run, report, min(wanted, plan.left(evaluator.charged))
        revised = revision(method, frozen, drawn, drawer, evaluator, plan)
        if revised is None:
            return
        run = run._replace(stage=revised[0], drawn=revised[1])
        if run.drawn is None:
            # The draws so far have become part of warm-up.
            run = run.reporting(
                HistoryLine("adapting", 1.0, drawn.accepted / drawn.tried), run.counts
            )
            run = run._replace(warm_up_counts=run.counts)


def _reopened(run: Run, method: Method, evaluator: Evaluator, plan: Plan) -> Run:
    """Warm-up goes on, and any draws so far are dropped. An older release left nothing to go on."""
    unfinished = run.stage.unfinished
    stage = method._take_over(unfinished, evaluator, plan, run.block) if unfinished.rounds else None
    # The larger budget may pay for derivatives.
    evaluator.forgo_derivatives("")
    counts = evaluator.counts
    return run._replace(stage=stage, drawn=None, counts=counts, warm_up_counts=counts)

"""The one loop that serves every method. It owns progress, the budget and checkpoints."""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any

import jax

from .._base.checks import positive_number, whole_number
from .._base.random import seed_words
from .._diagnostics.catalogue import SamplingWarning
from .._evaluation.evaluator import Evaluator
from .._likelihoods.values import LogLikelihood
from .._methods.auto import Auto
from .._methods.method import Method
from .._models.external_model import ModelError
from .._priors.unknowns import Prior, Unknowns
from .._results.result import Result
from .._warmup.outcome import Frozen, Report
from .._warmup.plan import DEFAULT_CHAINS, DEFAULT_DRAWS, Plan
from .assemble import assemble
from .checkpoint import Checkpoint
from .drawing import Drawer
from .progress import ProgressBar
from .review import revision
from .state import Run
from .store import Keeper

_BATCH, _LARGEST_BATCH, _EXTERNAL_BATCH = 512, 4096, 128
# Larger batches cost less per draw but coarsen warm-up, so a run must hold this many to get them.
_BATCHES_BEFORE_GROWTH = 128
# The coefficients that one batch may hold, which bounds the memory on a large field.
_BATCH_VALUES = 2**24
# A budget is spent in at least this many batches, so that warm-up can adapt at all.
_MIN_BATCHES = 12
_BLOCK_SECONDS = 0.25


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
) -> Result:
    """Draw from the posterior, whose density against `prior` is exp(likelihood).

    Args:
        prior: A `GaussianPrior`, or a dict of them for named unknowns.
        likelihood: A likelihood object, a JAX function or a `BlackBox` from a field to its
            log-likelihood.
        method: `Auto()` by default; or `MixtureIS`, `PCN` or `PriorIS`.
        draws: The total to keep after warm-up, rounded up to a multiple of the chains.
        chains: 4 by default, and up to 32 if `Auto` turns to local moves.
        seed: An integer or a JAX key.
        max_evaluations: A limit on the forward, tangent and adjoint solves, warm-up included.
            It is never passed.
        keep: A JAX function from a field to what is stored of it.
        checkpoint: A file to save the run in as it goes. The same call resumes from it.
        progress: Whether to show a progress bar.
        batch_size: The most fields evaluated at once. It changes the random numbers.
        target_ess: In place of `draws`: draw until the least bulk ESS reaches this.

    Ctrl-C returns what has been drawn. Each of `Result.warnings` is also raised as a
    `SamplingWarning`.
    """
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be gm.Auto(), gm.MixtureIS(), gm.PCN() or gm.PriorIS(), with the "
            f"parentheses, but got {method!r}."
        )
    may_stop_short, draws = draws is DEFAULT_DRAWS, whole_number("draws", draws)
    if target_ess is not None:
        target_ess = positive_number("target_ess", target_ess)
        draws = math.ceil(2 * target_ess)
    chains = None if chains is None else whole_number("chains", chains)
    least = _MIN_BATCHES * (chains or DEFAULT_CHAINS)
    budget = (
        math.inf
        if max_evaluations is None
        else whole_number("max_evaluations", max_evaluations, least)
    )
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
    words, unknowns = seed_words(seed), Unknowns(prior)
    keeper = Keeper(keep, unknowns)
    keeper.require_room_for(int(min(draws, budget)), unknowns.dtype)

    with ExitStack() as resources:
        evaluator = Evaluator(unknowns, likelihood, resources)
        batch = _batch(method, evaluator, batch_size, chains or DEFAULT_CHAINS, draws, budget)
        plan = Plan(words, batch, chains, draws, budget, target_ess, may_stop_short)
        saver = Checkpoint(checkpoint, method, evaluator, plan, keeper)
        run = saver.resume() or Run(batch, evaluator.counts, evaluator.counts)
        evaluator.counts, plan = run.counts, plan._replace(batch=run.batch)
        is_shown = progress and jax.process_index() == 0
        bar = resources.enter_context(closing(ProgressBar(is_shown, run.counts.evaluations)))
        interrupted = False
        try:
            for run, report, remaining in _blocks(run, method, evaluator, plan, keeper):  # noqa: B020
                saver.save_if_due(run)
                bar.show(report, run.counts.evaluations, remaining)
        except KeyboardInterrupt:
            interrupted = True
        except ModelError as error:
            error.result = assemble(run, evaluator, plan, keeper, type(method).__name__, True)
            raise
        finally:
            saver.save(run)
    result = assemble(run, evaluator, plan, keeper, type(method).__name__, interrupted)
    result.warnings.extend(saver.warnings)
    for warning in result.warnings:
        warnings.warn(warning, SamplingWarning, stacklevel=2)
    return result


def _blocks(
    run: Run, method: Method, evaluator: Evaluator, plan: Plan, keeper: Keeper
) -> Iterator[tuple[Run, Report, float | None]]:
    """The run after each block, that block's report, and the evaluations still to come."""
    capacity = method._capacity(evaluator.unknowns, len(evaluator.branches))
    while True:
        while not isinstance(run.stage, Frozen):
            if evaluator.spent + plan.batch > plan.budget:
                return
            stage, report = method._warm_up(run.stage, evaluator, plan, run.block)
            run = run.reporting(report, evaluator.counts)
            run = run._replace(stage=stage, block=run.block + 1, warm_up_counts=run.counts)
            yield run, report, None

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
            evaluations = int((evaluator.spent - before) * min(pace, 8))
            run = run._replace(drawn=drawn, counts=evaluator.counts)
            wanted = (drawer.goal(drawn) - drawn.length) * drawer.cost_per_draw
            report = Report("sampling", 1.0, drawn.accepted / drawn.tried)
            yield run, report, min(wanted, plan.budget - evaluator.spent)
        revised = revision(method, frozen, drawn, drawer, evaluator, plan)
        if revised is None:
            return
        run = run._replace(stage=revised[0], drawn=revised[1])
        if run.drawn is None:
            # The draws so far have become part of warm-up.
            run = run.reporting(Report("adapting", 1.0, drawn.accepted / drawn.tried), run.counts)
            run = run._replace(warm_up_counts=run.counts)


def _batch(
    method: Method, evaluator: Evaluator, wanted: int | None, chains: int, draws: int, budget: float
) -> int:
    unknowns = evaluator.unknowns
    grown = 2 ** math.floor(math.log2(min(draws, budget) / _BATCHES_BEFORE_GROWTH))
    usual = _EXTERNAL_BATCH if evaluator.is_external else min(max(grown, _BATCH), _LARGEST_BATCH)
    values = max(unknowns.dimension, unknowns.layout.size) * unknowns.dtype.itemsize // 4
    rows = method._batch(
        max(1, int(min(wanted or min(usual, _BATCH_VALUES // values), budget / _MIN_BATCHES)))
    )
    shared = math.lcm(chains, jax.device_count())
    unit = shared if rows >= 4 * shared and not evaluator.is_external else chains
    return max(rows // unit, 1) * unit

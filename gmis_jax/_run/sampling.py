"""`sample`, as the user calls it on one host or on several."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import jax

from .._diagnostics.catalogue import SamplingWarning
from .._likelihoods.branches import structure_of
from .._likelihoods.values import LogLikelihood
from .._methods.method import Method
from .._priors.unknowns import Prior, Unknowns
from .._results.result import Result
from .._solves import devices
from .._solves.assessment import Assessment
from .._solves.evaluator import Evaluator
from .driver import run_sampler
from .request import request_of


def sample(
    prior: Prior,
    likelihood: LogLikelihood,
    *,
    method: Method | None = None,
    draws: int | None = None,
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
        draws: The total to keep after warm-up, rounded up to a multiple of the chains. By
            default 20,000, or as many as the budget pays for, or 4,000 from an emulator.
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
            outcome = run_sampler(prior, likelihood, request)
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


def _serve(prior: Prior, likelihood: LogLikelihood) -> Any:
    """Solve this host's share of each batch, until the first host announces the end."""

    @functools.cache
    def solver(recorded: int, prior_version: int) -> Callable[[Any], Any]:
        structure = structure_of(likelihood)
        unknowns = Unknowns(prior, structure.levels, prior_version)
        return Evaluator(Assessment(unknowns, structure, recorded), ExitStack()).on_all_devices

    return devices.serve(solver)

"""The options of `sample`, checked."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._base.checks import positive_number, whole_number
from .._base.clock import Clock
from .._base.random import seed_words
from .._base.units import SECONDS
from .._methods.auto import Auto
from .._methods.method import Method
from .._warmup.plan import DEFAULT_CHAINS, DEFAULT_DRAWS, Plan
from .sizes import MIN_BATCHES


class Request(NamedTuple):
    """The checked options of one run.

    The `plan` has no batch yet, and its clock is already running.
    """

    method: Method
    plan: Plan
    keep: Callable[[Any], Any] | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool
    batch_size: int | None
    # The solves that have checked the model on this run's behalf before it began.
    checks: int = 0


def request_of(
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
) -> Request:
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be gm.Auto(), gm.MixtureIS(), gm.PCN() or gm.PriorIS(), with the "
            f"parentheses, but got {method!r}."
        )
    may_stop_short = draws is None
    draws = DEFAULT_DRAWS if draws is None else whole_number("draws", draws)
    if target_ess is not None:
        target_ess = positive_number("target_ess", target_ess)
        draws = math.ceil(2 * target_ess)
    chains = None if chains is None else whole_number("chains", chains)
    budget = seconds = math.inf
    if max_evaluations is not None:
        least = MIN_BATCHES * (chains or DEFAULT_CHAINS)
        budget = whole_number("max_evaluations", max_evaluations, least)
    if max_seconds is not None:
        seconds = positive_number("max_seconds", max_seconds, SECONDS)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
    plan = Plan(seed_words(seed), 0, chains, draws, budget, target_ess, may_stop_short)
    plan = plan._replace(clock=Clock(seconds))
    return Request(method, plan, keep, checkpoint, progress, batch_size)

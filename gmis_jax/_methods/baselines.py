"""The paper's two baselines."""

import dataclasses
import math
from typing import NamedTuple, final

import numpy as np

from .._blocks import Context, Steps
from .._checks import positive_number, whole_number
from .._evaluation.evaluator import States
from .._mixture import Components
from .._weights import expected_acceptance, normalised, resample
from .base import (
    DEFAULT_CHAINS,
    SEARCHING,
    Frozen,
    Method,
    Report,
    may_spend,
    search,
    states_of,
    total_log_likelihood,
)

_TARGET_ACCEPTANCE = 0.25
_STEPS_PER_BLOCK = 25


@final
@dataclasses.dataclass(frozen=True)
class PriorIS(Method):
    """The independence sampler that proposes from the prior."""

    def _warm_up(self, state: None, context: Context) -> tuple[Frozen | None, Report]:
        found = search(context)
        if found is None:
            return None, SEARCHING
        weights = normalised(total_log_likelihood(found.branches, context))
        start = found.take(resample(weights, context.chains or DEFAULT_CHAINS, context.generator()))
        acceptance = expected_acceptance(weights) * len(weights) / context.batch
        return Frozen(Components.prior(1), start), Report("adapting", 1.0, acceptance)


class BurnIn(NamedTuple):
    chains: States
    beta: float
    steps: int


@final
@dataclasses.dataclass(frozen=True)
class PCN(Method):
    """Preconditioned Crank–Nicolson: ξ' = √(1 − β²) ξ + β w, with w from the prior.

    Each chain first takes `warmup_steps` steps that are not kept. With `beta=None` they also
    tune β to accept a quarter of the proposals.
    """

    beta: float | None = None
    warmup_steps: int = 1000

    def __post_init__(self) -> None:
        object.__setattr__(self, "warmup_steps", whole_number("warmup_steps", self.warmup_steps, 0))
        if self.beta is not None:
            object.__setattr__(self, "beta", positive_number("beta", self.beta))
        if self.beta is not None and self.beta > 1:
            raise ValueError(f"`beta` must be at most 1, but got {self.beta}. None tunes it.")

    def _warm_up(
        self, state: BurnIn | None, context: Context
    ) -> tuple[BurnIn | Frozen | None, Report]:
        count, prior = context.chains or DEFAULT_CHAINS, Components.prior(1)
        if state is None:
            found = search(context)
            if found is None:
                return None, SEARCHING
            start = found.take(np.arange(count) % len(found.branches))
            state, report = BurnIn(start, self.beta or 0.5, 0), SEARCHING
        else:
            state, report = self._burn_in(state, context)
        if state.steps < self.warmup_steps and may_spend(context, count * _STEPS_PER_BLOCK):
            return state, report
        notes: tuple[str, ...] = ()
        if state.steps < self.warmup_steps:
            notes = (
                f"The budget ended warm-up after {state.steps} of {self.warmup_steps} steps, so "
                "the chains may not have reached the posterior. Raise `max_evaluations`.",
            )
        return Frozen(prior, state.chains, steps=Steps(state.beta), notes=notes), report

    def _burn_in(self, state: BurnIn, context: Context) -> tuple[BurnIn, Report]:
        kernel = context.kernel(Components.prior(1), steps=Steps(state.beta))
        edges = np.array([state.steps, min(state.steps + _STEPS_PER_BLOCK, self.warmup_steps)])
        chains = context.particles(kernel, state.chains)
        chains, _, moves = context.walk(kernel, chains, context.warm_up_key(), edges)
        acceptance = float(moves[0, 1] / moves[0, 0])
        # Bold at first, to cross orders of magnitude, and gentle at the end, to settle.
        gain = 0.3 + 4 * (1 - edges[1] / self.warmup_steps)
        beta = self.beta or min(
            1.0, state.beta * math.exp(gain * (acceptance - _TARGET_ACCEPTANCE))
        )
        return BurnIn(states_of(chains), beta, int(edges[1])), Report("adapting", 1.0, acceptance)

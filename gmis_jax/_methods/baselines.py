"""The two baselines of Feng and Li (2018): proposals from the prior, and pCN."""

import dataclasses
import math
from typing import NamedTuple, final

import numpy as np

from .._base.checks import positive_number, whole_number
from .._base.weights import expected_acceptance, normalised, resample
from .._mixture.components import Components
from .._mixture.density import Capacity, pack
from .._moves import blocks
from .._moves.transition import Steps, build_kernel
from .._solves.evaluator import Evaluator
from .._solves.states import States
from .._warmup.first_draws import search
from .._warmup.handover import HandedFit, Handover
from .._warmup.outcome import SEARCHING, Frozen, HistoryLine, Shortfall
from .._warmup.plan import DEFAULT_CHAINS, Plan
from .method import Method

_TARGET_ACCEPTANCE = 0.25
_STEPS_PER_BLOCK = 25
_PRIOR = Components.prior(1)
_CAPACITY = Capacity(components=1, directions=1)


@final
@dataclasses.dataclass(frozen=True)
class PriorIS(Method):
    """The independence sampler that proposes from the prior.

    It has no settings, and suits only a posterior that is close to the prior.
    """

    def _warm_up(
        self, state: None, evaluator: Evaluator, plan: Plan, block: int
    ) -> tuple[Frozen | None, HistoryLine]:
        found = search(evaluator, pack(_PRIOR, _CAPACITY), plan, block)
        if found is None:
            return None, SEARCHING
        weights = normalised(evaluator.total_log_likelihood(found.branches))
        start = found.take(resample(weights, plan.chains or DEFAULT_CHAINS, plan.generator(block)))
        acceptance = expected_acceptance(weights) * len(weights) / plan.batch
        return Frozen(_PRIOR, start), HistoryLine("adapting", 1.0, acceptance)


class BurnIn(NamedTuple):
    chains: States
    beta: float
    steps: int


@final
@dataclasses.dataclass(frozen=True)
class PCN(Method):
    """The preconditioned Crank–Nicolson sampler (Cotter et al., 2013).

    It proposes ξ' = √(1 − β²) ξ + β w, with w from the prior.

    Args:
        beta: The step size β, above 0 and at most 1. None tunes it during warm-up, to accept a
            quarter of the proposals.
        warmup_steps: The steps that each chain takes first. They are not kept.
    """

    beta: float | None = None
    warmup_steps: int = 1000

    _STATE_TYPES = (BurnIn, States)

    def __post_init__(self) -> None:
        object.__setattr__(self, "warmup_steps", whole_number("warmup_steps", self.warmup_steps, 0))
        if self.beta is not None:
            object.__setattr__(self, "beta", positive_number("beta", self.beta))
        if self.beta is not None and self.beta > 1:
            raise ValueError(f"`beta` must be at most 1, but got {self.beta}. None tunes it.")

    def _warm_up(
        self, state: BurnIn | None, evaluator: Evaluator, plan: Plan, block: int
    ) -> tuple[BurnIn | Frozen | None, HistoryLine]:
        count = plan.chains or DEFAULT_CHAINS
        if state is None:
            found = search(evaluator, pack(_PRIOR, _CAPACITY), plan, block)
            if found is None:
                return None, SEARCHING
            start = found.take(np.arange(count) % len(found.branches))
            state, report = BurnIn(start, self.beta or 0.5, 0), SEARCHING
        else:
            state, report = self._burn_in(state, evaluator, plan.warm_up_key(block), plan.batch)
        shortfalls: tuple[Shortfall, ...] = ()
        if state.steps < self.warmup_steps:
            if evaluator.spent + count * _STEPS_PER_BLOCK <= plan.warm_up_budget:
                return state, report
            shortfalls = (Shortfall("warm_up_unfinished", state.steps / self.warmup_steps),)
        return Frozen(_PRIOR, state.chains, 1, Steps(state.beta), shortfalls), report

    def _hand_over(self, state: BurnIn) -> Handover:
        fit = HandedFit(
            -1, _PRIOR, 1.0, chains=state.chains, steps=state.steps, step_size=state.beta
        )
        return Handover(fits=(fit,))

    def _take_over(
        self, handover: Handover, evaluator: Evaluator, plan: Plan, block: int
    ) -> BurnIn:
        (fit,) = handover.fits
        assert fit.chains is not None
        assert fit.step_size is not None
        return BurnIn(fit.chains, fit.step_size, fit.steps)

    def _burn_in(
        self, state: BurnIn, evaluator: Evaluator, key: np.ndarray, batch: int
    ) -> tuple[BurnIn, HistoryLine]:
        kernel = build_kernel(
            _PRIOR, _CAPACITY, evaluator.branch_log_weights, steps=Steps(state.beta)
        )
        steps = range(state.steps, min(state.steps + _STEPS_PER_BLOCK, self.warmup_steps))
        chains = blocks.particles_at(state.chains, kernel.mixture, evaluator.unknowns, batch)
        chains, _, moves = blocks.take_local_steps(evaluator, kernel, chains, key, steps)
        acceptance = float(moves[0, 1] / moves[0, 0])
        # Bold at first, to cross orders of magnitude, and gentle at the end, to settle.
        gain = 0.3 + 4 * (1 - steps.stop / self.warmup_steps)
        beta = self.beta or min(
            1.0, state.beta * math.exp(gain * (acceptance - _TARGET_ACCEPTANCE))
        )
        return BurnIn(blocks.states_of(chains), beta, steps.stop), HistoryLine(
            "adapting", 1.0, acceptance
        )

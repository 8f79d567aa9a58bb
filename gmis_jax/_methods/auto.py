"""The default method."""

import dataclasses
from typing import final

from .._evaluation.evaluator import Evaluator
from .._evaluation.states import States
from .._geometry.surrogate import Layer, Network, Surrogate
from .._mixture.components import Components, Gaussian
from .._mixture.density import Capacity
from .._mixture.proposal import Proposal, check_proposal
from .._moves.transition import Steps
from .._priors.unknowns import Unknowns
from .._warmup import schedule
from .._warmup.context import Context
from .._warmup.freeze import Learned
from .._warmup.guidance import Lesson
from .._warmup.handover import Fit, Handover, Round, Solves
from .._warmup.outcome import Frozen, Report
from .._warmup.plan import Plan
from .._warmup.refit import Fitted
from .._warmup.schedule import Progress
from .._warmup.scouting import Known, Suspects
from .._warmup.track import Population, Rounds, Track
from .._warmup.weighted_pool import Draws, Pool, Snapshots
from .method import Method


@final
@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default method. It chooses the temperatures, subspace, components and moves itself.

    An earlier `Result.proposal`, from this mesh or another, lets warm-up skip the tempering.
    """

    proposal: Proposal | None = None

    _STATE_TYPES = (
        *(Progress, Learned, Track, Rounds, Population, Fitted, Pool, Draws, Snapshots, Known),
        *(Suspects, Lesson, Surrogate, Network, Layer, Steps, States, Components, Gaussian),
        *(Handover, Round, Solves, Fit),
    )

    def __post_init__(self) -> None:
        check_proposal(self.proposal)

    def _capacity(self, unknowns: Unknowns, branches: int) -> Capacity:
        return schedule.capacity_for(self.proposal, unknowns, branches)

    def _warm_up(
        self, state: Progress | None, evaluator: Evaluator, plan: Plan, block: int
    ) -> tuple[Progress | Frozen, Report]:
        capacity = self._capacity(evaluator.unknowns, len(evaluator.branches))
        return schedule.advance(self.proposal, state, Context(evaluator, capacity, plan, block))

    def _hand_over(self, state: Progress) -> Handover:
        return schedule.hand_over(state)

    def _take_over(
        self, handover: Handover, evaluator: Evaluator, plan: Plan, block: int
    ) -> Progress:
        return schedule.take_over(handover, plan.batch)

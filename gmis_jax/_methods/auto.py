"""The default method."""

import dataclasses
from typing import Any, final, get_args

import numpy as np

from .._geometry.surrogate import Layer, Network, Surrogate
from .._mixture.components import Components, Gaussian
from .._mixture.density import Capacity
from .._mixture.proposal import Proposal, SearchedProblem, check_proposal
from .._mixture.watched import Tails
from .._moves.transition import Steps
from .._priors.inversion import Whitening
from .._priors.unknowns import Unknowns
from .._solves.evaluator import Evaluator
from .._solves.states import States
from .._warmup import branch_state, loop
from .._warmup.branch_state import BranchState, Finished, Progress
from .._warmup.handover import HandedFit, Handover, Round, Solves
from .._warmup.mixture_fit import Fit, capacity
from .._warmup.outcome import Frozen, HistoryLine, Shortfall
from .._warmup.plan import Plan
from .._warmup.policy import Decision, Traits
from .._warmup.reports import Report
from .._warmup.solve_store import LEADING, Draws, SolveStore
from .._warmup.start import explore, resumption
from .method import Method
from .starts import latent_starts


@final
@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default method, which chooses the temperatures, subspace, components and moves itself.

    It learns a Gaussian mixture for an independence sampler (Feng and Li, 2018), and adds local
    moves where no mixture fits.

    Args:
        proposal: An earlier `Result.proposal`, from this mesh or another. If it still fits, warm-up
            skips the optimising and the tempering. The search for modes is repeated, unless the
            problem is the same.
        derivatives: None uses the model's where they exist and pay. False never asks for them.
            True insists, and raises a ValueError with the reason if they cannot be used.
        exact: None gives exact draws if the budget pays for good ones. Otherwise it learns an
            emulator of the predictions, and gives its draws with an estimate of their error. True
            never approximates. False stops at the emulator, after 1,000 solves unless a budget is
            given.
        starts: Fields that you know to be good, such as your own best fits: one, or a list. They
            are in the form and units of the prior's draws. The mode that each one leads to is
            weighed with the others, however small its basin.
    """

    proposal: Proposal | None = None
    derivatives: bool | None = None
    exact: bool | None = None
    starts: Any = dataclasses.field(default=None, hash=False)

    _STATE_TYPES = (
        *(Progress, BranchState, Finished, Traits, Decision, Fit, SolveStore, Draws, Shortfall),
        *(branch_state.Peak, branch_state.Search, branch_state.Population, branch_state.Snapshot),
        *(branch_state.Move, Surrogate, Network, Layer, Steps, States, Components, Gaussian, Tails),
        *(Handover, Round, Solves, HandedFit, SearchedProblem, *get_args(Report)),
    )

    def __post_init__(self) -> None:
        check_proposal(self.proposal)
        for name in ("derivatives", "exact"):
            if (value := getattr(self, name)) is not None:
                if not isinstance(value, bool | np.bool_):
                    raise TypeError(f"`{name}` must be None, True or False, but got {value!r}.")
                object.__setattr__(self, name, bool(value))

    def _for(self, unknowns: Unknowns) -> "Auto":
        """Return a copy whose `starts` are whitened coefficients."""
        if not len(latents := latent_starts(self.starts, unknowns)):
            return dataclasses.replace(self, starts=None)
        return dataclasses.replace(self, starts=Whitening(unknowns)(latents))

    def _capacity(self, unknowns: Unknowns, branches: int) -> Capacity:
        return capacity(unknowns.dimension)

    def _warm_up(
        self, state: Progress | None, evaluator: Evaluator, plan: Plan, block: int
    ) -> tuple[Progress | Frozen, HistoryLine]:
        state = state or self._start(evaluator.unknowns, plan.batch)
        return loop.advance(
            state, self.derivatives, self.starts, self._options, evaluator, plan, block
        )

    def _start(self, unknowns: Unknowns, batch: int) -> Progress:
        if self.proposal is None:
            return Progress(explore.widened_prior(unknowns.dimension))
        given = self.proposal._components_for(unknowns, min(unknowns.dimension, LEADING), batch)
        searched = self.proposal._searched if self.starts is None else None
        return resumption.from_proposal(given, searched, unknowns.dimension)

    def _hand_over(self, state: Progress) -> Handover:
        return resumption.hand_over(state)

    def _take_over(
        self, handover: Handover, evaluator: Evaluator, plan: Plan, block: int
    ) -> Progress:
        return resumption.take_over(
            handover, evaluator.unknowns.dimension, evaluator.assessment.output_size
        )

"""The control flow of `Auto`'s warm-up: from the reports so far to the next action.

    start ──→ rounds ──→ audits ──→ freeze
                 ↑          │
                 ╰──────────╯ a peak that the fit lacks

A round draws, raises the temperature and refits. It draws independence proposals while enough of
them would be accepted, and otherwise moves the chains of sequential Monte Carlo (SMC). Each branch
of a likelihood takes this route alone. Nothing here solves or fits: `loop.py` carries out each
decision, and asks again with the new report.
"""

import enum
from typing import NamedTuple, assert_never

from . import reports as read
from .budget import Budget
from .mixture_fit import FEW, MANY
from .options import Options
from .reports import (
    AddedPeaks,
    Drew,
    InProgress,
    Moved,
    Optimised,
    Origin,
    OutOfSolves,
    ProbedTails,
    Refitted,
    Reports,
    Resampled,
    Searched,
    Started,
    StartedChains,
    TriedStarts,
    Weighed,
)

# With its defensive components, a perfect fit accepts little more than this share of its
# independence proposals.
EXCELLENT = 0.75
# Over this acceptance rate, they can carry chains between peaks.
LINKED = 0.03
# What the Laplace fits of peaks must accept.
_AMONG_FEW = 0.6
# Among many informed directions a Gaussian can look good and still miss a curved tail, so more is
# asked there.
_AMONG_MANY = 0.7
# Rounds in a row that are poor, or that gain nothing, before warm-up moves on.
PATIENCE = 2
# The factor by which a poor round of independence proposals must beat earlier ones to be a gain.
_CLEAR_GAIN = 1.5
# The same for a round of SMC.
_WORTHWHILE_GAIN = 1.15
# Another round must save more solves than it costs, in a run of this many draws.
_ORDINARY_RUN = 40_000
_MOST_FINAL_ROUNDS = 10


class Action(enum.StrEnum):
    TAKE_OVER = enum.auto()
    OPTIMISE = enum.auto()
    START_FROM_PEAKS = enum.auto()
    WIDEN_PEAKS = enum.auto()
    START_FROM_PRIOR = enum.auto()

    DRAW = enum.auto()
    REFIT = enum.auto()
    POLISH = enum.auto()
    KEEP_FIT = enum.auto()

    START_CHAINS_AT_PEAKS = enum.auto()
    START_CHAINS = enum.auto()
    MOVE_CHAINS = enum.auto()
    RESAMPLE = enum.auto()
    WEIGH = enum.auto()

    TRY_STARTS = enum.auto()
    SEARCH = enum.auto()
    COUNT_BASINS = enum.auto()
    PROBE_TAILS = enum.auto()
    FREEZE = enum.auto()


class Decision(NamedTuple):
    action: Action
    reason: str


class Traits(NamedTuple):
    """What is known of a branch before its warm-up begins.

    It `is_handed` a fit by an earlier run or an emulator, and `is_searched` if an earlier run has
    searched the same problem for modes. It `is_hierarchical` if a kernel has a hyperparameter,
    and `has_starts` if the user has named fields.
    """

    is_differentiable: bool = False
    is_hierarchical: bool = False
    is_handed: bool = False
    is_searched: bool = False
    has_starts: bool = False


class Policy(NamedTuple):
    """`decide` depends on these fields alone, and changes nothing."""

    reports: Reports
    traits: Traits
    budget: Budget
    options: Options = Options()

    def decide(self) -> Decision:
        match report := self.reports[-1] if self.reports else None:
            case None:
                return self._first()
            case InProgress():
                return self._replace(reports=self.reports[:-1]).decide()
            case Optimised(has_found_mass=True):
                return Decision(Action.START_FROM_PEAKS, "the peaks hold the mass")
            case Optimised():
                return Decision(Action.START_FROM_PRIOR, "the posterior is not at the peaks")
            case Started(has_chains=True) | StartedChains() | Resampled():
                return Decision(Action.MOVE_CHAINS, "the chains are ready")
            case Started() | AddedPeaks():
                return Decision(Action.DRAW, "the fit is new")
            case Drew():
                return self._check_of_start(report) or self._after_draws(report)
            case Refitted():
                return self._after_refit(report)
            case Moved():
                return self._after_moves(report)
            case OutOfSolves(has_chains=True):
                return Decision(Action.WEIGH, "the budget has ended the rounds")
            case OutOfSolves() | Weighed():
                return self._audit(report.temperature)
            case TriedStarts():
                return self._audit(1.0)
            case Searched():
                return Decision(Action.PROBE_TAILS, "the search has found no new peak")
            case ProbedTails():
                return Decision(Action.FREEZE, "the audits are done")
            case _:
                assert_never(report)

    def _first(self) -> Decision:
        if self.traits.is_handed:
            return Decision(Action.TAKE_OVER, "a fit was handed over")
        if self.traits.is_differentiable:
            return Decision(Action.OPTIMISE, "the model has derivatives")
        return Decision(Action.START_FROM_PRIOR, "the model has no derivatives")

    def _check_of_start(self, drew: Drew) -> Decision | None:
        """Choose another start if an untempered fit accepts too little, or return None.

        A fit that was never tempered may miss much of the posterior, so it must accept more.
        """
        if read.is_tempered(self.reports):
            return None
        if read.final_rounds(self.reports):
            if is_poor(drew, self.options) and not drew.has_peaks:
                return Decision(Action.START_FROM_PRIOR, "the proposal fails even after a refit")
        elif _is_large_laplace_fit(drew, self.traits):
            if not is_usable(drew, self.traits, self.options):
                # Tempering would take a step for every few informed directions.
                return Decision(Action.START_CHAINS_AT_PEAKS, "the posterior is not Gaussian")
        elif drew.acceptance < _AMONG_FEW:
            are_linked = drew.has_peaks and drew.has_modes and drew.acceptance > LINKED
            if are_linked and self.options.widened_peaks:
                return Decision(Action.WIDEN_PEAKS, "the peaks have tails, and none may be lost")
            if drew.has_peaks:
                return Decision(Action.START_FROM_PRIOR, "the peak has tails")
            if self.traits.is_differentiable:
                return Decision(Action.OPTIMISE, "the curvature is a surer start than the proposal")
        return None

    def _after_draws(self, drew: Drew) -> Decision:
        if not drew.ess:
            return self._to_chains("no proposal has any weight")
        is_proven = drew.acceptance > EXCELLENT and not read.is_tempered(self.reports)
        if is_proven and not drew.has_modes:
            return Decision(Action.KEEP_FIT, "the first fit is good as it is")
        if is_proven or _is_large_laplace_fit(drew, self.traits):
            return Decision(Action.POLISH, "the weights can add little to this fit")
        return Decision(Action.REFIT, "the round is complete")

    def _after_refit(self, refitted: Refitted) -> Decision:
        if self._poor_rounds() >= PATIENCE:
            return self._without_independence(refitted, "too few proposals are accepted")
        if min(refitted.drew.temperature, refitted.temperature) < 1:
            return Decision(Action.DRAW, "the fit has yet to be tried at temperature 1")
        if not self._have_draws_settled(refitted):
            return Decision(Action.DRAW, "another round saves more than it costs")
        if is_usable(refitted.drew, self.traits, self.options):
            return self._audit(1.0)
        return self._without_independence(refitted, "the best fit accepts too little")

    def _without_independence(self, refitted: Refitted, reason: str) -> Decision:
        """Choose between optimising and SMC, once independence proposals have failed.

        Without predictions SMC learns from moments alone, so optimising first may cost less.
        """
        is_easy = refitted.temperature == 1 and refitted.informed <= FEW
        is_affordable = self.budget.affords(2 * refitted.optimising_cost)
        is_due = is_affordable and not is_easy and not read.has(self.reports, Optimised)
        if is_due and self.options.start_by_differences:
            return Decision(Action.OPTIMISE, reason)
        return self._to_chains(reason)

    def _to_chains(self, reason: str) -> Decision:
        is_fresh = read.origin(self.reports) == Origin.PEAKS and not read.final_rounds(self.reports)
        return Decision(Action.START_CHAINS_AT_PEAKS if is_fresh else Action.START_CHAINS, reason)

    def _after_moves(self, moved: Moved) -> Decision:
        if moved.temperature < 1 or not self._have_chains_settled(moved):
            return Decision(Action.RESAMPLE, "the chains can still improve the fit")
        are_apart = read.are_from_peaks(self.reports) and not moved.has_mixed
        if are_apart and not self.budget.is_half_spent:
            # Only tempering can weigh the places where they are.
            return Decision(Action.START_FROM_PRIOR, "chains from the peaks have stayed apart")
        return Decision(Action.WEIGH, "further rounds gain nothing")

    def _audit(self, temperature: float) -> Decision:
        if temperature < 1:
            return Decision(Action.FREEZE, "the budget has ended the tempering")
        if self.traits.has_starts and not read.has(self.reports, TriedStarts):
            return Decision(Action.TRY_STARTS, "the user has named fields")
        if self.traits.is_searched:
            return Decision(Action.PROBE_TAILS, "an earlier run has searched this problem")
        if read.has(self.reports, OutOfSolves):
            return Decision(Action.COUNT_BASINS, "no solves are left for a search")
        return Decision(Action.SEARCH, "the rounds are done")

    def _poor_rounds(self) -> int:
        """Count the poor rounds since the last good one, except those that clearly improved."""
        count, before = 0, 0.0
        for drew, *_ in read.independence_rounds(self.reports):
            is_stalled = drew.acceptance < _CLEAR_GAIN * before
            count = count + is_stalled if is_poor(drew, self.options) else 0
            before = drew.acceptance
        return count

    def _have_draws_settled(self, refitted: Refitted) -> bool:
        drew, count = refitted.drew, read.final_rounds(self.reports)
        if drew.acceptance > EXCELLENT or count >= _MOST_FINAL_ROUNDS:
            return True
        has_tails = refitted.has_heavy_weights and not _is_large_laplace_fit(drew, self.traits)
        if count <= PATIENCE or has_tails:
            return False
        before = read.independence_rounds(self.reports)[-2].drew.acceptance
        return drew.acceptance / max(before, 1e-9) - 1 < refitted.next_draws / _ORDINARY_RUN

    def _have_chains_settled(self, moved: Moved) -> bool:
        rates = [report.efficiency for report in read.final_smc_rounds(self.reports)]
        # Chains from an emulator start in the posterior, so they need only tune their moves.
        if len(rates) >= _MOST_FINAL_ROUNDS or read.origin(self.reports) == Origin.EMULATOR:
            return True
        recent, earlier = rates[-PATIENCE:], rates[:-PATIENCE]
        has_stalled = bool(earlier) and max(recent) < _WORTHWHILE_GAIN * max(earlier)
        is_perfect = moved.leader == "gradient" and moved.progress >= 1
        # Chains stick where a network is wrong, so it goes on learning although its average stalls.
        is_learning = (
            moved.leader == "surrogate" and moved.leader_acceptance < self.options.usable_acceptance
        )
        return moved.has_mixed and (has_stalled or is_perfect) and not is_learning


def is_poor(drew: Drew, options: Options) -> bool:
    """Whether so few of a round's proposals would be accepted that it counts towards SMC."""
    return drew.acceptance < options.poor_acceptance and drew.temperature > 0


def is_usable(drew: Drew, traits: Traits, options: Options) -> bool:
    """Whether the kept draws could come from independence proposals alone."""
    least = _AMONG_MANY if _is_large_laplace_fit(drew, traits) else options.usable_acceptance
    return drew.temperature == 1 and drew.acceptance > least


def _is_large_laplace_fit(drew: Drew, traits: Traits) -> bool:
    """Whether the round drew from fits to peaks, at temperature 1 and in many directions.

    A kernel's hyperparameter bends every direction, so it counts as many.
    """
    is_large = drew.informed > MANY or traits.is_hierarchical
    return drew.has_peaks and is_large and drew.temperature == 1

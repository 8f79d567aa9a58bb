"""What the actions of warm-up report, and what can be read from a branch's reports so far.

Reports hold only plain numbers, so the policy that reads them can be tested without sampling.
"""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple


class Origin(enum.StrEnum):
    """Where a first fit came from."""

    PRIOR = enum.auto()
    PEAKS = enum.auto()
    WIDENED_PEAKS = enum.auto()
    # An earlier run's `proposal`, or a checkpoint's fit that was never tempered.
    PROPOSAL = enum.auto()
    CHECKPOINT = enum.auto()
    EMULATOR = enum.auto()


class Started(NamedTuple):
    origin: Origin
    has_chains: bool = False


class Optimised(NamedTuple):
    """`has_found_mass` is False if the prior's draws alone show more mass than the top peak."""

    has_found_mass: bool


class Drew(NamedTuple):
    """A round of independence proposals from a fit at `temperature`.

    `acceptance` is the rate at which a chain would accept them, and `ess` that of the whole pool.
    """

    temperature: float
    acceptance: float
    ess: float
    informed: float
    has_modes: bool = False
    has_peaks: bool = False


class Refitted(NamedTuple):
    """A fit at `temperature` to the pool, after the round that `drew`.

    `has_heavy_weights` means that larger rounds may still teach it a tail. `optimising_cost` is the
    solves that optimising by finite differences would take, and infinite if that is no option.
    """

    drew: Drew
    temperature: float
    informed: float
    next_draws: int
    has_heavy_weights: bool = False
    optimising_cost: float = math.inf


class StartedChains(NamedTuple):
    temperature: float
    at_peaks: bool = False


class Moved(NamedTuple):
    """A round of SMC at `temperature`, whose last steps had this `acceptance`.

    The best move, the `leader`, gives `efficiency` effective draws for each solve. Its `progress`
    in a step is 1 if it gives independent draws.
    """

    temperature: float
    acceptance: float
    leader: str
    efficiency: float
    progress: float
    leader_acceptance: float
    has_mixed: bool = False


class Resampled(NamedTuple):
    """The chains have given a fit at `temperature`, and are ready for another round."""

    temperature: float


class Weighed(NamedTuple):
    """The chains have given the evidence, which the audits compare peaks with."""

    temperature: float


class TriedStarts(NamedTuple):
    """The peaks that the user's fields lead to are known."""


class AddedPeaks(NamedTuple):
    peaks: int


class Searched(NamedTuple):
    """A basin with over `smallest_basin` of the prior would have been found."""

    smallest_basin: float


class ProbedTails(NamedTuple):
    tails: int


class InProgress(NamedTuple):
    """The action needs another block."""

    acceptance: float = math.nan


class OutOfSolves(NamedTuple):
    temperature: float
    has_chains: bool = False


Report = (
    Started
    | Optimised
    | Drew
    | Refitted
    | StartedChains
    | Moved
    | Resampled
    | Weighed
    | TriedStarts
    | AddedPeaks
    | Searched
    | ProbedTails
    | InProgress
    | OutOfSolves
)
Reports = Sequence[Report]


def origin(reports: Reports) -> Origin | None:
    return next(
        (report.origin for report in reversed(reports) if isinstance(report, Started)), None
    )


def has(reports: Reports, kind: type) -> bool:
    """Whether any report is of this `kind`."""
    return any(isinstance(report, kind) for report in reports)


def is_tempered(reports: Reports) -> bool:
    """Whether the fit was reached by raising the temperature, which vouches for its extent."""
    return origin(reports) not in (Origin.PEAKS, Origin.PROPOSAL) or any(
        isinstance(report, StartedChains) and report.temperature < 1
        for report in _since(reports, Started)
    )


def independence_rounds(reports: Reports) -> list[Refitted]:
    """List the rounds of proposals since the fit was last replaced or extended by other means."""
    recent = _since(reports, Started, AddedPeaks)
    return [report for report in recent if isinstance(report, Refitted)]


def final_rounds(reports: Reports) -> int:
    """Count independence rounds at temperature 1. A fit extended by an audit starts with one."""
    was_there = isinstance(_since(reports, Started, AddedPeaks)[0], AddedPeaks)
    return was_there + sum(report.drew.temperature == 1 for report in independence_rounds(reports))


def last_acceptance(reports: Reports) -> float:
    rounds = independence_rounds(reports)
    return rounds[-1].drew.acceptance if rounds else 0.0


def final_smc_rounds(reports: Reports) -> list[Moved]:
    """List the present chains' rounds at temperature 1."""
    recent = _since(reports, Started, StartedChains, AddedPeaks)
    return [report for report in recent if isinstance(report, Moved) and report.temperature == 1]


def have_mixed(reports: Reports) -> bool:
    rounds = final_smc_rounds(reports)
    return bool(rounds) and rounds[-1].has_mixed


def are_from_peaks(reports: Reports) -> bool:
    """Whether the present chains began where the optimisations ended."""
    first, *_ = _since(reports, Started, StartedChains)
    return isinstance(first, StartedChains) and first.at_peaks


def _since(reports: Reports, *kinds: type) -> Reports:
    """Return the reports from the last one of these `kinds` on."""
    places = [place for place, report in enumerate(reports) if isinstance(report, kinds)]
    return reports[max(places, default=0) :]

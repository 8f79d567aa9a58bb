"""What warm-up knows between one block and the next."""

import math
from typing import NamedTuple

import numpy as np

from .._base.weights import usable
from .._evaluation.states import States
from .._geometry.surrogate import Surrogate
from .._mixture.components import Components, Gaussian
from .._mixture.proposal import Searched
from .._mixture.subspace import lifted, projected
from .._mixture.watched import Tails
from .._moves.transition import Steps
from . import tuning
from .handover import Fit, Handover, Solves
from .outcome import Shortfall


class Approximation(NamedTuple):
    """The posterior at `temperature`, in the coordinates of the informed subspace.

    The weights of small modes are raised, so that none is lost, and `bias` says by how much.
    """

    components: Components
    bias: np.ndarray
    temperature: float

    @classmethod
    def of(cls, components: Components, temperature: float) -> "Approximation":
        return cls(components, np.ones(len(components.weights)), temperature)

    @property
    def unbiased(self) -> Components:
        weights = self.components.weights / self.bias
        return self.components._replace(weights=weights / weights.sum())


class Draws(NamedTuple):
    """Independent draws of `proposal`, with their coordinates in the subspace."""

    solves: Solves
    points: np.ndarray
    proposal: Components


class Peak(NamedTuple):
    """The Laplace approximation at an optimum, and the log evidence that it gives. It has been
    added to the fit `offers` times. It `is_visited` if chains from it have mixed with the rest.

    The climb that found it stopped at `end`, which is short of the mean if a bound is in the way.
    """

    gaussian: Gaussian
    log_evidence: float
    offers: int = 0
    is_visited: bool = False
    end: np.ndarray = np.zeros(0)
    end_height: float = -math.inf

    @property
    def height(self) -> float:
        return self.log_evidence - np.log(self.gaussian.stds).sum()


class Rounds(NamedTuple):
    """The round of jumps under way wants `rows` draws. `reliable` is the last fit that was good."""

    reliable: Approximation
    rows: int = tuning.ROUND
    pool: tuple[Draws, ...] = ()
    pending: tuple[Draws, ...] = ()
    acceptance: float = 0.0
    is_usable: bool = False
    poor: int = 0
    final: int = 0


class Move(NamedTuple):
    """`size` is a step's β, or a path's length. `jumps` is each direction's mean square jump in a
    step, against that between independent draws, and like `acceptance` a moving average."""

    name: str
    size: float
    leap: float = math.inf
    jumps: np.ndarray = np.zeros(1)
    acceptance: float = 0.0
    steps: int = 0


class Snapshot(NamedTuple):
    """`slopes` are the gradients of the log-likelihood, where they are worth their solves."""

    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray | None = None


class Population(NamedTuple):
    """Chains in a round that began at snapshot 0, after `spent` solves.

    `examples` are the coordinates and residuals of their latest proposals. At temperature 1,
    `records` holds each round's effective draws for a solve, `earlier` their snapshots, and
    `anchor` the end of the first of them.
    """

    chains: States
    moves: tuple[Move, ...]
    snapshots: tuple[Snapshot, ...]
    spent: int
    steps: int = 0
    earlier: tuple[Snapshot, ...] = ()
    examples: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    surrogate: Surrogate | None = None
    records: tuple[float, ...] = ()
    features: np.ndarray = np.zeros((0, 0))
    anchor: Snapshot | None = None
    has_mixed: bool = False


class Search(NamedTuple):
    """It wants `wanted` prior draws, counting the explored ones and the `extra` ones after them.

    The rows `climbed` ended at `ends` in the subspace. Those are NaN if too low to matter, or if
    the climb led nowhere and `is_open`. It climbs once for each set of modes and draws.
    """

    extra: tuple[Solves, ...] = ()
    wanted: int = 0
    climbed: np.ndarray = np.zeros(0, int)
    is_open: np.ndarray = np.zeros(0, bool)
    ends: np.ndarray = np.zeros((0, 0))
    spent: int = 0
    is_up_to_date: bool = False


class Knowledge(NamedTuple):
    """Of one branch. `starts` are solved states that chains could start from.

    `peaks` are the optima found so far, and `ends` the highest points of the first climbs. The
    search has ruled out basins over `smallest_basin`, once that is known. With an unknown noise
    level, jumps come from `rungs` of copies of the fit, with these weights.
    """

    branch: int
    phase: str
    basis: np.ndarray
    fit: Approximation
    starts: States
    rounds: Rounds
    population: Population | None = None
    is_differentiable: bool = False
    is_hierarchical: bool = False
    is_tempered: bool = False
    has_climbed: bool = False
    peaks: tuple[Peak, ...] = ()
    ends: np.ndarray | None = None
    search: Search = Search()
    smallest_basin: float | None = None
    log_evidence: float = tuning.LOWEST
    wide_share: float = tuning.WIDE_SHARE
    rungs: np.ndarray = np.zeros(0)
    shortfalls: tuple[Shortfall, ...] = ()
    is_emulated: bool = False

    @property
    def ladder(self) -> np.ndarray:
        """The rungs, or none if so many copies of this fit would make every draw slow."""
        directions = len(self.rungs) * sum(len(own.stds) for own in self.fit.components.gaussians)
        return (
            self.rungs
            if directions * self.basis.shape[1] <= tuning.LADDER_VALUES
            else self.rungs[:0]
        )

    @property
    def peak_value(self) -> float:
        """About the highest log-likelihood in the posterior."""
        return float(usable(self.starts.branches[:, self.branch]).max())

    def in_basis(self, basis: np.ndarray) -> "Knowledge":
        """The same in a larger subspace. Solves whose new coordinates are unknown are dropped."""
        if basis is self.basis:
            return self

        def moved(components: Components) -> Components:
            return projected(lifted(components, self.basis), basis)

        fit, reliable = (
            a._replace(components=moved(a.components)) for a in (self.fit, self.rounds.reliable)
        )
        peaks = tuple(
            p._replace(gaussian=moved(Components.of(p.gaussian)).main) for p in self.peaks
        )
        pool = tuple(
            Draws(solves, coordinates(basis, solves.heads), moved(proposal))
            for solves, _, proposal in self.rounds.pool
            if basis.shape[1] <= solves.heads.shape[1]
        )
        rounds = self.rounds._replace(reliable=reliable, pool=pool)
        ends = self.search.ends.reshape(-1, len(self.basis)) @ (self.basis @ basis.T)
        search = self.search._replace(ends=ends)
        return self._replace(basis=basis, fit=fit, peaks=peaks, rounds=rounds, search=search)


class Finished(NamedTuple):
    """What is kept of a branch, in coefficients. `steps` is None where jumps alone will do."""

    fit: Fit
    wide_share: float
    rungs: np.ndarray
    steps: Steps | None
    mixing_time: float
    smallest_basin: float
    shortfalls: tuple[Shortfall, ...]
    insurance: tuple[Components, ...]
    tails: Tails | None
    efficiency: float


class Progress(NamedTuple):
    """`explored` holds the draws from `source` with which every branch begins, and `best` each
    branch's best of them. A branch that was `handed` a fit goes on from that.

    An earlier run that `searched` the same problem spares this one its search. A kernel whose
    jumps failed is `thawed` to walk, and passes on its shortfalls.
    """

    source: Components
    explored: tuple[Solves, ...] = ()
    best: States | None = None
    handed: Handover = Handover()
    searched: Searched | None = None
    thawed: tuple[Shortfall, ...] | None = None
    finished: tuple[Finished, ...] = ()
    current: Knowledge | None = None
    # Whether the fit that was handed over comes from an emulator that passed its check.
    is_emulated: bool = False


def coordinates(basis: np.ndarray, heads: np.ndarray) -> np.ndarray:
    head = min(basis.shape[1], heads.shape[1])
    return heads[:, :head] @ basis[:, :head].T

"""What warm-up knows between one block and the next."""

import math
from typing import NamedTuple

import numpy as np

from .._base.weights import usable
from .._geometry.surrogate import Surrogate
from .._mixture.components import Components, Gaussian
from .._mixture.proposal import SearchedProblem
from .._mixture.watched import Tails
from .._moves.transition import Steps
from .._solves.states import States
from .handover import Handover, Solves
from .mixture_fit import Fit, coordinates
from .outcome import Shortfall
from .policy import Decision, Traits
from .reports import Origin, Report
from .solve_store import SolveStore

# The draws of a round of independence proposals, at least.
ROUND = 512


class Peak(NamedTuple):
    """The Laplace approximation at an optimum, and the log evidence that it gives.

    It has been added to the fit `offers` times. Its optimisation stopped at `end`, which a bound
    may have kept short of the mean.
    """

    gaussian: Gaussian
    log_evidence: float
    offers: int = 0
    end: np.ndarray = np.zeros(0)
    end_height: float = -math.inf

    @property
    def height(self) -> float:
        """The log posterior density at the mean."""
        return self.log_evidence - np.log(self.gaussian.stds).sum()


class Move(NamedTuple):
    """A move of SMC, and how it has done in its last `steps`.

    `size` is a pCN step's β, or a trajectory's length. `square_jumps` is each direction's mean
    square shift in a step, against that between independent draws. Like `acceptance`, it is a
    moving average.
    """

    name: str
    size: float
    leapfrog_step: float = math.inf
    square_jumps: np.ndarray = np.zeros(1)
    acceptance: float = 0.0
    steps: int = 0


class Snapshot(NamedTuple):
    """The chains' coordinates and log-likelihoods, and any gradients of those."""

    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray | None = None


class Population(NamedTuple):
    """The chains of SMC, in a round that began at snapshot 0 and after `spent` solves.

    Their mixing is measured along the `features`. At temperature 1, `earlier` holds snapshots of
    earlier rounds, and `anchor` the end of the first.
    """

    chains: States
    moves: tuple[Move, ...]
    snapshots: tuple[Snapshot, ...] = ()
    spent: int = 0
    steps: int = 0
    earlier: tuple[Snapshot, ...] = ()
    surrogate: Surrogate | None = None
    features: np.ndarray = np.zeros((0, 0))
    anchor: Snapshot | None = None

    def move(self, name: str) -> Move:
        return next(move for move in self.moves if move.name == name)

    def in_basis(self, fit: Fit, basis: np.ndarray) -> "Population":
        """Move to a larger subspace than `fit`'s. Past states lack its coordinates, and go."""
        now = Snapshot(coordinates(basis, self.chains.coefficients), self.snapshots[-1].values)
        features = fit.carried_points(self.features, basis)
        return self._replace(snapshots=(now,), earlier=(), anchor=None, features=features)


class Search(NamedTuple):
    """How far the search for modes has got. It wants `wanted` draws of the prior in all.

    It has optimised from the draws numbered `started`, for `spent` solves, and got to `ends`. Those
    are NaN if too low to matter, or if the optimisation led nowhere and `is_open`. It makes one
    pass for each set of modes and draws, and `is_thorough` if the last tried every promising draw.
    """

    wanted: int = 0
    started: np.ndarray = np.zeros(0, int)
    is_open: np.ndarray = np.zeros(0, bool)
    ends: np.ndarray = np.zeros((0, 0))
    spent: int = 0
    is_up_to_date: bool = False
    is_thorough: bool = False


class BranchState(NamedTuple):
    """The warm-up of one branch, whose next action is `due`.

    `fallback` is the last fit whose proposals were not poor, and the next round takes `round_size`
    draws. `typical` are solved states that chains could start from. `optima` are the highest ends
    of the first optimisations.
    """

    branch: int
    traits: Traits
    solves: SolveStore
    fit: Fit
    fallback: Fit
    typical: States
    reports: tuple[Report, ...] = ()
    due: Decision | None = None
    round_size: int = ROUND
    population: Population | None = None
    peaks: tuple[Peak, ...] = ()
    optima: np.ndarray | None = None
    search: Search = Search()
    tails: Tails | None = None
    shortfalls: tuple[Shortfall, ...] = ()

    @property
    def peak_value(self) -> float:
        """About the highest log-likelihood in the posterior."""
        return float(usable(self.typical.branches[:, self.branch]).max())

    def restarted(self, fit: Fit, fallback: Fit | None = None, size: int = ROUND) -> "BranchState":
        """Drop the chains and rounds so far, ready for independence proposals from `fit`."""
        return self._replace(
            fit=fit,
            fallback=fallback or fit.as_prior(),
            solves=SolveStore(self.solves.explored, self.solves.searched),
            round_size=size,
            population=None,
        )

    def falling_short(self, code: str, reached: float = 0.0) -> "BranchState":
        """Record a shortfall with this warning `code`."""
        return self._replace(shortfalls=(*self.shortfalls, Shortfall(code, reached)))

    def in_basis(self, basis: np.ndarray) -> "BranchState":
        """Move the whole state to a larger subspace."""
        fit = self.fit
        if basis is fit.basis:
            return self
        peaks = tuple(
            peak._replace(gaussian=fit.carried(Components.of(peak.gaussian), basis).main)
            for peak in self.peaks
        )
        ends = fit.carried_points(self.search.ends.reshape(-1, len(fit.basis)), basis)
        return self._replace(
            fit=fit.in_basis(basis),
            fallback=self.fallback.in_basis(basis),
            solves=self.solves.in_basis(fit, basis),
            population=self.population and self.population.in_basis(fit, basis),
            peaks=peaks,
            search=self.search._replace(ends=ends),
        )


class Finished(NamedTuple):
    """What is kept of a branch: its part of the kernel, and a `handover` to go on from.

    The `mixture` is in coefficients, with its defensive components. `steps` is None where
    independence proposals alone will do. Each solve should give `efficiency` effective draws.
    """

    branch: int
    mixture: Components
    log_evidence: float
    chains: States
    steps: Steps | None
    mixing_time: float
    efficiency: float
    smallest_basin: float
    tails: Tails | None
    shortfalls: tuple[Shortfall, ...]
    handover: Handover


class Progress(NamedTuple):
    """The whole warm-up, which explores the prior and then takes the branches in turn.

    `explored` holds the draws from `source`, and `best` each branch's best of them. The fits that
    were `handed` over have that `origin`. An earlier run that `searched` the same problem
    spares this one its search.
    """

    source: Components
    explored: tuple[Solves, ...] = ()
    best: States | None = None
    handed: Handover = Handover()
    origin: Origin = Origin.CHECKPOINT
    searched: SearchedProblem | None = None
    finished: tuple[Finished, ...] = ()
    current: BranchState | None = None

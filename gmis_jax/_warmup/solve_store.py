"""The solves that warm-up has paid for, as far as there is room to keep them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.arrays import Array
from .._base.batching import joined
from .._base.weights import logsumexp, usable
from .._evaluation.evaluator import Evaluations
from .._mixture.components import Components
from .._mixture.subspace import projected
from .handover import Round, Solves
from .mixture_fit import LOWEST, Fit, coordinates, terms_at

# The coefficients kept of each solve. A regression needs more solves than it has of them.
LEADING = 2048
# The solves of one fit, which costs them times the subspace's size squared. In a subspace of up to
# the size given next, it has twice as many.
POOL, _SMALL_SPACE = 8192, 64
# The chains' latest proposals, on which a network is trained.
_CHAIN_PROPOSALS = 32_768


class Draws(NamedTuple):
    """Independent draws of `proposal`. It and the `points` are in a fit's coordinates."""

    solves: Solves
    points: np.ndarray
    proposal: Components

    @classmethod
    def of(cls, drawn: Round, basis: np.ndarray) -> "Draws | None":
        """None if too few of the coefficients were kept to give those coordinates."""
        solves, proposal = drawn
        if proposal is None or basis.shape[1] > solves.leading.shape[1]:
            return None
        return cls(solves, coordinates(basis, solves.leading), projected(proposal, basis))


class SolveStore(NamedTuple):
    """The solves of one branch, by where they came from.

    Every branch has the same `explored` draws of the prior, and the search for modes has drawn
    more, the `searched` ones. Fits are made to the `pool` of the latest rounds of independence
    proposals, which the `pending` ones join when their round ends. `densities` is then each round's
    log proposal density at every row of the pool. `chain_proposals` are the coordinates and
    residuals of what the chains of SMC have tried, accepted or not.
    """

    explored: Round
    searched: tuple[Solves, ...] = ()
    pool: tuple[Draws, ...] = ()
    pending: tuple[Draws, ...] = ()
    densities: np.ndarray = np.zeros((0, 0))
    chain_proposals: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @property
    def prior_draws(self) -> tuple[Solves, ...]:
        return (self.explored.solves, *self.searched)

    def with_round_ended(self) -> "SolveStore":
        room = pool_size(self.pending[0].points.shape[1])
        solves, points = jax.tree.map(
            lambda part: part[:room], joined([part[:2] for part in self.pending])
        )
        pool = (*self.pool, Draws(solves, points, self.pending[0].proposal))
        pool = _latest(pool, [len(own.points) for own in pool], room)
        points = np.concatenate([own.points for own in pool])
        densities = np.stack([logsumexp(terms_at(own.proposal, points)) for own in pool], axis=1)
        return self._replace(pool=pool, pending=(), densities=densities)

    def with_chain_proposals(self, points: np.ndarray, residuals: np.ndarray) -> "SolveStore":
        parts = (*self.chain_proposals, (points, residuals))
        sizes = [len(own) for own, _ in parts]
        return self._replace(chain_proposals=_latest(parts, sizes, _CHAIN_PROPOSALS))

    def in_basis(self, fit: Fit, basis: np.ndarray) -> "SolveStore":
        """In a larger subspace than that of `fit`. Solves that lack its coordinates are dropped."""
        pool = tuple(
            Draws(solves, coordinates(basis, solves.leading), fit.carried(proposal, basis))
            for solves, _, proposal in self.pool
            if basis.shape[1] <= solves.leading.shape[1]
        )
        # Chains have stopped by now, so their proposals keep what is known of them for a handover.
        tried = tuple((fit.carried_points(at, basis), own) for at, own in self.chain_proposals)
        return self._replace(pool=pool, chain_proposals=tried)


def pool_size(dimension: int) -> int:
    return POOL * (1 + (dimension <= _SMALL_SPACE))


def solves_of(coefficients: Array, solved: Evaluations) -> Solves:
    is_long = coefficients.shape[1] > LEADING
    leading = coefficients[:, :LEADING] if is_long else coefficients
    return Solves(leading, solved.branches, solved.residuals)


def log_likelihoods(values: Array) -> np.ndarray:
    """On the host, in a range where they can be squared. That of a failed solve is −∞."""
    values = usable(np.asarray(values))
    return np.where(values > -np.inf, np.clip(values, LOWEST, -LOWEST), values)


def completed(leading: np.ndarray, length: int, generator: np.random.Generator) -> np.ndarray:
    """With new draws from the prior for the coefficients that were not kept."""
    rest = generator.standard_normal((len(leading), length - leading.shape[1]), leading.dtype)
    return np.hstack([leading, rest])


def _latest(parts: tuple[Any, ...], sizes: list[int], room: int) -> tuple[Any, ...]:
    """As many of the last parts as fit in `room`."""
    return parts[-max(int(np.sum(np.cumsum(sizes[::-1]) <= room)), 1) :]

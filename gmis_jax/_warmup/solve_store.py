"""The solves that warm-up has paid for, as far as there is room to keep them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.arrays import Array
from .._base.batching import joined
from .._base.weights import logsumexp, usable
from .._mixture.components import Components
from .._mixture.subspace import projected
from .._solves.evaluator import Evaluations
from .handover import Round, Solves
from .mixture_fit import LOWEST, Fit, coordinates, terms_at

# The coefficients kept of each solve. A regression needs more solves than it has of them.
LEADING = 2048
# The solves of one fit, which costs them times the subspace's size squared.
POOL = 8192
# In a subspace of up to this size, a fit has twice as many.
_SMALL_SPACE = 64
# The chains' latest proposals, on which a network is trained.
_CHAIN_PROPOSALS = 32_768


class Draws(NamedTuple):
    """Independent draws of `proposal`. It and the `points` are in a fit's coordinates."""

    solves: Solves
    points: np.ndarray
    proposal: Components

    @classmethod
    def of(cls, drawn: Round, basis: np.ndarray) -> "Draws | None":
        """Put a round in the coordinates of `basis`. None if it kept too few coefficients."""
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
        pool = _latest(pool, [len(draws.points) for draws in pool], room)
        points = np.concatenate([draws.points for draws in pool])
        densities = np.stack(
            [logsumexp(terms_at(draws.proposal, points)) for draws in pool], axis=1
        )
        return self._replace(pool=pool, pending=(), densities=densities)

    def with_chain_proposals(self, points: np.ndarray, residuals: np.ndarray) -> "SolveStore":
        parts = (*self.chain_proposals, (points, residuals))
        sizes = [len(rows) for rows, _ in parts]
        return self._replace(chain_proposals=_latest(parts, sizes, _CHAIN_PROPOSALS))

    def in_basis(self, fit: Fit, basis: np.ndarray) -> "SolveStore":
        """Move to a larger subspace than `fit`'s, and drop solves that lack its coordinates."""
        pool = tuple(
            Draws(solves, coordinates(basis, solves.leading), fit.carried(proposal, basis))
            for solves, _, proposal in self.pool
            if basis.shape[1] <= solves.leading.shape[1]
        )
        # Chains have stopped by now, so their proposals keep what is known of them for a handover.
        tried = tuple(
            (fit.carried_points(at, basis), residuals) for at, residuals in self.chain_proposals
        )
        return self._replace(pool=pool, chain_proposals=tried)


def pool_size(dimension: int) -> int:
    return POOL * (1 + (dimension <= _SMALL_SPACE))


def solves_of(coefficients: Array, solved: Evaluations) -> Solves:
    is_long = coefficients.shape[1] > LEADING
    leading = coefficients[:, :LEADING] if is_long else coefficients
    return Solves(leading, solved.branches, solved.residuals)


def log_likelihoods(values: Array) -> np.ndarray:
    """Bring log-likelihoods to the host, in a range where they can be squared. A failure is −∞."""
    values = usable(np.asarray(values))
    return np.where(values > -np.inf, np.clip(values, LOWEST, -LOWEST), values)


def completed(leading: np.ndarray, length: int, generator: np.random.Generator) -> np.ndarray:
    """Fill in the coefficients that were not kept, with new draws from the prior."""
    rest = generator.standard_normal((len(leading), length - leading.shape[1]), leading.dtype)
    return np.hstack([leading, rest])


def _latest(parts: tuple[Any, ...], sizes: list[int], room: int) -> tuple[Any, ...]:
    """As many of the last parts as fit in `room`."""
    return parts[-max(int(np.sum(np.cumsum(sizes[::-1]) <= room)), 1) :]

"""What every action of warm-up works with: the model, the budget and the random numbers."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._base.batching import lengthened
from .._base.random import key_words
from .._likelihoods.link import Link
from .._mixture.components import Components
from .._mixture.density import pack
from .._moves.independence import propose_batch
from .._solves.evaluator import Evaluations, Evaluator
from .._solves.states import States
from .budget import Budget
from .mixture_fit import capacity
from .options import Options
from .plan import Plan
from .solve_store import log_likelihoods


class Context(NamedTuple):
    """What an action works with, for one `branch` of the likelihood during one `block`.

    A checkpoint may follow any block.
    """

    evaluator: Evaluator
    plan: Plan
    options: Options
    block: int
    branch: int
    budget: Budget
    # The coefficients of the fields that the user has named.
    starts: np.ndarray = np.zeros((0, 0))

    @property
    def batch(self) -> int:
        return self.plan.batch

    @property
    def key(self) -> np.ndarray:
        return self.plan.warm_up_key(self.block)

    @property
    def link(self) -> Link | None:
        """The map from the branch's predictions to its log-likelihood, if it shows them."""
        return self.evaluator.links[self.branch]

    def generator(self) -> np.random.Generator:
        return self.plan.generator(self.block)

    def propose(self, proposal: Components, key: np.ndarray, batches: int) -> Iterator[jax.Array]:
        mixture = pack(proposal, capacity(proposal.leading))
        for number in range(batches):
            batch_key = key_words(key, number)
            yield propose_batch(mixture, batch_key, self.batch, self.evaluator.unknowns.dimension)[
                0
            ]

    def draw(
        self, proposal: Components, key: np.ndarray, batches: int = 1
    ) -> Iterator[tuple[jax.Array, Evaluations]]:
        """Batches of the `proposal`'s draws, and their solves."""
        return ((rows, self.evaluator(rows)) for rows in self.propose(proposal, key, batches))

    def solve(self, points: np.ndarray, batch: int | None = None) -> States:
        """Solve any number of fields. Coefficients that the `points` lack are 0."""
        unknowns = self.evaluator.unknowns
        points = lengthened(points, unknowns.dimension, unknowns.dtype)
        return self.evaluator.states_at(points, batch or self.batch)

    def values_at(self, points: np.ndarray, batch: int | None = None) -> np.ndarray:
        """Solve the `points`, and return the branch's log-likelihoods."""
        return log_likelihoods(self.solve(points, batch).branches[:, self.branch])

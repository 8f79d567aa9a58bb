"""One block of `Auto`'s warm-up, with what its parts share."""

import dataclasses
import functools

import jax
import numpy as np

from .._base.batching import in_batches
from .._evaluation.evaluator import Evaluator
from .._mixture.components import Components
from .._mixture.density import Capacity, Mixture, log_terms, pack
from .._moves.jump import propose_batch
from .plan import Plan

_DENSITY_ROWS = 512


@dataclasses.dataclass(frozen=True)
class Context:
    evaluator: Evaluator
    capacity: Capacity
    plan: Plan
    block: int

    batch = property(lambda self: self.plan.batch)
    chains = property(lambda self: self.plan.chains)
    draws = property(lambda self: self.plan.draws)
    budget = property(lambda self: self.plan.budget)
    spent = property(lambda self: self.evaluator.spent)

    def warm_up_key(self, block: int | None = None) -> np.ndarray:
        return self.plan.warm_up_key(self.block if block is None else block)

    def generator(self) -> np.random.Generator:
        return self.plan.generator(self.block)

    def pack(self, components: Components) -> Mixture:
        return pack(components, self.capacity)

    def propose(self, mixture: Mixture, key: np.ndarray) -> tuple[jax.Array, jax.Array]:
        return propose_batch(mixture, key, self.batch, self.evaluator.unknowns.dimension)

    def log_terms(self, components: Components, heads: np.ndarray) -> np.ndarray:
        size = max(self.batch, _DENSITY_ROWS) if len(heads) > self.batch else self.batch
        terms = in_batches(functools.partial(log_terms, self.pack(components)), heads, size)
        return terms[:, : len(components.weights)].astype(np.float64)

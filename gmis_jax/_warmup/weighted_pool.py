"""Warm-up's recent evaluations, weighted against the mixture of all that produced them."""

from typing import NamedTuple

import jax
import numpy as np

from .._base.weights import logsumexp, normalised, resample, tempered, usable
from .._evaluation.states import States
from .._mixture.components import Components
from .context import Context
from .handover import Solves
from .scouting import Known

_MAX_ROWS = 16_384
_MAX_ROUNDS = 24


def joined(batches: tuple[Solves, ...]) -> Solves:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


class Draws(NamedTuple):
    """A round drawn from `components`, in consecutive blocks."""

    components: Components
    first_block: int

    def log_density(self, heads: np.ndarray, _: np.ndarray, context: Context) -> np.ndarray:
        return logsumexp(context.log_terms(self.components, heads))


class Snapshots(NamedTuple):
    """A round of states of chains that sample L^temperature, with its modes boosted.

    It takes `repeats` of them to count as one independent draw.
    """

    components: Components
    boosts: np.ndarray
    temperature: float
    log_normaliser: float
    repeats: float = 1.0

    def log_density(
        self, heads: np.ndarray, log_likelihoods: np.ndarray, context: Context
    ) -> np.ndarray:
        density = tempered(log_likelihoods, self.temperature) - self.log_normaliser
        if (self.boosts != 1).any():
            density += np.log(normalised(context.log_terms(self.components, heads)) @ self.boosts)
        return density


class Pool(NamedTuple):
    """`log_densities[i, r]` is that of row i under round r, against the prior.

    A scout's pool gives a likelihood of 0 to whatever the modes in `outside` explain.
    """

    branch: int
    rows: Solves
    rounds: tuple[Draws | Snapshots, ...]
    sizes: np.ndarray
    log_densities: np.ndarray
    log_likelihoods: np.ndarray
    outside: Known | None

    @classmethod
    def empty(cls, branch: int, example: Solves, outside: Known | None = None) -> "Pool":
        rows = jax.tree.map(lambda part: part[:0], example)
        return cls(branch, rows, (), np.zeros(0, int), np.zeros((0, 0)), np.zeros(0), outside)

    @property
    def log_density(self) -> np.ndarray:
        """The density of the rows as a whole, times their number."""
        return logsumexp(self.log_densities + np.log(self.sizes))

    @property
    def repeats(self) -> np.ndarray:
        each = [1.0 if isinstance(source, Draws) else source.repeats for source in self.rounds]
        return np.repeat(each, self.sizes)

    def log_weights(self, temperature: float) -> np.ndarray:
        """They sum to the evidence at this temperature."""
        return tempered(self.log_likelihoods, temperature) - self.log_density

    def with_round(self, source: Draws | Snapshots, batch: Solves, context: Context) -> "Pool":
        sizes = np.append(self.sizes, len(batch.heads))
        fitting = np.sum(np.cumsum(sizes[::-1]) <= _MAX_ROWS)
        dropped = len(sizes) - int(np.clip(fitting, 1, _MAX_ROUNDS))
        start = self.sizes[:dropped].sum()
        rows = jax.tree.map(lambda old, new: np.concatenate([old[start:], new]), self.rows, batch)
        rounds, fresh = (*self.rounds[dropped:], source), usable(batch.branches[:, self.branch])
        if self.outside is not None:
            fresh[
                self.outside.surprise(batch.heads, fresh, context) < self.outside.threshold
            ] = -np.inf
        values = np.concatenate([self.log_likelihoods[start:], fresh])
        densities = np.empty((len(values), len(rounds)))
        densities[: -len(fresh), :-1] = self.log_densities[start:, dropped:]
        densities[:, -1] = source.log_density(rows.heads, values, context)
        for column, earlier in enumerate(rounds[:-1]):
            densities[-len(fresh) :, column] = earlier.log_density(batch.heads, fresh, context)
        return Pool(self.branch, rows, rounds, sizes[dropped:], densities, values, self.outside)

    def states(
        self, temperature: float, boost: np.ndarray | float, context: Context, count: int
    ) -> States:
        """Resample whole states. Only heads are stored, so their batches are drawn again."""
        drawn = np.array([isinstance(source, Draws) for source in self.rounds])
        density = logsumexp(self.log_densities[:, drawn] + np.log(self.sizes[drawn]))
        log_weights = tempered(self.log_likelihoods, temperature) - density + np.log(boost)
        weights = normalised(np.where(drawn.repeat(self.sizes), log_weights, -np.inf))
        rows = resample(weights, count, context.generator())
        heads, dimension = self.rows.heads[rows], context.evaluator.unknowns.dimension
        if heads.shape[1] == dimension:
            return States(heads, self.rows.branches[rows])
        coefficients = np.empty((count, dimension), heads.dtype)
        for source, start, size in zip(
            self.rounds, np.cumsum(self.sizes) - self.sizes, self.sizes, strict=True
        ):
            blocks, within = np.divmod(rows - start, context.batch)
            for block in np.unique(blocks[(rows >= start) & (rows < start + size)]):
                assert isinstance(source, Draws)
                key = context.warm_up_key(source.first_block + int(block))
                batch = np.asarray(context.propose(context.pack(source.components), key)[0])
                coefficients[blocks == block] = batch[within[blocks == block]]
        return States(coefficients, self.rows.branches[rows])

"""Blocks of moves: the pure maths of `_moves`, joined to the evaluator and the run's seed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import _moves as moves
from ._evaluation.evaluator import Evaluations, Evaluator, States, count_failures, map_fields
from ._guide import Guide
from ._likelihoods import has_failed
from ._mixture import Capacity, Components, Mixture, log_terms, pack, padded
from ._moves import Kernel, Particles, Record
from ._random import key_words

_WARM_UP, _SAMPLING, _HOST = range(3)
_DENSITY_ROWS = 512


class Steps(NamedTuple):
    """Local moves. Each β is `size` times a random factor between 1 / `spread` and `spread`."""

    size: float = 1.0
    spread: float = 1.0
    jump_probability: float = 0.0
    sweeps: bool = False
    glide_length: float = 0.0
    guide: Guide | None = None


@dataclasses.dataclass(frozen=True)
class Context:
    """What a method may use to make block number `block` of a run."""

    evaluator: Evaluator
    capacity: Capacity
    seed: np.ndarray
    batch: int
    chains: int | None
    draws: int
    budget: float
    block: int = 0

    @property
    def spent(self) -> int:
        return self.evaluator.counts.evaluations

    def warm_up_key(self, block: int | None = None) -> np.ndarray:
        return key_words(self.seed, _WARM_UP, self.block if block is None else block)

    def sampling_key(self, batch: int) -> np.ndarray:
        return key_words(self.seed, _SAMPLING, batch)

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(key_words(self.seed, _HOST, self.block))

    def pack(self, components: Components) -> Mixture:
        return pack(components, self.capacity)

    def kernel(
        self,
        components: Components,
        *,
        temperature: float = 1.0,
        branch: int | None = None,
        boosts: np.ndarray | None = None,
        steps: Steps | None = None,
    ) -> Kernel:
        """The kernel for the whole likelihood, or for one `branch` of it."""
        dtype, slots = self.evaluator.unknowns.dtype, self.capacity.components
        branches = self.evaluator.branch_log_weights
        if branch is not None:
            branches = np.where(np.arange(len(branches)) == branch, 0, -np.inf)
        log_boosts = np.zeros(slots) if boosts is None else padded(np.log(boosts), slots)
        *sizes, sweeps, length, guide = steps or Steps()
        numbers = (np.asarray(x, dtype) for x in (log_boosts, branches, temperature, *sizes))
        modes = padded(components.modes, slots, -1, np.dtype(np.int32))
        rest = (modes, *numbers, np.bool_(sweeps), np.asarray(length, dtype), guide)
        return Kernel(self.pack(components), *jax.device_put(rest))

    def propose(self, mixture: Mixture, key: np.ndarray) -> tuple[jax.Array, jax.Array]:
        return moves.propose_independent(
            mixture, key, self.batch, self.evaluator.unknowns.dimension
        )

    def in_batches(
        self, function: Callable[[Any], jax.Array], rows: np.ndarray, size: int | None = None
    ) -> np.ndarray:
        """Apply a compiled function to any number of rows, in the one shape it was compiled for."""
        dtype, size = self.evaluator.unknowns.dtype, size or self.batch
        parts = [
            function(padded(rows[i : i + size], size, 0, dtype)) for i in range(0, len(rows), size)
        ]
        return np.concatenate(jax.device_get(parts))[: len(rows)]

    def log_terms(self, components: Components, heads: np.ndarray) -> np.ndarray:
        size = max(self.batch, _DENSITY_ROWS) if len(heads) > self.batch else self.batch
        terms = self.in_batches(functools.partial(log_terms, self.pack(components)), heads, size)
        return terms[:, : len(components.weights)].astype(np.float64)

    def fields(self, coefficients: np.ndarray) -> np.ndarray:
        to_fields = functools.partial(map_fields, self.evaluator.unknowns.field_map)
        return self.in_batches(to_fields, coefficients)

    def particles(self, kernel: Kernel, states: States) -> Particles:
        """Chains at `states`. Their likelihoods are known, so no model is solved."""
        heads = states.coefficients[:, : self.capacity.head]
        fields = self.fields(states.coefficients)
        terms = self.in_batches(functools.partial(log_terms, kernel.mixture), heads)
        return jax.device_put(Particles(states.coefficients, fields, states.branches, terms))

    def jump(
        self, kernel: Kernel, chains: Particles, key: np.ndarray, steps: range
    ) -> tuple[Particles, Record, jax.Array]:
        """Take these `steps` of one batch of independence moves. Also returns the proposals."""
        count = len(chains.fields)
        coefficients, uniform = self.propose(kernel.mixture, key)
        heads = coefficients
        if self.capacity.head < coefficients.shape[1]:
            heads = coefficients[:, : self.capacity.head]
        terms = log_terms(kernel.mixture, heads)
        fields, branches, _ = self.evaluator(
            coefficients, range(steps.start * count, steps.stop * count)
        )
        active = np.zeros(self.batch // count, bool)
        active[steps.start : steps.stop] = True
        proposals = Particles(coefficients, fields, branches, terms)
        chains, record = moves.accept_independent(kernel, chains, proposals, uniform, active)
        return chains, record, heads

    def walk(
        self,
        kernel: Kernel,
        chains: Particles,
        key: np.ndarray,
        edges: np.ndarray,
        observe: Callable[[jax.Array, Evaluations], None] | None = None,
    ) -> tuple[Particles, list[Record], np.ndarray]:
        """Take local steps from number edges[0] to edges[-1], recording the state at each edge.

        Also returns each kind of move's [tried, accepted]. `observe` is shown every proposal.
        """
        evaluator, count = self.evaluator, len(chains.fields)
        ranges = np.stack([edges[:-1], edges[1:]], axis=1).astype(np.int32)
        if observe is None and evaluator.runs_inside_jit(count):
            constants = (evaluator.unknowns.field_map, evaluator.constants)
            walk = evaluator.program.compiled(compiled_walk)
            chains, record, *counts = walk(constants, kernel, chains, key, ranges)
            failures, tried = jax.device_get(counts)
            evaluator.add_counts(count * int(edges[-1] - edges[0]), failures)
            return chains, [record], tried

        def evaluate(coefficients: jax.Array, _: None) -> tuple[jax.Array, jax.Array, None]:
            solved = evaluator(coefficients)
            if observe:
                observe(coefficients, solved)
            return solved.fields, solved.branches, None

        records, tallies = [], []
        for steps in ranges[ranges[:, 1] > ranges[:, 0]]:
            chains, _, record, tried = moves.local_steps(
                _python_loop, evaluate, kernel, chains, None, key, steps
            )
            records.append(record)
            tallies.append(tried)
        return chains, records, np.sum(jax.device_get(tallies), axis=0)


def compiled_walk(log_likelihoods: Callable[..., Any]) -> Callable[..., Any]:
    """`Context.walk` as one program, for a model that JAX can trace."""

    def walk(
        constants: Any, kernel: Kernel, chains: Particles, key: jax.Array, ranges: jax.Array
    ) -> Any:
        field_map, model_constants = constants

        def evaluate(
            coefficients: jax.Array, failures: jax.Array
        ) -> tuple[jax.Array, jax.Array, jax.Array]:
            fields = field_map(coefficients)
            branches = log_likelihoods(model_constants, fields)[0]
            return fields, branches, failures + count_failures(has_failed(branches))

        def to_next_edge(carried: Any, steps: jax.Array) -> tuple[Any, Any]:
            chains, failures = carried
            results = moves.local_steps(
                jax.lax.fori_loop, evaluate, kernel, chains, failures, key, (steps[0], steps[1])
            )
            return results[:2], results[2:]

        no_failures = jnp.zeros(2 + chains.branches.shape[1], jnp.int32)
        (chains, failures), (records, tried) = jax.lax.scan(
            to_next_edge, (chains, no_failures), ranges
        )
        return chains, jax.tree.map(lambda part: part[:, 0], records), failures, tried.sum(axis=0)

    return walk


def _python_loop(start: int, stop: int, body: Callable[[Any, Any], Any], carried: Any) -> Any:
    for number in range(start, stop):
        carried = body(np.int32(number), carried)
    return carried

"""What every other sampler is given, and what it returns."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmis_jax._methods.map_estimate import zero_where_failed
from gmis_jax._priors.unknowns import Unknowns

# A failed solve is passed as this log-likelihood, since the peers do not expect NaN.
VERY_LOW = -1e8
# A value with its gradient is a forward solve and an adjoint one, as it is for `Auto`.
GRADIENT = 2
_CHUNK = 25


class Outcome(NamedTuple):
    """`coefficients` is (chain, draw, dim). They are independent populations if `is_population`.

    A Markov chain had `spent` so many solves by each of its draws.
    """

    coefficients: np.ndarray
    evaluations: int
    weights: np.ndarray | None = None
    is_population: bool = False
    spent: np.ndarray | None = None


class Task:
    """The whitened problem. A sampler stops at `draws`, after `seconds`, or beyond the `budget`."""

    def __init__(self, case: Any, draws: int, seconds: float, seed: int, budget: float = np.inf):
        self.case, self.draws, self.seed, self.budget = case, draws, seed, budget
        self.seconds, self.deadline = seconds, time.perf_counter() + seconds
        self.dim, self.key = len(case.prior.eigenvalues), jax.random.key(seed)
        self.warm_up_budget = np.inf
        self._unknowns = Unknowns(case.prior)

    def fields(self, coefficients: Any) -> jax.Array:
        """Flat, from (row, dim)."""
        return self._unknowns.in_units(self._unknowns.field_map(coefficients), jnp)

    def field(self, x: jax.Array) -> jax.Array:
        return self.fields(x[None]).reshape(self.case.prior.shape)

    def log_likelihood(self, x: jax.Array) -> jax.Array:
        likelihood, field = self.case.likelihood, self.field(x)
        if branches := getattr(likelihood, "likelihoods", ()):
            # Only a mixture needs its failed branches kept out of the gradient.
            values = jnp.stack([zero_where_failed(branch)(field) for branch in branches])
            value = jax.nn.logsumexp(values, b=jnp.asarray(likelihood.weights))
        else:
            value = likelihood(field)
        return jnp.where(value > VERY_LOW, value, VERY_LOW)

    def log_density(self, x: jax.Array) -> jax.Array:
        return self.log_likelihood(x) - 0.5 * x @ x

    def pause(self, seconds: float) -> None:
        self.deadline += seconds

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.deadline + self.seconds

    def has_time(self) -> bool:
        return time.perf_counter() < self.deadline

    def chain(self, step: Callable[..., Any], state: Any, spent: int = 0) -> Outcome:
        """`step(key, state)` gives the next state, the position of each chain, and its solves."""

        @jax.jit
        def advance(state: Any, number: int) -> Any:
            def one(state: Any, key: jax.Array) -> Any:
                state, positions, cost = step(key, state)
                return state, (jnp.atleast_2d(positions), cost)

            keys = jax.random.split(jax.random.fold_in(self.key, number + 1), _CHUNK)
            return jax.lax.scan(one, state, keys)

        chunks, costs, drawn = [], [np.array([spent])], 0
        while not chunks or (
            drawn < self.draws and costs[-1][-1] < self.budget and self.has_time()
        ):
            state, (chunk, own) = advance(state, len(chunks))
            chunks.append(np.asarray(chunk).swapaxes(0, 1))
            costs.append(costs[-1][-1] + np.cumsum(own, dtype=int))
            drawn += _CHUNK * len(chunks[-1])
        totals = np.concatenate(costs[1:])
        return Outcome(np.concatenate(chunks, axis=1), int(totals[-1]), spent=totals)

"""What every other sampler is given, and what it returns."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmis_jax._base.batching import in_batches
from gmis_jax._methods.map_estimate import zero_where_failed
from gmis_jax._priors.unknowns import Unknowns

# A failed solve is passed as this log-likelihood, since the peers do not expect NaN.
VERY_LOW = -1e8
# A value with its gradient is a forward solve and an adjoint one, as it is for `Auto`.
GRADIENT = 2
_CHUNK, _LEAST_SECONDS = 25, 5


class Outcome(NamedTuple):
    """`coefficients` is (chain, draw, dim). They are independent populations if `is_population`.

    The draws came in equal pieces, and by the end of each had cost so many `solves` and `seconds`.
    """

    coefficients: np.ndarray
    solves: np.ndarray
    seconds: np.ndarray
    weights: np.ndarray | None = None
    is_population: bool = False


class Task:
    """The whitened problem. A sampler stops at `draws`, or beyond the `budget` of solves.

    It draws for a quarter of the `seconds`. Its warm-up should take at most half of them, or else
    the `warm_up_budget` of solves.
    """

    def __init__(
        self,
        case: Any,
        draws: int,
        seconds: float,
        seed: int,
        budget: float = np.inf,
        warm_up_budget: float = np.inf,
    ) -> None:
        self.case, self.draws, self.seconds, self.seed = case, draws, seconds, seed
        self.budget, self.warm_up_budget = budget, warm_up_budget
        self._started = time.perf_counter()
        self.dim, self.key = len(case.prior.eigenvalues), jax.random.key(seed)
        self._unknowns = Unknowns(case.prior)

    def fields_of(self, coefficients: np.ndarray) -> np.ndarray:
        """(chain, draw, point)."""
        fields = in_batches(jax.jit(self.fields), coefficients.reshape(-1, self.dim), 1000)
        return fields.reshape(*coefficients.shape[:2], -1)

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
        self._started += seconds

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def has_time(self, seconds: list[float]) -> bool:
        """After pieces that ended at these `seconds`. It draws for long enough to show its rate."""
        return len(seconds) < 3 or seconds[-1] - seconds[0] < max(self.seconds / 4, _LEAST_SECONDS)

    def chain(self, step: Callable[..., Any], state: Any, spent: int = 0) -> Outcome:
        """`step(key, state)` gives the next state, the position of each chain, and its solves."""

        @jax.jit
        def advance(state: Any, number: int) -> Any:
            def one(state: Any, key: jax.Array) -> Any:
                state, positions, cost = step(key, state)
                return state, (jnp.atleast_2d(positions), cost)

            keys = jax.random.split(jax.random.fold_in(self.key, number + 1), _CHUNK)
            return jax.lax.scan(one, state, keys)

        chunks, solves, seconds, drawn = [], [spent], [], 0
        while drawn < self.draws and (not chunks or solves[-1] < self.budget):
            state, (chunk, own) = advance(state, len(chunks))
            chunks.append(np.asarray(chunk).swapaxes(0, 1))
            solves.append(solves[-1] + int(np.asarray(own).sum()))
            seconds.append(self.elapsed)
            drawn += _CHUNK * len(chunks[-1])
            if not self.has_time(seconds):
                break
        return Outcome(np.concatenate(chunks, axis=1), np.array(solves[1:]), np.array(seconds))

"""Rows of the Jacobian of a model's features, by its adjoint."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._base.batching import padded
from .._priors.maps import apply_map
from .._tracing.tracing import trace
from .evaluator import Evaluator

# The values that the rows of one call may hold.
_MOST_VALUES = 2**24


def rows_of_a_call(evaluator: Evaluator) -> int:
    width = max(*evaluator.assessment.example.shape, evaluator.unknowns.dimension)
    return max(_MOST_VALUES // width, 1)


class Jacobian:
    """The Jacobian of some `terms`' features. Each call gives up to `rows` combinations of them."""

    def __init__(self, evaluator: Evaluator, terms: Sequence[int], rows: int) -> None:
        self._evaluator, assessment = evaluator, evaluator.assessment
        (width,), size = (
            assessment.example.shape,
            sum(assessment.structure.terms[n].size for n in terms),
        )
        self._rows = max(min(rows, rows_of_a_call(evaluator)), 1)

        def pull_rows(flat: jax.Array) -> jax.Array:
            row, weights = jnp.split(flat, [width])
            _, pull_back = jax.vjp(lambda at: assessment.features(terms, at), row)
            # One at a time, so that it takes no more memory than a gradient.
            return jax.lax.map(pull_back, weights.reshape(self._rows, size))[0]

        example = jax.ShapeDtypeStruct((width + self._rows * size,), assessment.example.dtype)
        self._program, self._constants = trace(pull_rows, example)

    def cost(self, rows: int) -> int:
        """Return the solves that so many `rows` take."""
        calls = -(-rows // self._rows)
        if self._evaluator.outside.has_jacobians:
            return 2 * calls
        return calls + rows * (self._evaluator.gradient_cost - 1)

    def __call__(self, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of each of the `weights` @ features, at one row of `coefficients`.

        It is with respect to the latent field, with 0 for what is not finite.
        """
        parts = np.split(weights, range(self._rows, len(weights), self._rows))
        cells = self._evaluator.unknowns.latents.size
        rows = [self._gradients(coefficients, part)[: len(part), :cells] for part in parts]
        self._evaluator.add_gradients(len(parts), self.cost(len(weights)))
        return np.nan_to_num(np.vstack(rows), posinf=0, neginf=0)

    def _gradients(self, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        outside, field_map = self._evaluator.outside, self._evaluator.unknowns.field_map
        row = latents = np.asarray(apply_map(field_map, coefficients))
        if outside.sources:
            row, _, solves = outside.solve(latents, range(1))
        flat = np.append(row, padded(weights, self._rows)).astype(row.dtype)
        ((slopes,),) = self._program(self._constants, flat[None])
        if not outside.sources:
            return np.asarray(slopes)
        latents, *solves = (np.repeat(part, self._rows, axis=0) for part in (latents, *solves))
        return outside.pull_back(latents, solves, slopes)

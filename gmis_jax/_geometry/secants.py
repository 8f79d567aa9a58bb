"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994).

The usual recursion takes two turns of a loop for each pair, and an accelerator launches kernels for
every turn. This form takes a few products and two small triangular solves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from .._base.arrays import Array, matmul

_PAIRS = 12


class Secants(NamedTuple):
    """The latest `steps`, oldest first, and the `changes` that they made in the cost's gradient.

    The places that are still unused hold zeros.
    """

    steps: Float[Array, "pair coefficient"]
    changes: Float[Array, "pair coefficient"]

    @classmethod
    def none(cls, point: jax.Array) -> "Secants":
        return cls(*jnp.zeros((2, _PAIRS, len(point)), point.dtype))

    def with_pair(self, step: jax.Array, change: jax.Array) -> "Secants":
        pairs = zip(self, (step, change), strict=True)
        return Secants(*(jnp.concatenate([old[1:], new[None]]) for old, new in pairs))

    def inverse_hessian_times(self, gradient: jax.Array) -> jax.Array:
        """Until a pair gives the scale, the result is no longer than 1."""
        products = matmul(self.steps, self.changes.T)
        curvatures, squared = jnp.diag(products), jnp.sum(self.changes[-1] ** 2)
        first_scale = 1 / jnp.maximum(jnp.linalg.norm(gradient), 1)
        scale = jnp.where(squared > 0, curvatures[-1] / squared, first_scale)
        # A pair that shows no curvature has no say.
        is_used = curvatures != 0
        upper = jnp.where(is_used & is_used[:, None], jnp.triu(products), jnp.eye(_PAIRS))
        along = solve_triangular(upper, is_used * matmul(self.steps, gradient))
        rest = scale * (gradient - matmul(along, self.changes))
        missed = is_used * (curvatures * along - matmul(self.changes, rest))
        return rest + matmul(solve_triangular(upper, missed, trans="T"), self.steps)

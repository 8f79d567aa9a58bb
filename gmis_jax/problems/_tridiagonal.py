"""A diffrax solver for stiff equations whose Jacobian is tridiagonal."""

from collections.abc import Callable
from typing import Any, ClassVar, final

import diffrax
import jax
import jax.numpy as jnp

from .._base import hardware
from .._base.arrays import Array

# The entries below, on and above the diagonal, one of each per row.
Bands = tuple[Array, Array, Array]


@final
class TridiagonalRosenbrock(diffrax.AbstractSolver):
    """A linearly implicit solver for M y' = f (Rosenbrock, 1963).

    A step is y₁ = y₀ + (M − hJ/2)⁻¹ h f(t + h/2, y₀): second order, with one solve.

    `mass` gives the bands of M, and `jacobian(t, y, args)` those of J.
    """

    mass: Bands
    jacobian: Callable[[Any, jax.Array, Any], Bands]

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        size, middle = t1 - t0, (t0 + t1) / 2
        below, on, above = (
            m - size / 2 * j
            for m, j in zip(self.mass, self.jacobian(middle, y0, args), strict=True)
        )
        y1 = y0 + solved((below, on, above), size * terms.vf(middle, y0, args))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def solved(bands: Bands, right: jax.Array) -> jax.Array:
    return hardware.by_platform(thomas, by_cyclic_reduction, bands, right)


def by_cyclic_reduction(bands: Bands, right: jax.Array) -> jax.Array:
    """Solve a tridiagonal system by parallel cyclic reduction (Hockney and Jesshope, 1981).

    Every row eliminates its neighbours at once, and then those twice as far, with no loop.

    The diagonals stay positive just when the pivots of `thomas` do, so the same steps give NaN.
    """
    (below, on, above), reach = bands, 1
    while True:
        on = jnp.where(on > 0, on, jnp.nan)
        rows = jnp.stack([below, above, right]) / on
        if reach >= len(right):
            return rows[2]
        before = jnp.pad(rows[:, :-reach], ((0, 0), (reach, 0)))
        after = jnp.pad(rows[:, reach:], ((0, 0), (0, reach)))
        on = on - below * before[1] - above * after[0]
        right = right - below * before[2] - above * after[2]
        below, above, reach = -below * before[0], -above * after[1], 2 * reach


def thomas(bands: Bands, right: jax.Array) -> jax.Array:
    """Solve a tridiagonal system without pivoting (Thomas, 1949).

    Under `vmap`, each sweep runs along the batch, which vectorises.

    A pivot that is not positive gives NaN: the step has jumped over a blow-up.
    """

    def eliminate(last: Any, row: Any) -> Any:
        below, on, above, value = row
        pivot = on - below * last[0]
        inverse = jnp.where(pivot > 0, 1 / pivot, jnp.nan)
        reduced = (above * inverse, (value - below * last[1]) * inverse)
        return reduced, reduced

    def substitute(following: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        value = row[1] - row[0] * following
        return value, value

    zero = jnp.zeros_like(right[0])
    _, reduced = jax.lax.scan(eliminate, (zero, zero), (*bands, right))
    return jax.lax.scan(substitute, zero, reduced, reverse=True)[1]

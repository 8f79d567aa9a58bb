"""Keep batches of matrix factorisations from hanging a CPU.

jaxlib 0.10 shares a large batch of LAPACK calls among its threads, and waits for them on one of
those threads. When several such batches start at once, no thread is left to do the work. A small
batch runs on the thread that it starts on, so a model at risk is solved a few rows at a time.
"""

import math
from typing import Any

from jax.extend import core

from .jaxprs import called_jaxpr

# Below about so many operations, jaxlib does not share a batch.
_SERIAL_WORK = 100_000
_LAPACK = {"cholesky", "lu", "triangular_solve", "qr", "geqrf", "geqp3", "householder_product"}
_LAPACK |= {"eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal", "ormqr"}


def serial_rows(jaxpr: core.Jaxpr) -> int | None:
    """Return the rows whose factorisations stay on one thread, or None if the program has none."""
    work = _largest_work(jaxpr)
    return max(1, _SERIAL_WORK // work) if work else None


def can_overlap(jaxpr: core.Jaxpr) -> bool:
    """Whether two factorisations could run at once, because neither needs the other's result."""
    started = 0

    def preceded(jaxpr: core.Jaxpr, given: list[int]) -> list[int]:
        """For each output, the longest chain of factorisations that leads to it."""
        nonlocal started
        chains = dict(zip(jaxpr.invars, given, strict=True))

        def of(variables: Any) -> list[int]:
            return [chains.get(v, 0) if isinstance(v, core.Var) else 0 for v in variables]

        for equation in jaxpr.eqns:
            if inner := called_jaxpr(equation):
                lengths = preceded(inner.jaxpr, of(equation.invars))
            else:
                longest = max(of(equation.invars), default=0)
                if _work(equation):
                    is_unrolled = equation.params.get("unroll", 1) != 1
                    within = map(can_overlap, core.jaxprs_in_params(equation.params))
                    if longest < started or is_unrolled or any(within):
                        overlaps.append(equation)
                    longest = started = started + 1
                lengths = [longest] * len(equation.outvars)
            chains.update(zip(equation.outvars, lengths, strict=True))
        return of(jaxpr.outvars)

    overlaps: list[Any] = []
    preceded(jaxpr, [0] * len(jaxpr.invars))
    return bool(overlaps)


def _largest_work(jaxpr: core.Jaxpr) -> int:
    return max(map(_work, jaxpr.eqns), default=0)


def _work(equation: Any) -> int:
    """Estimate the operations in the largest factorisation or solve that an equation holds."""
    if equation.primitive.name in _LAPACK:
        shapes = [getattr(operand.aval, "shape", ()) or (1,) for operand in equation.invars]
        return max(math.prod(shape) * max(shape) for shape in shapes)
    return max(map(_largest_work, core.jaxprs_in_params(equation.params)), default=0)

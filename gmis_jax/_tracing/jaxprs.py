"""Look inside JAX's traced programs."""

import math
from typing import Any

from jax.extend import core

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_FOREIGN_CALLS = ("pure_callback", "io_callback", "ffi_call")


def closed(jaxpr: Any) -> core.ClosedJaxpr:
    return jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())


def called_jaxpr(equation: Any) -> core.ClosedJaxpr | None:
    """Return the program that an equation calls once with its own operands, or else None."""
    if equation.primitive.name not in _CALLS:
        return None
    return closed(equation.params.get("jaxpr") or equation.params["call_jaxpr"])


def calls_foreign_code(jaxpr: core.Jaxpr) -> bool:
    """Whether the program calls back into Python, or into a library of the user's."""
    is_foreign = any(equation.primitive.name in _FOREIGN_CALLS for equation in jaxpr.eqns)
    return is_foreign or any(map(calls_foreign_code, core.subjaxprs(jaxpr)))


def operations(jaxpr: core.Jaxpr, turns: float = math.inf) -> float:
    """Estimate one call's operations, if each loop of unknown length takes so many `turns`."""
    total = 0.0
    for equation in jaxpr.eqns:
        sizes = [
            getattr(variable.aval, "size", 0) for variable in (*equation.invars, *equation.outvars)
        ]
        within = sum(operations(inner, turns) for inner in core.jaxprs_in_params(equation.params))
        repeats = turns if equation.primitive.name == "while" else equation.params.get("length", 1)
        total += max(sizes, default=0) + (within and repeats and within * repeats)
    return total

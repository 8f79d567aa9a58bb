"""Look inside JAX's traced programs."""

from typing import Any

from jax.extend import core

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")


def closed(jaxpr: Any) -> core.ClosedJaxpr:
    return jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())


def called_jaxpr(equation: Any) -> core.ClosedJaxpr | None:
    """The program that an equation calls once with its own operands, if it is such a call."""
    if equation.primitive.name not in _CALLS:
        return None
    return closed(equation.params.get("jaxpr") or equation.params["call_jaxpr"])

"""The gradient of a JAX model's log-likelihood, by adjoints if it has them, or else by tangents."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._base import hardware
from .._base.arrays import Array
from .._likelihoods.values import has_failed
from .._priors.unknowns import FieldMap
from .._tracing import factorisations
from .._tracing.tracing import Program, trace

# The part of the memory that the largest array of one gradient may take. A model holds several.
_MEMORY_SHARE = 1 / 8


class Derivatives(eqx.Module):
    """A model's gradient, which takes a forward solve and `cost` tangent or adjoint solves."""

    program: Program = eqx.field(static=True)
    cost: int = eqx.field(static=True)
    constants: list[jax.Array]
    field_map: FieldMap

    def __call__(
        self, coefficients: Float[Array, "row coefficient"], log_weights: Float[Array, " branch"]
    ) -> tuple[Float[Array, " row"], Float[Array, "row coefficient"]]:
        """Return log Σ_b exp(log_weights[b]) L_b, and its gradient with 0 where not finite."""
        latents, pull_back = jax.vjp(self.field_map, coefficients)
        values, slopes = self.at_rows(latents, log_weights)
        return values, pull_back(slopes)[0]

    def work(self, forward: Program) -> float:
        """Return the operations of one gradient, in solves of the `forward` program."""
        least, most = self.program.operations
        # A loop of unknown length cannot store its steps, so the adjoint takes them again.
        return least / forward.operations[0] * (2 if most > least else 1)

    def at_rows(self, fields: jax.Array, log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        # An adjoint runs several factorisations at once.
        most = factorisations.serial_rows(self.program.jaxpr)
        values, slopes = self.program.on_rows(self.constants, fields, most)
        values = jnp.where(has_failed(values), -jnp.inf, values) + log_weights
        terms = jax.nn.softmax(values, axis=1)[:, :, None] * slopes
        slope = jnp.where(jnp.isfinite(terms), terms, 0).sum(axis=1)
        return jax.nn.logsumexp(values, axis=1), slope


def differentiate(
    log_likelihoods: Sequence[Callable[[jax.Array], jax.Array]],
    field: jax.ShapeDtypeStruct,
    field_map: FieldMap,
) -> Derivatives | str:
    """Differentiate each branch's function of a row such as `field`, or say why JAX cannot."""
    for mode, cost in ((jax.value_and_grad, 1), (_by_tangents, field.size)):
        try:
            program, constants = trace(
                functools.partial(_stack_branches, mode, log_likelihoods), field
            )
        except Exception as error:
            # A missing rule can surface as any kind of error.
            reason = f"JAX cannot differentiate the model ({first_line(error)})"
            continue
        if program.bytes_per_row <= _MEMORY_SHARE * hardware.device_memory():
            return Derivatives(program, cost, constants, field_map)
        reason = f"one gradient needs over {program.bytes_per_row / 2**30:,.1f} GiB of memory"
        break
    return reason


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".partition("\n")[0][:200]


def _stack_branches(
    mode: Callable[..., Any], functions: Sequence[Any], flat: jax.Array
) -> list[jax.Array]:
    # Each branch is differentiated alone, so that one's NaN cannot reach another's gradient.
    pairs = [mode(function)(flat) for function in functions]
    return [jnp.stack(parts) for parts in zip(*pairs, strict=True)]


def _by_tangents(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], Any]:
    return lambda flat: jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(flat)[::-1]

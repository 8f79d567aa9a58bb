"""The cheap JAX parts beside a black box, which are evaluated and not emulated."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._base.arrays import Array, matmul
from .._likelihoods.values import has_failed
from .._solves.assessment import Assessment
from .._solves.derivatives import Derivatives, differentiate
from .._tracing import factorisations
from .._tracing.jaxprs import operations

# About what the emulator itself takes for one point. The chains ask for a million of them.
_CHEAP = 2**22
# The chains must then move in every direction of the prior, of which there may be so many.
_MOST_DIRECTIONS = 1024


class ExactTerms(eqx.Module):
    """The terms that are evaluated exactly. A point stands for the latents point @ `fields`."""

    derivatives: Derivatives
    fields: Float[Array, "direction latent"]

    def __call__(self, points: Float[jax.Array, "row direction"]) -> Float[jax.Array, "row branch"]:
        latents = matmul(points, self.fields)
        fixed, program = jax.lax.stop_gradient(latents), self.derivatives.program
        values, slopes = program.on_rows(self.derivatives.constants, fixed)
        # A traced program is never differentiated, so its own slopes are attached to its values.
        change = jnp.where(jnp.isfinite(slopes), slopes, 0) * (latents - fixed)[:, None]
        return jnp.where(has_failed(values), -jnp.inf, values) + change.sum(axis=2)


def cheap_terms(assessment: Assessment) -> set[int]:
    """Return the numbers of the terms that are cheap enough to evaluate exactly.

    There are none unless each branch has a black box, and the prior has few directions.
    """
    terms, branches = assessment.structure
    traced = {n for n, term in enumerate(terms) if not any(s.is_external for s in term.sources)}
    if any(traced.issuperset(branch.terms) for branch in branches):
        return set()
    unknowns = assessment.unknowns
    if min(unknowns.latents.size, len(unknowns.relative_eigenvalues)) > _MOST_DIRECTIONS:
        return set()
    return {number for number in traced if _is_cheap(derivatives_of(assessment, [[number]]))}


def derivatives_of(assessment: Assessment, sums: Sequence[Sequence[int]]) -> Derivatives | str:
    """Differentiate each sum of terms, as a function of the latent field."""
    unknowns = assessment.unknowns
    values = [functools.partial(assessment.value, terms) for terms in sums]
    example = jax.ShapeDtypeStruct((unknowns.latent_size,), unknowns.dtype)
    return differentiate(values, example, unknowns.field_map)


def _is_cheap(derivatives: Derivatives | str) -> bool:
    if isinstance(derivatives, str):
        return False
    jaxpr = derivatives.program.jaxpr
    return operations(jaxpr) <= _CHEAP and factorisations.serial_rows(jaxpr) is None

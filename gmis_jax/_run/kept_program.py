"""The user's `keep` as a program of its own, which runs in float64 whatever JAX is set to.

Latent fields are of order 1, so float32 holds them well. Their units and `keep` may add any offset.
"""

import functools
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .._base.array_views import renew_arrays
from .._base.arrays import Array
from .._base.compiling import jit_light_model
from .._priors.unknowns import Layout, Unknowns
from .._tracing.index_check import require_indices_in_range
from .._tracing.jaxprs import calls_foreign_code
from .._tracing.tracing import Program, call_traced, jaxpr_of, program_of


class KeptProgram:
    """A map from latent fields to what `keep` returns, flattened as `layout` says.

    `is_rounded` is true of a `keep` that works only in float32, which is then left in it.
    """

    def __init__(self, keep: Callable[[Any], Any], unknowns: Unknowns) -> None:
        if not callable(keep):
            raise TypeError(
                f"`keep` must be a function of a field, but got {keep!r}. Try lambda u: u[::10]."
            )
        example = jax.ShapeDtypeStruct((unknowns.latent_size,), unknowns.dtype)
        # This trace also holds each array in JAX's own precision, so that the next can spoil none.
        traced, self.layout = _trace_keep(keep, unknowns, example)
        require_indices_in_range("`keep`", traced)
        self.is_rounded = unknowns.dtype == jnp.float32
        if self.is_rounded and not calls_foreign_code(traced.jaxpr):
            # A loop may carry a float32 array, or an array may be beyond `renew_arrays`.
            with suppress(TypeError, ValueError, RecursionError):
                traced, self.is_rounded = _trace_in_float64(keep, unknowns, example), False
        if self.is_rounded:
            unknowns.require_precision()
        with jax.enable_x64(not self.is_rounded):
            self._program, self._constants = program_of(traced)

    def __call__(self, latents: Array) -> jax.Array:
        """Map latents (draw, chain, latent) to kept values (draw, chain, value)."""
        with jax.enable_x64(not self.is_rounded):
            return _compile(self._program, _map_all)(self._constants, latents)

    def map_first(self, latents: Array, groups: int, draws_each: int) -> jax.Array:
        """Map only the first `groups` of draws, and leave zeros for the rest."""
        with jax.enable_x64(not self.is_rounded):
            return _compile(self._program, _map_first, draws_each)(self._constants, latents, groups)


def _trace_keep(
    keep: Callable[[Any], Any], unknowns: Unknowns, example: jax.ShapeDtypeStruct
) -> tuple[core.ClosedJaxpr, Layout]:
    layouts = []

    def flat_keep(latent: jax.Array) -> jax.Array:
        remedy = "Write it with jax.numpy, and return an array or a dict of arrays."
        field = unknowns.layout.unflatten(unknowns.in_units(latent, jnp))
        kept = call_traced("`keep`", lambda u: _as_floats(keep(u)), field, remedy)
        layouts.append(Layout.of(kept))
        return layouts[-1].flatten(kept)

    # Values that float32 cannot hold are refused only if `keep` stays in it.
    with np.errstate(over="ignore"):
        return jaxpr_of(flat_keep, example), layouts[-1]


def _trace_in_float64(
    keep: Callable[[Any], Any], unknowns: Unknowns, example: jax.ShapeDtypeStruct
) -> core.ClosedJaxpr:
    """Trace `keep` with 64-bit types. Raises an error if they do not fit together."""
    keep, unknowns = renew_arrays((keep, unknowns))
    with jax.enable_x64(True):
        traced, _ = _trace_keep(keep, unknowns, example)
        jax.jit(core.jaxpr_as_fun(traced)).lower(example)
    return traced


def _as_floats(kept: Any) -> Any:
    if isinstance(kept, Mapping):
        if len(set(map(str, kept))) < len(kept):
            raise TypeError(f"its keys must differ as strings, but are {list(kept)}")
        return {str(name): jnp.asarray(part, float) for name, part in kept.items()}
    return jnp.asarray(kept, float)


@functools.lru_cache(maxsize=16)
def _compile(program: Program, function: Callable[..., jax.Array], *settings: int) -> Any:
    """Compile a call that no other run shares, since its thread would launch it in float32."""
    jit = jit_light_model if program.is_light else jax.jit
    return jit(lambda *arguments: function(program, *settings, *arguments))


def _map_all(program: Program, constants: list[jax.Array], latents: jax.Array) -> jax.Array:
    (kept,) = program.on_rows(constants, latents.reshape(-1, latents.shape[-1]))
    return kept.reshape(*latents.shape[:-1], kept.shape[-1])


def _map_first(
    program: Program, draws_each: int, constants: list[jax.Array], latents: jax.Array, groups: int
) -> jax.Array:
    def add_group(number: jax.Array, kept: jax.Array) -> jax.Array:
        start = number * draws_each
        group = jax.lax.dynamic_slice_in_dim(latents, start, draws_each)
        return jax.lax.dynamic_update_slice_in_dim(
            kept, _map_all(program, constants, group), start, 0
        )

    blank = jnp.zeros_like(jax.eval_shape(lambda: _map_all(program, constants, latents)))
    return jax.lax.fori_loop(0, groups, add_group, blank)

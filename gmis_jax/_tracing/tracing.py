"""Trace a user's function on every run, and compile it only when its program is new.

`jax.jit` alone remembers functions by identity. It would reuse stale values after a notebook
changes a global that the model reads, and compile again for every fresh lambda. Here the arrays
that a function closes over become arguments, and programs are compared by what they compute.
"""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from .._base import hardware
from .._base.compiling import jit_light_model
from .._base.shared_calls import shareable
from . import factorisations
from .jaxprs import operations

_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
# For the largest array of a chunk, at 4 bytes a value. A model holds a few such at a time.
_CHUNK_BYTES = 2**28
# A model with so few operations runs no slower if it is compiled quickly. Heavier ones do.
_LIGHT = 10_000


class Program:
    """A jaxpr of one flat field, equal to any other that computes the same."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = _structure(jaxpr, {})
        self._hash = hash(self._key)
        self.bytes_per_row = _largest_value(jaxpr, jaxpr.invars)
        self._compiled: dict[Hashable, Callable[..., Any]] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, constants: list[jax.Array], rows: Any) -> list[jax.Array]:
        """Call the compiled form of `on_rows`."""
        return self.compiled(_as_it_is)(constants, rows)

    def compiled(self, build: Callable[..., Callable[..., Any]], *settings: Hashable) -> Any:
        """Return `jit(build(self.on_rows, *settings))`, kept for as long as this program is."""
        if (build, settings) not in self._compiled:
            function = build(self.on_rows, *settings)
            jit = jit_light_model if self.is_light else jax.jit
            self._compiled[build, settings] = shareable(jit(function))
        return self._compiled[build, settings]

    @functools.cached_property
    def operations(self) -> tuple[float, float]:
        """The least and the most operations. They differ if a loop's length is unknown."""
        return operations(self.jaxpr, turns=1), operations(self.jaxpr)

    @property
    def is_light(self) -> bool:
        return self.operations[1] <= _LIGHT

    @functools.cached_property
    def _safe_rows(self) -> int | None:
        """The most rows that a CPU may solve at once, or None for any number."""
        is_at_risk = factorisations.can_overlap(self.jaxpr)
        return factorisations.serial_rows(self.jaxpr) if is_at_risk else None

    def on_rows(
        self, constants: list[jax.Array], rows: jax.Array, most_on_cpu: int | None = None
    ) -> list[jax.Array]:
        """Return each row's outputs, in chunks if the model needs much memory or could hang."""
        solve, most = functools.partial(self._in_chunks, constants), most_on_cpu or self._safe_rows
        if most is None or most >= len(rows):
            return solve(rows)
        return hardware.by_platform(functools.partial(solve, most=most), solve, rows)

    def _in_chunks(
        self, constants: list[jax.Array], rows: jax.Array, most: int | None = None
    ) -> list[jax.Array]:
        call = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, constants))
        most = max(1, min(_CHUNK_BYTES // self.bytes_per_row, most or len(rows)))
        if most >= len(rows):
            return jax.vmap(call)(rows)
        chunk = next(size for size in range(most, 0, -1) if len(rows) % size == 0)
        # lax.map's own batching fails on an output that is empty.
        chunks = jax.lax.map(jax.vmap(call), rows.reshape(-1, chunk, *rows.shape[1:]))
        return [part.reshape(len(rows), *part.shape[2:]) for part in chunks]


def _as_it_is(on_rows: Callable[..., Any]) -> Callable[..., Any]:
    return on_rows


@functools.lru_cache(maxsize=8)
def _remembered(program: Program) -> Program:
    return program


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Program, list[jax.Array]]:
    """Return the program of `function`, and the arrays to call it with as `constants`."""
    return program_of(jaxpr_of(function, *examples))


def program_of(closed: core.ClosedJaxpr) -> tuple[Program, list[jax.Array]]:
    """Split a trace into its program, which is an earlier one if they agree, and its constants."""
    constants = list(map(hardware.on_the_default_device, closed.consts))
    return _remembered(Program(closed.jaxpr)), constants


def jaxpr_of(function: Callable[..., Any], *examples: Any) -> core.ClosedJaxpr:
    with hardware.full_precision():
        # The new lambda keeps JAX from answering out of its own cache.
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)


def call_traced(name: str, function: Callable[[Any], Any], field: Any, remedy: str) -> Any:
    """Call the user's function on tracers, and explain a failure."""
    try:
        return function(field)
    except Exception as error:
        cause = str(error).partition("\n")[0]
        described = f"a field of shape {jax.tree.map(np.shape, field)}"
        raise TypeError(
            f"JAX could not trace {name} on {described} ({type(error).__name__}: {cause}). {remedy}"
        ) from error


def require_repeatable(name: str, first: core.ClosedJaxpr, second: core.ClosedJaxpr) -> None:
    """Compare two traces of a function, since a random number drawn in one would be frozen."""

    def numbers(closed: Any) -> list[Hashable]:
        jaxpr = getattr(closed, "jaxpr", closed)
        found = list(map(_contents, getattr(closed, "consts", ())))
        for equation in jaxpr.eqns:
            found += [_contents(v.val) for v in equation.invars if isinstance(v, core.Literal)]
            for value in jax.tree.leaves(equation.params):
                found += numbers(value) if isinstance(value, core.Jaxpr | core.ClosedJaxpr) else []
        return found

    if numbers(first) != numbers(second):
        raise TypeError(
            f"The numbers in {name} change from one call to the next, as when it draws from "
            "NumPy's generator, and JAX would freeze one draw. Wrap it as gm.BlackBox(fn), or "
            "draw those numbers once, outside it."
        )


def _largest_value(jaxpr: core.Jaxpr, inputs: Any) -> int:
    """Estimate the bytes of the largest array that depends on `inputs`, which each row holds."""
    varying, largest = set(inputs), 1
    for equation in jaxpr.eqns:
        operands = [not isinstance(v, core.Literal) and v in varying for v in equation.invars]
        if any(operands):
            varying.update(equation.outvars)
            sizes = [4 * getattr(v.aval, "size", 0) for v in equation.outvars]
            for inner in core.jaxprs_in_params(equation.params):
                is_call = "jit" in equation.primitive.name
                varying_inputs = (
                    itertools.compress(inner.invars, operands) if is_call else inner.invars
                )
                sizes.append(_largest_value(inner, varying_inputs))
            largest = max([largest, *sizes])
    return largest


def _structure(jaxpr: core.Jaxpr, seen: dict[int, Hashable]) -> Hashable:
    if id(jaxpr) in seen:
        return seen[id(jaxpr)]
    numbers: dict[Any, int] = {}

    def variables(group: Any) -> Hashable:
        return tuple(
            (v.aval, _contents(v.val))
            if isinstance(v, core.Literal)
            else (v.aval, numbers.setdefault(v, len(numbers)))
            for v in group
        )

    def parameters(equation: Any) -> Hashable:
        if equation.primitive.name in _DERIVATIVE_RULES:
            # The rules are new objects on each trace, and a traced program is never differentiated.
            return parameter(equation.params["call_jaxpr"])
        return tuple((name, parameter(value)) for name, value in sorted(equation.params.items()))

    def parameter(value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr):
            return _structure(value.jaxpr, seen), tuple(map(_contents, value.consts))
        if isinstance(value, core.Jaxpr):
            return _structure(value, seen), tuple(map(_contents, getattr(value, "consts", ())))
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if eqx.is_array(value):
            return _contents(value)
        if type(value).__name__ == "UnspecifiedValue":
            # JAX has one such sharding, but a compiled function that is unpickled brings a copy.
            return None
        try:
            return hash(value), value
        except TypeError:
            return object()

    seen[id(jaxpr)] = (
        variables(jaxpr.constvars),
        variables(jaxpr.invars),
        tuple(
            (e.primitive, variables(e.invars), variables(e.outvars), parameters(e))
            for e in jaxpr.eqns
        ),
        variables(jaxpr.outvars),
    )
    return seen[id(jaxpr)]


def _contents(value: Any) -> Hashable:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype, array.tobytes()

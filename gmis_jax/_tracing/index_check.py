"""Find a fixed index that lies beyond its array, which JAX would clamp or drop in silence.

An index is fixed if it does not depend on the field. The parts of the traced program that make
such indices are run on their own, so the check costs no solve unless it finds something.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from .jaxprs import called_jaxpr, closed
from .tracing import Program

_Mode = jax.lax.GatherScatterMode
# The fields on which a suspect read is tried, to see whether its value is ever used.
_TRIAL_FIELDS = 4


class _Use(NamedTuple):
    """How far an equation's indices pass the ends of their axis, and that axis's length."""

    excess: jax.Array
    length: jax.Array


def require_indices_in_range(name: str, traced: core.ClosedJaxpr) -> None:
    """Raise ValueError if a fixed index lies beyond its array.

    `traced` is the program of the user's function `name`, whose one argument is a flat row.
    """
    equations: list[Any] = []

    def uses(constants: list[jax.Array]) -> list[_Use]:
        _, found = _fixed_values(core.ClosedJaxpr(traced.jaxpr, constants), [None])
        equations[:] = [equation for equation, _ in found]
        return [use for _, use in found]

    checker = jax.make_jaxpr(uses)(list(traced.consts))
    if not equations:
        return
    values = _compiled(Program(checker.jaxpr))(*jax.device_get((checker.consts, traced.consts)))
    for equation, (excess, length) in zip(equations, np.reshape(values, (-1, 2)), strict=True):
        is_write = equation.primitive.name.startswith(("scatter", "dynamic_update"))
        if excess > 0 and (is_write or _is_used(traced, equation)):
            raise ValueError(
                f"A fixed index in {name} lies {excess:.0f} beyond the end of an axis of length "
                f"{length:.0f}, at {source_info_util.summarize(equation.source_info)}. JAX would "
                f"{'misplace or drop the value' if is_write else 'read another value'} and raise "
                "no error. Indices count from 0, so subtract 1 from any that count from 1. If it "
                'is meant, say so: u.at[i].get(mode="clip"), or u.at[i].set(x, mode="drop").'
            )


@functools.lru_cache(maxsize=16)
def _compiled(program: Program) -> Callable[..., Any]:
    return jax.jit(lambda constants, given: jax.core.eval_jaxpr(program.jaxpr, constants, *given))


def _fixed_values(
    program: core.ClosedJaxpr, arguments: list[Any]
) -> tuple[list[Any], list[tuple[Any, _Use]]]:
    """Run the fixed part of a program.

    Returns the outputs, with None for any that depends on a None, and each use of a fixed index.
    """
    jaxpr, found = program.jaxpr, []
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
    )

    def of(variables: Any) -> list[Any]:
        return [v.val if isinstance(v, core.Literal) else values.get(v) for v in variables]

    for equation in jaxpr.eqns:
        operands, outputs, within = of(equation.invars), list[Any](), list[tuple[Any, _Use]]()
        if inner := called_jaxpr(equation):
            outputs, within = _fixed_values(inner, operands)
        elif any(map(_has_indexing, core.jaxprs_in_params(equation.params))):
            within = list(_in_control_flow(equation, operands))
        elif (beyond := _beyond(equation, operands)) is not None:
            excess, lengths = (part.ravel() for part in jnp.broadcast_arrays(*beyond))
            within = [(equation, _Use(excess.max(), lengths[excess.argmax()]))]
        is_plain = not equation.effects and not any(core.jaxprs_in_params(equation.params))
        if is_plain and all(operand is not None for operand in operands):
            outputs = equation.primitive.bind(*operands, **equation.params)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=False))
        found += within
    return of(jaxpr.outvars), found


def _in_control_flow(equation: Any, operands: list[Any]) -> Iterator[tuple[Any, _Use]]:
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        yield from _in_scan(equation, operands)
    elif name == "while":
        body = params["body_jaxpr"]
        constants = operands[params["cond_nconsts"] :][: params["body_nconsts"]]
        carried = [None] * (len(body.jaxpr.invars) - len(constants))
        yield from _fixed_values(body, constants + carried)[1]
    elif name == "cond" and operands[0] is not None:
        # If the field chooses the branch, it may never choose one whose index is out of range.
        for number, branch in enumerate(params["branches"]):
            for inner, use in _fixed_values(branch, operands[1:])[1]:
                yield inner, use._replace(excess=use.excess * (operands[0] == number))


def _in_scan(equation: Any, operands: list[Any]) -> Iterator[tuple[Any, _Use]]:
    """Run the loop on its fixed values alone, such as its counter, and keep each worst use."""
    body = closed(equation.params["jaxpr"])

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    end, carries = (
        unstacked(equation.invars, body.jaxpr.invars),
        unstacked(equation.outvars, body.jaxpr.outvars),
    )
    constants, start, inputs = (
        operands[: end - carries],
        operands[end - carries : end],
        operands[end:],
    )
    equations: list[Any] = []

    def step(carried: list[Any], slices: list[Any]) -> tuple[list[Any], list[_Use]]:
        outputs, found = _fixed_values(body, [*constants, *carried, *slices])
        equations[:] = [inner for inner, _ in found]
        following = [
            None if old is None else new for old, new in zip(carried, outputs, strict=False)
        ]
        return following, [use for _, use in found]

    if not equation.params["length"]:
        return
    first = jax.tree.map(lambda part: part[0], inputs)
    # A carried value is fixed only if every turn keeps it so.
    while len(jax.tree.leaves(after := step(start, first)[0])) < len(jax.tree.leaves(start)):
        start = [None if new is None else old for old, new in zip(start, after, strict=True)]
    if equations:
        order = {name: equation.params[name] for name in ("length", "reverse")}
        for inner, (excess, lengths) in zip(
            equations, jax.lax.scan(step, start, inputs, **order)[1], strict=True
        ):
            yield inner, _Use(excess.max(), lengths[excess.argmax()])


def _is_indexing(equation: Any) -> bool:
    return equation.primitive.name.startswith(("gather", "scatter", "dynamic_"))


def _has_indexing(jaxpr: core.Jaxpr) -> bool:
    return any(
        _is_indexing(equation) or any(map(_has_indexing, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _beyond(equation: Any, operands: list[Any]) -> tuple[jax.Array, np.ndarray] | None:
    """Return how far each fixed index lies outside its axis, (..., axis), and those axes' lengths.

    None if the equation does not index, or if its author chose what happens out of range.
    """
    name, params = equation.primitive.name, equation.params
    if not _is_indexing(equation) or _has_chosen_mode(equation):
        return None
    if name.startswith("dynamic_"):
        is_read = name == "dynamic_slice"
        window = params["slice_sizes"] if is_read else equation.invars[1].aval.shape
        starts = operands[1 if is_read else 2 :]
        axes = [axis for axis, start in enumerate(starts) if start is not None]
        indices = jnp.array([starts[axis] for axis in axes]) if axes else None
    elif name == "gather":
        window, indices = params["slice_sizes"], operands[1]
        axes = list(params["dimension_numbers"].start_index_map)
    else:
        window, indices = (1,) * equation.invars[0].aval.ndim, operands[1]
        axes = list(params["dimension_numbers"].scatter_dims_to_operand_dims)
    if indices is None or not np.size(indices):
        return None
    lengths, indices = np.take(equation.invars[0].aval.shape, axes), jnp.asarray(indices, int)
    return jnp.maximum(indices - (lengths - np.take(window, axes)), -indices), lengths


def _has_chosen_mode(equation: Any) -> bool:
    """Whether the author said what an index out of range means.

    The equation alone cannot tell, since some defaults look like choices. So this also reads the
    calls that made it, and whether the function that holds `x.at[i]` passes any `mode`.
    """
    name, params, traceback = (
        equation.primitive.name,
        equation.params,
        equation.source_info.traceback,
    )
    calls = traceback.raw_frames()[0] if traceback else []
    for method, caller in itertools.pairwise(calls):
        if method.co_qualname.startswith("_IndexUpdateRef."):
            has_mode = any(type(names) is tuple and "mode" in names for names in caller.co_consts)
            if has_mode or name.startswith("scatter"):
                return has_mode
    if name != "gather":
        # A segment sum, or a scatter of JAX's own, drops values by design.
        return name.startswith("scatter")
    if params["mode"] == _Mode.CLIP:
        # Under vmap, a plain u[i] becomes a gather that clips.
        return all(call.co_name != "dynamic_slice" for call in calls)
    # Plain indexing promises to be in bounds, and `jnp.take` fills with NaN.
    return params["fill_value"] is not None and not np.isnan(params["fill_value"])


def _is_used(traced: core.ClosedJaxpr, read: Any) -> bool:
    """Whether other values from beyond the end change the output. A `where` may discard them."""

    def disturbed(*operands: jax.Array) -> jax.Array:
        value = read.primitive.bind(*operands, **read.params)
        beyond = _beyond(read, list(operands))
        assert beyond is not None
        is_beyond = (beyond[0] > 0).any(axis=-1)
        if read.primitive.name == "gather":
            is_beyond = jnp.expand_dims(is_beyond, read.params["dimension_numbers"].offset_dims)
        return jnp.where(is_beyond, jnp.where(value == 1, 0, 1).astype(value.dtype), value)

    (call,) = jax.make_jaxpr(jax.jit(disturbed))(*(operand.aval for operand in read.invars)).eqns

    def changed(value: Any) -> Any:
        if hasattr(value, "eqns") and not isinstance(value, core.Jaxpr):
            return core.ClosedJaxpr(changed(value.jaxpr), value.consts)
        if isinstance(value, core.Jaxpr):
            return value.replace(
                eqns=[
                    call.replace(invars=equation.invars, outvars=equation.outvars)
                    if equation is read
                    else equation.replace(
                        params={key: changed(part) for key, part in equation.params.items()}
                    )
                    for equation in value.eqns
                ]
            )
        return tuple(map(changed, value)) if type(value) is tuple else value

    (row,) = traced.in_avals
    rows = np.random.default_rng(0).standard_normal((_TRIAL_FIELDS, *row.shape)).astype(row.dtype)
    first, second = (
        np.hstack([np.ravel(part) for trial in rows for part in solve(trial)])
        for solve in (jax.jit(core.jaxpr_as_fun(program)) for program in (traced, changed(traced)))
    )
    return not np.allclose(first, second, rtol=1e-5, atol=0, equal_nan=True)

"""Give a function new views of the NumPy arrays that it reads, to trace it in another precision.

JAX remembers each array's conversion by the array's identity, whatever `jax.enable_x64` then says.
An array that a float32 trace holds would enter a float64 trace as float32, and the other way round.
"""

import copy
import functools
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages())
_PACKAGE = __name__.partition(".")[0]


def renew_arrays(value: Any) -> Any:
    """Return `value` with a new view for each array in its containers, attributes and closures.

    Nothing is changed in place, no data are copied, and a part that holds no array is shared. An
    array that is reached through a module, a class or another library's object stays as it is.
    """
    # The originals are held too, so that no other object gets one of their ids.
    seen: dict[int, tuple[Any, Any]] = {}

    def renew(part: Any) -> Any:
        if id(part) not in seen:
            seen[id(part)] = part, part
            seen[id(part)] = part, _renew_parts(part, renew)
        return seen[id(part)][1]

    return renew(value)


def _renew_parts(value: Any, renew: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.view()
    if isinstance(value, jax.stages.Wrapped) and hasattr(value, "__wrapped__"):
        # Within a trace, a jitted function computes the same as the plain one.
        plain = renew(value.__wrapped__)
        return value if plain is value.__wrapped__ else plain
    parts = _list_parts(value)
    renewed = {name: renew(part) for name, part in parts.items()}
    if all(renewed[name] is part for name, part in parts.items()):
        return value
    return _rebuild(value, renewed)


def _list_parts(value: Any) -> dict[Any, Any]:
    match value:
        case dict():
            return dict(value)
        case list() | tuple():
            return dict(enumerate(value))
        case functools.partial():
            return {"function": value.func, "args": value.args, "keywords": value.keywords}
        case types.MethodType():
            return {"function": value.__func__, "self": value.__self__}
        case types.FunctionType():
            names = () if _is_library(value.__module__) else _find_names(value.__code__)
            return {
                "globals": {n: value.__globals__[n] for n in names if n in value.__globals__},
                "closure": value.__closure__,
                "defaults": value.__defaults__,
                "keywords": value.__kwdefaults__,
            }
        case types.CellType():
            return {} if value == types.CellType() else {"contents": value.cell_contents}
        case types.SimpleNamespace():
            return vars(value)
        case type():
            return {}
    # A copy's finaliser would free what the original still needs.
    is_opaque = _is_library(type(value).__module__) or hasattr(type(value), "__del__")
    return {} if is_opaque else getattr(value, "__dict__", {})


def _rebuild(value: Any, parts: dict[Any, Any]) -> Any:
    match value:
        case dict():
            mapping = copy.copy(value)
            mapping.update(parts)
            return mapping
        case list() | tuple():
            return getattr(value, "_make", type(value))(parts.values())
        case functools.partial():
            return functools.partial(parts["function"], *parts["args"], **parts["keywords"])
        case types.MethodType():
            return types.MethodType(parts["function"], parts["self"])
        case types.FunctionType():
            scope, defaults = value.__globals__ | parts["globals"], parts["defaults"]
            function = types.FunctionType(value.__code__, scope, None, defaults, parts["closure"])
            function.__kwdefaults__ = parts["keywords"]
            return function
        case types.CellType():
            return types.CellType(parts["contents"])
    # Not `copy.copy`, since a class may define that by pickling.
    instance = value.__new__(type(value))
    vars(instance).update(parts)
    return instance


def _find_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _find_names(constant)


def _is_library(module: str | None) -> bool:
    name = module or "builtins"
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    is_installed = name in sys.builtin_module_names or path.startswith(_LIBRARY_FOLDERS)
    return is_installed and name.partition(".")[0] not in (_PACKAGE, "__main__")

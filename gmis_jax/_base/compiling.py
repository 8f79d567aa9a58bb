"""Compile with less care on a CPU, where optimising would take longer than it saves."""

import functools
import os
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from . import hardware

# The values that a small program's arguments hold at most.
_SMALL = 2**19
# LLVM's levels of optimisation. With None, XLA's own choices all stand.
_NONE = 0
_LIGHT = 1
_FULL = 3


def jit_quickly(function: Callable[..., Any], **static: Any) -> Any:
    """Compile a program of mostly products and factorisations in half of `jax.jit`'s time.

    Those are library calls, so it runs no slower. A loop that draws random numbers would.
    """
    return _jit(function, _LIGHT, _LIGHT, static)


def jit_brief(function: Callable[..., Any], **static: Any) -> Any:
    """Compile a program that runs so briefly on small arguments that it is best unoptimised."""
    return _jit(function, _NONE, _LIGHT, static)


def jit_light_model(function: Callable[..., Any]) -> Any:
    """Compile a program around a cheap model. It may run for long, so it is fully optimised."""
    return _jit(function, _FULL, None, {})


def _jit(function: Callable[..., Any], if_small: int, if_large: int | None, static: Any) -> Any:
    usual = jax.jit(function, **static)

    @functools.cache
    def at(level: int) -> Callable[..., Any]:
        options: dict[str, Any] = {"xla_backend_optimization_level": level} if level < _FULL else {}
        # An unknown option is an error, so this one is kept to the jaxlib that it suits.
        if version("jaxlib").startswith("0.10.") and "emitters" not in os.getenv("XLA_FLAGS", ""):
            options["xla_cpu_use_fusion_emitters"] = False
        return jax.jit(function, compiler_options=options or None, **static)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        level = if_small if sum(map(np.size, leaves)) <= _SMALL else if_large
        # Only a whole program can have options of its own.
        is_nested = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if level is None or is_nested or hardware.is_accelerator():
            return usual(*arguments)
        return at(level)(*arguments)

    vars(call).update(trace=usual.trace, lower=usual.lower)
    return call

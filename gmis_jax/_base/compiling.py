"""Compile small programs with less care, where optimising would take longer than all their runs."""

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


def jit_quickly_if_small(function: Callable[..., Any], is_brief: bool = True, **static: Any) -> Any:
    """`jax.jit`, which on a CPU compiles several times sooner for small arguments.

    Only a program that `is_brief` goes without LLVM's optimisations, which cost it some speed.
    """
    usual = jax.jit(function, **static)

    @functools.cache
    def quick() -> Callable[..., Any]:
        options: dict[str, Any] = {"xla_backend_optimization_level": 0} if is_brief else {}
        # An unknown option is an error, so this one is kept to the jaxlib that it suits.
        if version("jaxlib").startswith("0.10.") and "emitters" not in os.getenv("XLA_FLAGS", ""):
            options["xla_cpu_use_fusion_emitters"] = False
        return jax.jit(function, compiler_options=options or None, **static)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        # Only a whole program can have options of its own.
        is_nested = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        is_small = sum(map(np.size, leaves)) <= _SMALL and not hardware.is_accelerator()
        return (quick() if is_small and not is_nested else usual)(*arguments)

    vars(call).update(trace=usual.trace, lower=usual.lower)
    return call

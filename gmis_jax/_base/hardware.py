"""What differs between a CPU and an accelerator.

A CPU is quickest with loops that skip what is unused. An accelerator waits for the host at each
turn of a loop whose length is traced, and has the width to do without one.
"""

from collections.abc import Callable
from typing import Any

import jax

from .memory import available_memory


def is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def by_platform(cpu: Callable[..., Any], accelerator: Callable[..., Any], *arguments: Any) -> Any:
    """Two ways to the same result. A program lowered for another platform takes that one's."""
    if is_accelerator():
        return accelerator(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


def device_memory() -> int:
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or available_memory()


def is_out_of_memory(error: BaseException) -> bool:
    text = str(error)
    return isinstance(error, jax.errors.JaxRuntimeError | ValueError) and (
        "RESOURCE_EXHAUSTED" in text or "Out of memory" in text
    )

"""The devices that a run uses, and what differs between a CPU and an accelerator.

A CPU is quickest with loops that skip what is unused. An accelerator waits for the host at each
turn of a loop whose length is traced, and has the width to do without one.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

from .memory import available_memory

# XLA, the CUDA driver, cuBLAS and cuSOLVER, and cuFFT each have words of their own for it.
_OUT_OF_MEMORY = re.compile(
    r"RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED|failed to allocate"
    r"|failed to create cuFFT batched plan with scratch allocator",
    re.IGNORECASE,
)


def default_device() -> Any:
    """Return the device on which JAX puts a new array.

    `jax.default_device` may name a device or a platform.
    """
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def sharing_devices() -> list[Any]:
    """Return the devices that split a batch.

    They are of one kind, since a program compiled for one kind of card runs on no other.
    """
    default, hosts = default_device(), jax.process_count()
    if hosts == 1 and isinstance(jax.default_device.value, jax.Device):
        return [default]
    every = jax.devices(default.platform)
    # Each host must come to the same list, so none of them may go by its own device.
    alike = [device for device in every if device.device_kind == every[0].device_kind]
    return alike if len({device.process_index for device in alike}) == hosts else [default]


def is_accelerator() -> bool:
    return default_device().platform != "cpu"


def usual_batch() -> int:
    """Return how many rows keep the device busy. Calls of this size share their programs."""
    return 2048 if is_accelerator() else 512


def by_platform(cpu: Callable[..., Any], accelerator: Callable[..., Any], *arguments: Any) -> Any:
    """Call whichever of two equivalent functions suits the platform.

    A program lowered for another platform takes that platform's function.
    """
    if is_accelerator():
        return accelerator(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


def device_memory() -> int:
    stats = default_device().memory_stats() or {}
    return stats.get("bytes_limit") or available_memory()


def is_out_of_memory(error: BaseException) -> bool:
    is_from_jax = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return is_from_jax and bool(_OUT_OF_MEMORY.search(str(error)))


def on_the_default_device(array: Any) -> jax.Array:
    """Return a copy that is tied to no device, so that it can join arrays on any of them."""
    if not isinstance(array, jax.Array):
        return jax.device_put(array)
    if not array.committed and array.devices() == {default_device()}:
        return array
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        words = on_the_default_device(jax.random.key_data(array))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array))
    return jax.device_put(jax.device_get(array))


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep a GPU from rounding a user's float32 products to TF32, while they are traced.

    A precision that the user has set, for the process or within the function, stays in force.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield

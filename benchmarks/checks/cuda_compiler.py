"""Compile a run's programs for a T4 with the real CUDA compiler, on a machine with no GPU."""

import contextlib
import functools
import importlib.util
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax._src.interpreters import pxla
from jax.experimental import topologies
from jax.extend import core

from gmis_jax._solves.derivatives import first_line

T4_BYTES = 15_835_660_288
# JAX takes three quarters of a card by default.
USABLE_BYTES = 3 * T4_BYTES // 4
_T4 = {
    "name": '"Tesla T4"',
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "device_memory_size": T4_BYTES,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 4 * 2**20,
    "threads_per_warp": 32,
    **{f"threads_per_{unit}_limit": 1024 for unit in ("block", "core")},
    **{f"registers_per_{unit}_limit": 2**16 for unit in ("block", "core")},
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 64 * 2**10,
    "shared_memory_per_core": 65 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    **{f"block_dim_limit_{axis}": 2**16 - 1 for axis in "yz"},
    **{f"thread_dim_limit_{axis}": 1024 for axis in "xy"},
    "thread_dim_limit_z": 64,
    **{f"{part}_version": '"13.0.0"' for part in ("driver", "runtime", "compile_time_toolkit")},
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
# These instructions only name or arrange buffers, so they launch nothing.
_BOOKKEEPING = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("after-all", "add-dependency", "async-update", "async-done", "copy-done"),
}
_CONTROL = ("while", "conditional", "call", "async-start")
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_CALLED = re.compile(r"(?:body|condition|calls|to_apply|_computations?)=(\{[^}]*\}|%[\w.-]+)")


class Recorded(NamedTuple):
    name: str
    jaxpr: core.ClosedJaxpr


class Compiled(NamedTuple):
    """`kernels` count library calls and copies too, and a loop's body once. `waits` are branches
    and loops of unknown length. `memory` is the bytes of its code, arguments, results and
    temporaries. `error` is the compiler's, if there is no program."""

    name: str
    kernels: int = 0
    waits: int = 0
    memory: int = 0
    error: str | None = None
    text: str = ""


def is_installed() -> bool:
    return importlib.util.find_spec("jax_cuda13_plugin") is not None


@contextlib.contextmanager
def recording() -> Iterator[list[Recorded]]:
    """Every program that JAX compiles meanwhile, down to a single operation outside `jit`."""
    programs, compilations, lower = [], [], pxla.lower_sharding_computation

    def record(jaxpr: core.ClosedJaxpr, api: str, name: str, *rest: Any, **options: Any) -> Any:
        if options["lowering_platforms"] is None:
            programs.append(Recorded(name, jaxpr))
        return lower(jaxpr, api, name, *rest, **options)

    def count(event: str, *_: Any, **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        with mock.patch.object(pxla, "lower_sharding_computation", record):
            yield programs
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    # The patched function is private to JAX, so a release may stop calling it.
    if len(programs) < len(compilations):
        raise RuntimeError(f"Only {len(programs)} of {len(compilations)} programs were recorded.")


def compiled_for_t4(program: Recorded) -> Compiled:
    on_card = jax.sharding.SingleDeviceSharding(_t4())
    arguments = [
        jax.ShapeDtypeStruct(own.shape, own.dtype, weak_type=own.weak_type, sharding=on_card)
        for own in program.jaxpr.in_avals
    ]
    # Placing the results too sends a program with no arguments to the card.
    function = jax.jit(core.jaxpr_as_fun(program.jaxpr), out_shardings=on_card)
    try:
        executable = function.lower(*arguments).compile()
    except Exception as error:
        return Compiled(program.name, error=first_line(error))
    sizes = executable.memory_analysis()
    parts = ("argument", "output", "temp", "generated_code")
    memory = sum(getattr(sizes, f"{part}_size_in_bytes") for part in parts)
    text = executable.as_text()
    return Compiled(program.name, *kernels_and_waits(text), memory, text=text)


def kernels_and_waits(hlo: str) -> tuple[int, int]:
    """Counted in the text of a compiled program."""
    return _counted(hlo, lambda line, is_innermost: 1)


def launches(hlo: str, solver_steps: int) -> int:
    """The kernels of one call, with each loop's body counted for every turn.

    The innermost loop of a diffrax solve takes so many `solver_steps`. Any other loop of unknown
    length counts once, and a branch counts both ways.
    """

    def turns(line: str, is_innermost: bool) -> int:
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            return int(known[1])
        return solver_steps if is_innermost and "diffeqsolve" in line else 1

    return _counted(hlo, turns)[0]


def _counted(hlo: str, turns: Callable[[str, bool], int]) -> tuple[int, int]:
    """Kernels and waits. `turns` gets a loop's line, and whether its body is free of waits."""
    computations = _COMPUTATION.findall(hlo)
    bodies = {name: body for _, name, body in computations}

    def within(names: list[str]) -> tuple[int, int]:
        kernels = waits = 0
        for line in (line for name in names for line in bodies[name].splitlines()):
            operation = re.search(r" ([a-z][\w-]*)\(", line)[1]
            if operation not in _CONTROL:
                kernels += operation not in _BOOKKEEPING
                continue
            inner, inner_waits = within(re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(line))))
            is_open_loop = operation == "while" and "known_trip_count" not in line
            kernels += inner * (turns(line, not inner_waits) if operation == "while" else 1)
            waits += inner_waits + (is_open_loop or operation == "conditional")
        return kernels, waits

    if not (entries := [name for is_entry, name, _ in computations if is_entry]):
        raise ValueError("The compiled program's text has no entry computation.")
    return within(entries)


@functools.cache
def _t4() -> Any:
    # Listing the devices loads the CUDA plugin.
    jax.devices()
    fields = " ".join(f"{name}: {value}" for name, value in _T4.items())
    target = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
        f"dnn_version_info {{ major: 9 minor: 10 }} device_description_str: {_T4['name']}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]

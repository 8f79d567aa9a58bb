"""What an accelerator would wait for, and what it would hold, counted in real runs.

The runs take a T4's sizes and programs, but execute on whatever device there is. Where the CUDA
compiler is installed, as by `make check-gpu`, their programs are then compiled for that card.
"""

import argparse
import contextlib
import dataclasses
import functools
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.extend import core

from benchmarks import harness
from benchmarks.checks import cuda_compiler
from benchmarks.problems import cases, large_cases
from benchmarks.problems.fields import observed_field
from gmis_jax._base import hardware
from gmis_jax._geometry import training  # noqa: F401
from gmis_jax._run import driver
from gmis_jax._tracing.tracing import Program
from gmis_jax._warmup.plan import DEFAULT_DRAWS
from gmis_jax.problems import _heat

PROBLEMS: dict[str, Callable[[], cases.Case]] = {
    **{name: cases.CASES[name] for name in ("bimodal", "heat")},
    "counts": large_cases.counts,
    "256² field": lambda: observed_field(256)[0],
}
# The ESS and the errors of a larger field are taken at evenly spaced points.
_MOST_POINTS = 1024
# diffrax takes them in a loop of traced length.
_HEAT_STEPS = 200


class Lowered(NamedTuple):
    """`steps` are the turns of its loops of static length, and `waits` its other loops and its
    branches, whose conditions the host must read. `coarse` products may use TF32."""

    steps: int
    waits: int
    callbacks: int
    coarse: int


def lowered(function: Any, *arguments: Any, turns: int = 0, **options: Any) -> Lowered:
    """A loop of traced length is taken to make so many `turns`."""
    traced = function.trace(*arguments, **options)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    coarse = sum("precision = [HIGHEST, HIGHEST]" not in line for line in products)
    return Lowered(*_loops(traced.jaxpr.jaxpr, turns), text.count("xla_ffi_python"), coarse)


def _loops(jaxpr: core.Jaxpr, turns: int) -> tuple[int, int]:
    steps = waits = 0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            # Lowering keeps only the branch for CUDA, or else the default one.
            is_kept = [own is None or "cuda" in own for own in platforms]
            name, inner = "call", [inner[is_kept.index(True)]]
        within = np.reshape([_loops(own, turns) for own in inner], (-1, 2)).sum(axis=0)
        length = {"scan": equation.params.get("length"), "while": turns}.get(name)
        steps += within[0] if length is None else length * max(within[0], 1)
        waits += within[1] + (name in ("while", "cond"))
    return int(steps), int(waits)


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    patch = mock.patch.object(hardware, "is_accelerator", functools.partial(bool, True))
    with harness.compiled_apart("accelerator"), patch:
        yield


class Watch:
    """Tallies, for each phase, the blocks, the compiled calls, the copies to the host, and the
    round trips: copies that follow a call. It also lowers each program that is called, and notes
    the most bytes that arrays hold on the device at any call."""

    def __init__(self) -> None:
        self.tallies: dict[str, Counter[str]] = {}
        self.programs: dict[tuple[str, str], Lowered] = {}
        self.calls = Counter[tuple[str, str]]()
        self.jaxprs: dict[tuple[str, str], core.ClosedJaxpr] = {}
        self.most_held = 0
        self._now, self._is_busy, self._is_copying = Counter[str](), False, False

    @contextlib.contextmanager
    def watching(self) -> Iterator["Watch"]:
        compiled, modules = Program.compiled, list(sys.modules.items())
        patches = [
            (driver.Driver, "advance", self._by_block(driver.Driver.advance)),
            (Program, "compiled", lambda *given: self._calling(compiled(*given))),
            (jax, "device_get", self._copying(jax.device_get)),
            *((np, name, self._copying(getattr(np, name))) for name in ("asarray", "array")),
        ]
        array = type(jax.numpy.zeros(1))
        for name in ("__bool__", "__float__", "__int__"):
            patches.append((array, name, self._copying(getattr(array, name))))
        for module in (module for name, module in modules if name.startswith("gmis_jax._")):
            for name, value in vars(module).items():
                if isinstance(value, jax.stages.Wrapped):
                    patches.append((module, name, self._calling(value)))
        with contextlib.ExitStack() as stack:
            for patch in patches:
                stack.enter_context(mock.patch.object(*patch))
            yield self

    def _by_block(self, advance: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*arguments: Any) -> Any:
            if not self.tallies:
                # What came before the first block only set the run up.
                self._now = Counter()
            if block := advance(*arguments):
                self._now["blocks"] += 1
                self.tallies.setdefault(block.report.phase, Counter()).update(self._now)
            self._now = Counter()
            return block

        return watched

    def _calling(self, function: Any) -> Callable[..., Any]:
        def watched(*arguments: Any, **options: Any) -> Any:
            if not any(isinstance(own, jax.core.Tracer) for own in jax.tree.leaves(arguments)):
                shapes = jax.tree.map(
                    lambda own: own if isinstance(own, str) else np.shape(own), arguments
                )
                if (key := (function.__name__, str(shapes))) not in self.programs:
                    with self._uncounted():
                        self.programs[key] = lowered(function, *arguments, **options)
                        self.jaxprs[key] = function.trace(*arguments, **options).jaxpr
                self.calls[key] += 1
                self.most_held = max(self.most_held, sum(own.nbytes for own in jax.live_arrays()))
                self._now["calls"] += 1
                self._now["frozen_calls"] += function.__name__ == "draw"
                self._is_busy = True
            with self._uncounted():
                return function(*arguments, **options)

        return watched

    def _copying(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def watched(value: Any, *rest: Any, **options: Any) -> Any:
            leaves = jax.tree.leaves(value) if function.__name__ == "device_get" else [value]
            copies = sum(isinstance(leaf, jax.Array) for leaf in leaves)
            if copies and not self._is_copying:
                self._now["copies"] += copies
                self._now["round_trips"] += self._is_busy
                self._is_busy = False
            with self._uncounted():
                return function(value, *rest, **options)

        return watched

    @contextlib.contextmanager
    def _uncounted(self) -> Iterator[None]:
        """JAX's own conversions, while it traces or copies."""
        before, self._is_copying = self._is_copying, True
        try:
            yield
        finally:
            self._is_copying = before

    def frozen(self) -> list[Lowered]:
        return [own for (name, _), own in self.programs.items() if name == "draw"]


def heat_solver() -> Lowered:
    """Of one branch."""
    solve = jax.jit(jax.vmap(lambda flux: _heat.sensor_history(flux, 1.0)))
    return lowered(solve, np.zeros((8, 100), np.float32), turns=_HEAT_STEPS)


def measure(name: str, draws: int) -> dict[str, Any]:
    memory = functools.partial(int, cuda_compiler.USABLE_BYTES)
    with (
        as_on_an_accelerator(),
        mock.patch.object(hardware, "device_memory", memory),
        cuda_compiler.recording() as programs,
    ):
        case = PROBLEMS[name]()
        with Watch().watching() as watch:
            result, _ = harness.timed_sample(case.prior, case.likelihood, draws=draws)
    points = slice(None, None, 1 + case.answer.mean.size // _MOST_POINTS)
    fields = result.draws.reshape(*result.draws.shape[:2], -1)[..., points]
    mean, std = case.answer.mean[points], case.answer.std[points]
    ess = dataclasses.replace(result, draws=fields).ess()
    t4 = None
    if cuda_compiler.is_installed():
        t4 = on_a_t4(programs, watch.most_held) | {"launches": launches(watch)}
        t4["launches_per_draw"] = sum(t4["launches"].values()) / ess.min()
    return {
        "problem": name,
        "chains": len(fields),
        "efficiency": 1000 * ess.min() / result.num_evaluations,
        "warned": bool(result.warnings),
        "phases": watch.tallies,
        **cases.errors(case.answer._replace(mean=mean, std=std), np.concatenate(fields)),
        "t4": t4,
    }


def launches(watch: Watch) -> dict[str, int]:
    """The kernels that each program would launch on a T4, over all its calls."""
    totals = Counter[str]()
    for (name, shapes), jaxpr in watch.jaxprs.items():
        compiled = cuda_compiler.compiled_for_t4(cuda_compiler.Recorded(name, jaxpr))
        each = cuda_compiler.launches(compiled.text, _HEAT_STEPS) if compiled.text else 0
        totals[name] += each * watch.calls[name, shapes]
    return dict(totals.most_common())


def on_a_t4(programs: list[cuda_compiler.Recorded], held: int) -> dict[str, Any]:
    """Each program must find room beside the bytes that are `held`, though they may be its own
    arguments. `faults` names those that do not, and those that do not compile."""
    compiled = list(map(cuda_compiler.compiled_for_t4, programs))
    frozen = [own for own in compiled if own.name == "draw"]
    faults = [f"`{own.name}` does not compile: {own.error}" for own in compiled if own.error]
    faults += [
        f"`{own.name}` needs {own.memory / 2**30:,.1f} GiB beside the {held / 2**30:,.1f} in use, "
        f"but a T4 gives JAX {cuda_compiler.USABLE_BYTES / 2**30:.1f}."
        for own in compiled
        if own.memory + held > cuda_compiler.USABLE_BYTES
    ]
    return {
        "programs": len(compiled),
        "kernels": sum(own.kernels for own in compiled),
        "most_kernels": max(own.kernels for own in compiled),
        "frozen_kernels": max((own.kernels for own in frozen), default=None),
        "frozen_waits": max((own.waits for own in frozen), default=None),
        "program_mib": max(own.memory for own in compiled) / 2**20,
        "held_mib": held / 2**20,
        "faults": faults,
    }


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    names = harness.by_size(arguments, ["bimodal"], ["bimodal"], PROBLEMS)
    draws = harness.by_size(arguments, 400, DEFAULT_DRAWS, DEFAULT_DRAWS)
    runs = [harness.log(harness.in_new_process(measure, n, draws)) for n in names]
    return {"runs": runs}


if __name__ == "__main__":
    harness.main(run)

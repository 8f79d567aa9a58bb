"""What an accelerator would wait for, counted in the programs of real runs, lowered for CUDA.

The runs take an accelerator's sizes and programs, but execute on whatever device there is.
"""

import argparse
import contextlib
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

import gmis_jax as gm
from gmis_jax._base import hardware
from gmis_jax._evaluation.tracing import Program
from gmis_jax._geometry import training  # noqa: F401
from gmis_jax._run import driver
from gmis_jax.problems import _heat

from . import cases, harness, large_cases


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
    jax.clear_caches()
    try:
        with mock.patch.object(hardware, "is_accelerator", functools.partial(bool, True)):
            yield
    finally:
        jax.clear_caches()


class Watch:
    """Tallies, for each phase, the blocks, the compiled calls, the copies to the host, and the
    round trips: copies that follow a call. It also lowers each program that is called."""

    def __init__(self) -> None:
        self.tallies: dict[str, Counter[str]] = {}
        self.programs: dict[tuple[str, str], Lowered] = {}
        self._now, self._is_busy, self._is_copying = Counter[str](), False, False

    @contextlib.contextmanager
    def watching(self) -> Iterator["Watch"]:
        compiled, modules = Program.compiled, list(sys.modules.items())
        patches = [
            (driver, "_blocks", self._by_block(driver._blocks)),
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

    def _by_block(self, blocks: Callable[..., Iterator[Any]]) -> Callable[..., Iterator[Any]]:
        def watched(*arguments: Any) -> Iterator[Any]:
            self._now = Counter()
            for block in blocks(*arguments):
                self._now["blocks"] += 1
                self.tallies.setdefault(block[1].phase, Counter()).update(self._now)
                self._now = Counter()
                yield block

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
    """Of one branch. diffrax takes its 200 steps in a loop of traced length."""
    solve = jax.jit(jax.vmap(lambda flux: _heat.sensor_history(flux, 1.0)))
    return lowered(solve, np.zeros((8, 100), np.float32), turns=200)


def measure(name: str, draws: int) -> dict[str, Any]:
    case = (cases.CASES | large_cases.LARGE)[name]()
    with as_on_an_accelerator(), Watch().watching() as watch:
        result, _ = harness.timed_sample(case.prior, case.likelihood, draws=draws)
    fields = cases.flat(result.draws, 2)
    return {
        "problem": name,
        "chains": len(fields),
        "efficiency": 1000 * cases.flat(result.ess()).min() / result.num_evaluations,
        "warned": bool(result.warnings),
        "phases": watch.tallies,
        "frozen_waits": max(own.waits for own in watch.frozen()),
        "programs": len(watch.programs),
        "callbacks": sum(own.callbacks for own in watch.programs.values()),
        **cases.errors(case.answer, fields.reshape(-1, fields.shape[-1])),
    }


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    names = harness.by_size(arguments, ["bimodal"], ["bimodal"], ["bimodal", "heat", "counts"])
    draws = harness.by_size(arguments, 400, 20_000, 20_000)
    runs = [harness.log(harness.in_new_process("device", "measure", n, draws)) for n in names]
    return {
        "runs": runs,
        "heat_steps": len(gm.problems.heat().likelihood.weights) * heat_solver().steps,
    }


if __name__ == "__main__":
    harness.main("device", run)

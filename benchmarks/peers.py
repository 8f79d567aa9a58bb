"""Auto against other samplers. Each run has a process to itself, and compiles what it needs."""

import argparse
import importlib.util
import itertools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

import gmis_jax as gm
from gmis_jax._diagnostics.convergence import bulk_ess
from gmis_jax._methods.map_estimate import zero_where_failed

from . import cases, harness, rivals

# A run is wrong if a mode's weight is off by this much, which a missed mode always is.
_MISSED = 0.08
# In seconds: how far a warm-up may overrun the limit, and when a sampler gets no further seed.
_GRACE, _ENOUGH = 150, 60
_COMPILING = ("jaxpr_trace_duration", "jaxpr_to_mlir_module_duration", "backend_compile_duration")


def _mixed(mixture: gm.MixtureLikelihood, field: jax.Array) -> jax.Array:
    values = [zero_where_failed(branch)(field) for branch in mixture.likelihoods]
    return jax.nn.logsumexp(jnp.stack(values), b=jnp.asarray(mixture.weights))


def ode_like() -> cases.Case:
    """`ode` by its closed form, which spares NUTS the cost of differentiating through diffrax."""
    from gmis_jax.problems._ode import _integration_weights

    case, matrix = cases.stored("ode"), np.cumsum(_integration_weights(100), axis=0)
    return case._replace(
        likelihood=gm.GaussianLikelihood(
            lambda u: jnp.exp(-(matrix @ u)), case.likelihood.data, 0.05
        )
    )


class CompileClock:
    """The seconds that JAX spends tracing, lowering and compiling, nested spans counted once."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._listen)

    def _listen(self, event: str, start: float, end: float, **_: Any) -> None:
        if event.endswith(_COMPILING):
            self._spans.append((start, end))

    @property
    def seconds(self) -> float:
        total = reached = 0.0
        for start, end in sorted(self._spans):
            total += max(end - max(start, reached), 0)
            reached = max(reached, end)
        return total


def is_installed(sampler: str) -> bool:
    return sampler == "Auto" or bool(importlib.util.find_spec(rivals.PACKAGES[sampler.split()[0]]))


def measure(
    problem: str, sampler: str, draws: int, limit: float, seed: int
) -> dict[str, Any] | None:
    case = ode_like() if problem == "ode_like" else cases.CASES[problem]()
    if sampler != "Auto":
        importlib.import_module(rivals.PACKAGES[sampler.split()[0]])
    jax.block_until_ready(jnp.zeros(1))
    clock, started = CompileClock(), time.perf_counter()
    if sampler == "Auto":
        result, seconds = harness.timed_sample(case.prior, case.likelihood, draws=draws, seed=seed)
        outcome, fields = rivals.Outcome(result.draws, result.num_evaluations), result.draws
    else:
        branches = getattr(case.likelihood, "likelihoods", ())

        def log_likelihood(x: jax.Array) -> jax.Array:
            field = case.prior.field(x)
            # Only a mixture needs its failed branches kept out of the gradient.
            value = _mixed(case.likelihood, field) if branches else case.likelihood(field)
            return jnp.where(value > rivals.VERY_LOW, value, rivals.VERY_LOW)

        outcome = rivals.RIVALS[sampler](
            log_likelihood, len(case.prior.eigenvalues), draws, started + limit, seed
        )
        seconds = time.perf_counter() - started
        if outcome is None:
            return None
        fields = outcome.coefficients @ case.prior._map.modes
    weights = None if outcome.weights is None else outcome.weights.ravel()
    errors = cases.errors(case.answer, fields.reshape(-1, fields.shape[-1]), weights)
    if problem == "heat":
        # Its modes overlap at every point, so the nearest mean is a poor label.
        errors["weight_error"] = _branch_error(case, fields.reshape(-1, fields.shape[-1]), weights)
    return errors | {
        "ess": _ess(fields, outcome, case.answer),
        "evaluations": outcome.evaluations,
        "seconds": seconds,
        "compile_seconds": clock.seconds,
        "wrong": errors.get("weight_error", 0) > _MISSED,
    }


def _branch_error(case: cases.Case, fields: np.ndarray, weights: np.ndarray | None) -> float:
    odds = None if weights is None else weights.astype(float) / weights.astype(float).sum()
    some = fields[np.random.default_rng(0).choice(len(fields), 4000, p=odds)]
    values = np.array([jax.jit(jax.vmap(part))(some) for part in case.likelihood.likelihoods])
    shares = softmax(
        np.nan_to_num(values.T, nan=rivals.VERY_LOW) + np.log(case.likelihood.weights), axis=1
    )
    return np.abs(shares.mean(axis=0) - case.answer.mode_weights).max()


def _ess(fields: np.ndarray, outcome: rivals.Outcome, answer: cases.Answer) -> float:
    if outcome.weights is None:
        return bulk_ess(fields).min()
    if not outcome.is_population:
        return outcome.weights.sum() ** 2 / np.sum(outcome.weights**2)
    means = np.einsum("pn,pnx->px", outcome.weights, fields)
    return len(means) / np.mean(means.var(axis=0, ddof=1) / answer.std**2)


def time_limit(problem: str, sampler: str, usual: float) -> float:
    """`heat` is slow to compile. nautilus is slow by design, and is the one to beat on `heat`."""
    if sampler == "nautilus":
        return usual * (60 if problem == "heat" else 4)
    return usual * (4 if problem == "heat" else 1)


def run(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    draws, usual = harness.by_size(arguments, (400, 5), (10_000, 10), (40_000, arguments.limit))
    problems = harness.by_size(
        arguments, ["bimodal"], ["ode_like"], ["ode_like", "three_modes", "heat"]
    )
    # nautilus needs minutes to give anything.
    samplers = [
        name for name in ("Auto", *rivals.RIVALS) if name != "nautilus" or arguments.size == "full"
    ]
    rows = []
    for problem, sampler in itertools.product(problems, filter(is_installed, samplers)):
        limit, started = time_limit(problem, sampler, usual), time.perf_counter()
        for seed in range(harness.by_size(arguments, 1, 1, 3)):
            job = (problem, sampler, draws, limit, seed)
            found = harness.in_new_process("peers", "measure", *job, limit=limit + _GRACE)
            row = {"problem": problem, "sampler": sampler, "seed": seed, "limit": limit}
            rows.append(harness.log(row | {"finished": bool(found)} | (found or {})))
            if not found or time.perf_counter() - started > _ENOUGH:
                break
    return rows


def options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--limit", type=float, default=15, help="seconds after which a peer stops drawing"
    )


if __name__ == "__main__":
    harness.main("peers", run, options)

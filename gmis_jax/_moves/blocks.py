"""Blocks of moves: the pure maths of this folder, joined to the evaluator."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.batching import in_batches
from .._geometry.gradients import Adjoint, Exact, Gradient
from .._geometry.surrogate import Surrogate
from .._mixture.components import Components
from .._mixture.density import Capacity, Mixture, log_terms
from .._priors.unknowns import Unknowns
from .._solves import inline
from .._solves.evaluator import Evaluator
from .._solves.states import States
from .cycle import Solved, hamiltonian_turns, local_steps
from .independence import accept_batch, propose_batch
from .particles import Particles, Record
from .transition import Kernel, Steps, build_kernel


def kernel_for(
    evaluator: Evaluator,
    components: Components,
    capacity: Capacity,
    *,
    steps: Steps | None,
    branch: int | None = None,
    **target: Any,
) -> Kernel:
    """Build the kernel for the whole likelihood, or for one `branch` of it."""
    weights = evaluator.branch_log_weights if branch is None else evaluator.only(branch)
    gradient: Surrogate | Exact | Adjoint | None = None
    if steps and steps.uses_gradient:
        if isinstance(derivatives := evaluator.derivatives, str):
            raise ValueError(
                f"This run's moves use the model's gradient, but {derivatives}. Resume it with the "
                "model as it was, or give another `checkpoint` path."
            )
        log_weights = weights.astype(evaluator.unknowns.dtype)
        gradient = Adjoint() if evaluator.is_external else Exact(derivatives, log_weights)
    elif steps and steps.surrogate:
        learned = steps.branch if branch is None else branch
        gradient = steps.surrogate.linked(evaluator.links[learned] if learned >= 0 else None)
    return build_kernel(components, capacity, weights, steps=steps, gradient=gradient, **target)


def gradient_on_host(evaluator: Evaluator, kernel: Kernel) -> Gradient | None:
    if not isinstance(kernel.gradient, Adjoint):
        return None
    return functools.partial(evaluator.uncounted_gradient, log_weights=kernel.branch_log_weights)


def particles_at(states: States, mixture: Mixture, unknowns: Unknowns, batch: int) -> Particles:
    """Chains at `states`. Their likelihoods are known, so no model is solved."""
    leading = states.coefficients[:, : mixture.means.shape[1]]
    fields = unknowns.latents_at(states.coefficients, batch)
    terms = in_batches(functools.partial(log_terms, mixture), leading, batch)
    return jax.device_put(Particles(states.coefficients, fields, *states[1:], terms))


def states_of(chains: Particles) -> States:
    return States(*jax.device_get((chains.coefficients, chains.branches, chains.outputs)))


def take_independence_steps(
    evaluator: Evaluator,
    kernel: Kernel,
    chains: Particles,
    key: np.ndarray,
    batch: int,
    steps: range,
) -> tuple[Particles, Record, jax.Array]:
    """Take these `steps` of one batch. Also returns the proposals' leading coefficients."""
    (count, dimension), leading = chains.coefficients.shape, kernel.mixture.means.shape[1]
    coefficients, uniform = propose_batch(kernel.mixture, key, batch, dimension)
    leading = coefficients[:, :leading] if leading < dimension else coefficients
    terms = log_terms(kernel.mixture, leading)
    solved = evaluator(coefficients, range(steps.start * count, steps.stop * count))
    active = np.zeros(batch // count, bool)
    active[steps.start : steps.stop] = True
    proposals = Particles(coefficients, *solved[:3], terms)
    chains, record = accept_batch(kernel, chains, proposals, uniform, active)
    return chains, record, leading


def take_local_steps(
    evaluator: Evaluator, kernel: Kernel, chains: Particles, key: np.ndarray, steps: range
) -> tuple[Particles, Record, np.ndarray]:
    """Take these local steps. Also returns the last state, and each move's [tried, accepted]."""
    count, edges = len(chains.fields), (np.int32(steps.start), np.int32(steps.stop))
    count_gradients(evaluator, kernel, count * hamiltonian_turns(steps.start, steps.stop))
    if evaluator.runs_inside_jit(count):
        compiled = evaluator.program.compiled(_compiled_steps)
        chains, *rest = compiled(inline.constants_of(evaluator), kernel, chains, key, edges)
        failures, record, moves = jax.device_get(rest)
        failures.report(evaluator, count * len(steps))
        return chains, record, moves

    def evaluate(coefficients: jax.Array, _: None) -> tuple[Solved, None]:
        return evaluator(coefficients)[:3], None

    gradient = gradient_on_host(evaluator, kernel)
    chains, _, *rest = local_steps(
        _python_loop, evaluate, kernel, chains, None, key, edges, gradient
    )
    record, moves = jax.device_get(rest)
    return chains, record, moves


def count_gradients(evaluator: Evaluator, kernel: Kernel, trajectories: int) -> None:
    if isinstance(kernel.gradient, Exact | Adjoint):
        evaluator.add_gradients(trajectories * int(kernel.leaps))


def _compiled_steps(on_rows: Callable[..., Any]) -> Callable[..., Any]:
    def take(constants: Any, kernel: Kernel, chains: Particles, key: jax.Array, edges: Any) -> Any:
        evaluate = functools.partial(inline.solve, on_rows, constants)
        failures = inline.Failures.none(chains.coefficients, chains.branches)
        return local_steps(jax.lax.fori_loop, evaluate, kernel, chains, failures, key, edges)

    return take


def _python_loop(start: int, stop: int, body: Callable[[Any, Any], Any], carried: Any) -> Any:
    for number in range(start, stop):
        carried = body(np.int32(number), carried)
    return carried

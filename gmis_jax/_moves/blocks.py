"""Blocks of moves: the pure maths of this folder, joined to the evaluator."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.batching import in_batches
from .._evaluation.counts import count_failures
from .._evaluation.evaluator import Evaluator
from .._evaluation.states import States
from .._geometry.force import Adjoint, Exact, Force
from .._geometry.surrogate import Surrogate
from .._likelihoods.values import has_failed
from .._mixture.components import Components
from .._mixture.density import Capacity, Mixture, log_terms
from .._priors.unknowns import Unknowns
from .cycle import Solved, hamiltonian_turns, local_steps
from .jump import accept_batch, propose_batch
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
    """For the whole likelihood, or for one `branch` of it."""
    weights = evaluator.branch_log_weights if branch is None else evaluator.only(branch)
    force: Surrogate | Exact | Adjoint | None = None
    if steps and steps.uses_gradient:
        if isinstance(derivatives := evaluator.derivatives, str):
            raise ValueError(
                f"This run's moves use the model's gradient, but {derivatives}. Resume it with the "
                "model as it was, or give another `checkpoint` path."
            )
        own = weights.astype(evaluator.unknowns.dtype)
        force = Adjoint() if evaluator.is_external else Exact(derivatives, own)
    elif steps and steps.surrogate:
        learned = steps.branch if branch is None else branch
        force = steps.surrogate.linked(evaluator.links[learned] if learned >= 0 else None)
    return build_kernel(components, capacity, weights, steps=steps, force=force, **target)


def force_on_host(evaluator: Evaluator, kernel: Kernel) -> Force | None:
    if not isinstance(kernel.force, Adjoint):
        return None
    return functools.partial(evaluator.uncounted_gradient, log_weights=kernel.branch_log_weights)


def particles_at(states: States, mixture: Mixture, unknowns: Unknowns, batch: int) -> Particles:
    """Chains at `states`. Their likelihoods are known, so no model is solved."""
    heads = states.coefficients[:, : mixture.means.shape[1]]
    fields = unknowns.latents_at(states.coefficients, batch)
    terms = in_batches(functools.partial(log_terms, mixture), heads, batch)
    return jax.device_put(Particles(states.coefficients, fields, *states[1:], terms))


def states_of(chains: Particles) -> States:
    return States(*jax.device_get((chains.coefficients, chains.branches, chains.outputs)))


def jump(
    evaluator: Evaluator,
    kernel: Kernel,
    chains: Particles,
    key: np.ndarray,
    batch: int,
    steps: range,
) -> tuple[Particles, Record, jax.Array]:
    """Take these `steps` of one batch of independence moves. Also returns the proposals' heads."""
    (count, dimension), head = chains.coefficients.shape, kernel.mixture.means.shape[1]
    coefficients, uniform = propose_batch(kernel.mixture, key, batch, dimension)
    heads = coefficients[:, :head] if head < dimension else coefficients
    terms = log_terms(kernel.mixture, heads)
    solved = evaluator(coefficients, range(steps.start * count, steps.stop * count))
    active = np.zeros(batch // count, bool)
    active[steps.start : steps.stop] = True
    proposals = Particles(coefficients, *solved[:3], terms)
    chains, record = accept_batch(kernel, chains, proposals, uniform, active)
    return chains, record, heads


def walk(
    evaluator: Evaluator,
    kernel: Kernel,
    chains: Particles,
    key: np.ndarray,
    edges: np.ndarray,
) -> tuple[Particles, list[Record], np.ndarray]:
    """Take local steps from number edges[0] to edges[-1], recording the state at each edge.

    Also returns each kind of move's [tried, accepted].
    """
    count = len(chains.fields)
    ranges = np.stack([edges[:-1], edges[1:]], axis=1).astype(np.int32)
    count_gradients(evaluator, kernel, count * hamiltonian_turns(int(edges[0]), int(edges[-1])))
    if evaluator.runs_inside_jit(count):
        constants = (evaluator.unknowns.field_map, evaluator.constants)
        compiled = evaluator.program.compiled(compiled_walk)
        chains, record, *counts = compiled(constants, kernel, chains, key, ranges)
        failures, tried = jax.device_get(counts)
        evaluator.add_counts(count * int(edges[-1] - edges[0]), failures)
        return chains, [record], tried

    def evaluate(coefficients: jax.Array, _: None) -> tuple[Solved, None]:
        return evaluator(coefficients)[:3], None

    records, tallies = [], []
    for steps in ranges[ranges[:, 1] > ranges[:, 0]]:
        chains, _, record, tried = local_steps(
            _python_loop,
            evaluate,
            kernel,
            chains,
            None,
            key,
            steps,
            force_on_host(evaluator, kernel),
        )
        records.append(record)
        tallies.append(tried)
    return chains, records, np.sum(jax.device_get(tallies), axis=0)


def count_gradients(evaluator: Evaluator, kernel: Kernel, paths: int) -> None:
    if isinstance(kernel.force, Exact | Adjoint):
        evaluator.add_gradients(paths * int(kernel.leaps))


def compiled_walk(log_likelihoods: Callable[..., Any]) -> Callable[..., Any]:
    """`walk` as one program, for a model that JAX can trace."""

    def walk(
        constants: Any, kernel: Kernel, chains: Particles, key: jax.Array, ranges: jax.Array
    ) -> Any:
        field_map, model_constants = constants

        def evaluate(coefficients: jax.Array, failures: jax.Array) -> tuple[Solved, jax.Array]:
            fields = field_map(coefficients)
            branches, outputs, *_ = log_likelihoods(model_constants, fields)
            return (fields, branches, outputs), failures + count_failures(has_failed(branches))

        def to_next_edge(carried: Any, steps: jax.Array) -> tuple[Any, Any]:
            chains, failures = carried
            results = local_steps(
                jax.lax.fori_loop, evaluate, kernel, chains, failures, key, (steps[0], steps[1])
            )
            return results[:2], results[2:]

        no_failures = jnp.zeros(2 + chains.branches.shape[1], jnp.int32)
        (chains, failures), (records, tried) = jax.lax.scan(
            to_next_edge, (chains, no_failures), ranges
        )
        return chains, jax.tree.map(lambda part: part[:, 0], records), failures, tried.sum(axis=0)

    return walk


def _python_loop(start: int, stop: int, body: Callable[[Any, Any], Any], carried: Any) -> Any:
    for number in range(start, stop):
        carried = body(np.int32(number), carried)
    return carried

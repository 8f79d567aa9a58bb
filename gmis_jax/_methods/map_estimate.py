"""Minimisers of the Onsager–Machlup functional I = −log L + ½|ξ|²."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base import hardware
from .._base.batching import in_batches
from .._base.checks import whole_number
from .._base.memory import require_room
from .._base.random import as_key
from .._evaluation import factorisations
from .._evaluation.assessment import Assessment
from .._evaluation.tracing import trace
from .._likelihoods.branches import structure_of
from .._likelihoods.values import LogLikelihood, has_failed
from .._models.external_model import ModelError
from .._priors.hyperparameter import values_of_scores
from .._priors.unknowns import Prior, Unknowns

# Each start is the best of this many prior draws, which avoids the fields that cannot be solved.
_TRIES = 8
# Minimisers closer than this, in whitened coefficients, are the same one.
_SAME = 0.05
# The starts that are optimised at once. Each start's candidates and results stay on the host.
_TOGETHER, _COPIES, _BYTES_EACH = 256, 3 * _TRIES, 256
# The steps are counted in 32 bits.
_MOST_STEPS = 2**31 - 1


class _Triple(NamedTuple):
    fields: Any
    values: np.ndarray
    converged: np.ndarray


class Minimisers(_Triple):
    """The distinct minimisers, best first: `fields` is (minimiser, *field), or a dict of those.

    `hyperparameters` maps each name to an array (minimiser,). A noise level is integrated out of
    the functional, and given as its median at the minimiser.
    """

    hyperparameters: dict[str, np.ndarray]

    @property
    def field(self) -> Any:
        """The best one, the MAP estimate."""
        return jax.tree.map(lambda part: part[0], self.fields)


def map_estimate(
    prior: Prior,
    likelihood: LogLikelihood,
    *,
    starts: int = 16,
    steps: int = 300,
    seed: int | jax.Array = 0,
) -> Minimisers:
    """Run L-BFGS for up to `steps` steps from `starts` fields. The model must be differentiable."""
    starts, steps = whole_number("starts", starts), whole_number("steps", steps)
    structure = structure_of(likelihood)
    unknowns = Unknowns(prior, structure.levels)
    assessment = Assessment(unknowns, structure, 0)
    if assessment.external:
        raise TypeError(
            "`likelihood` must be differentiable by JAX, but it holds a black box. Use gm.sample, "
            "and take the draw with the least `result.onsager_machlup`."
        )
    assessment.require_sound_models()
    program, _ = trace(assessment, assessment.example)
    width = max(unknowns.dimension, unknowns.latent_size)
    require_room("starts", starts, _BYTES_EACH + unknowns.dtype.itemsize * _COPIES * width)
    # Adjoints run several factorisations at once, which a CPU survives only in small batches.
    safe = None if hardware.is_accelerator() else factorisations.serial_rows(program.jaxpr)
    together = min(starts, _TOGETHER, safe or _TOGETHER)

    def search(field_map: Any, candidates: jax.Array) -> tuple[jax.Array, ...]:
        def functional(coefficients: jax.Array) -> jax.Array:
            latent = field_map(coefficients[None])[0]
            return 0.5 * jnp.sum(coefficients**2) - _log_likelihood(assessment, latent)

        values = jax.lax.map(functional, candidates) if safe else jax.vmap(functional)(candidates)
        start = candidates[jnp.argmin(values)]
        coefficients, value, converged = _minimise(functional, start, min(steps, _MOST_STEPS))
        latent = field_map(coefficients[None])[0]
        scores = assessment(latent)[1]
        return coefficients, unknowns.in_units(latent, jnp), scores, value, converged

    candidates = jax.random.normal(as_key(seed), (starts, _TRIES, unknowns.dimension))
    with hardware.full_precision():
        run = functools.partial(jax.jit(jax.vmap(search, (None, 0))), unknowns.field_map)
        found = in_batches(run, np.asarray(candidates), together)
    coefficients, fields, scores, values, converged = found
    distinct: list[int] = []
    for i in np.argsort(values)[: np.isfinite(values).sum()]:
        is_new = all(np.linalg.norm(coefficients[i] - coefficients[j]) > _SAME for j in distinct)
        if is_new and (converged[i] or not distinct):
            distinct.append(i)
    if not distinct:
        raise ModelError(
            f"No finite log-likelihood was found at {starts * _TRIES} draws from the prior. "
            "Check the model on prior.sample(1)[0], or raise `starts`."
        )
    best = Minimisers(
        unknowns.layout.unflatten(fields[distinct]), values[distinct], converged[distinct]
    )
    best.hyperparameters = values_of_scores(assessment.hyperparameters, scores[distinct])
    return best


def _log_likelihood(assessment: Assessment, latent: jax.Array) -> jax.Array:
    weights = assessment.structure.log_weights
    branches = (
        functools.partial(assessment.value, own.terms) for own in assessment.structure.branches
    )
    values = [zero_where_failed(branch)(latent) for branch in branches]
    return jax.nn.logsumexp(jnp.stack(values) + weights)


def zero_where_failed(branch: Callable[[jax.Array], jax.Array]) -> Callable[[Any], jax.Array]:
    """A branch's log-likelihood, whose failure does not put NaN in the others' gradient."""

    @jax.custom_vjp
    def value(latent: jax.Array) -> jax.Array:
        raw = branch(latent)
        return jnp.where(has_failed(raw), -jnp.inf, raw)

    def with_gradient(latent: jax.Array) -> tuple[jax.Array, jax.Array]:
        raw, gradient = jax.value_and_grad(branch)(latent)
        return jnp.where(has_failed(raw), -jnp.inf, raw), jnp.where(jnp.isfinite(raw), gradient, 0)

    value.defvjp(with_gradient, lambda gradient, scale: (scale * gradient,))
    return value


def _minimise(
    functional: Callable[[jax.Array], jax.Array], start: jax.Array, steps: int
) -> tuple[jax.Array, ...]:
    import optax

    search = optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5, increase_factor=4.0)
    optimiser = optax.lbfgs(memory_size=20, linesearch=search)
    epsilon = jnp.finfo(start.dtype).eps

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, memory, last, idle, count = state
        value, gradient = jax.value_and_grad(functional)(point)
        update, memory = optimiser.update(
            gradient, memory, point, value=value, grad=gradient, value_fn=functional
        )
        moved = jnp.where(functional(point + update) <= value, point + update, point)
        idle = jnp.where(last - value > 4 * epsilon * (1 + jnp.abs(value)), 0, idle + 1)
        return moved, memory, value, idle, count + 1

    state = (start, optimiser.init(start), jnp.array(jnp.inf, start.dtype), 0, 0)
    point, *_ = jax.lax.while_loop(lambda s: (s[3] < 5) & (s[4] < steps), step, state)
    value, gradient = jax.value_and_grad(functional)(point)
    return (
        point,
        value,
        jnp.linalg.norm(gradient)
        < jnp.maximum(1e-3, 100 * jnp.sqrt(epsilon * (1 + jnp.abs(value)))),
    )

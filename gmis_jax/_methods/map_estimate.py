"""Minimisers of the Onsager–Machlup functional I = −log L + ½|ξ|²."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import whole_number
from .._base.random import as_key
from .._evaluation.evaluator import branch_values
from .._likelihoods.branches import Branch, branches_of
from .._likelihoods.values import LogLikelihood, has_failed
from .._models.external_model import ExternalModel, ModelError
from .._priors.unknowns import Prior, Unknowns

# Each start is the best of this many prior draws, which avoids the fields that cannot be solved.
_TRIES = 8
# Minimisers closer than this, in whitened coefficients, are the same one.
_SAME = 0.05


class Minimisers(NamedTuple):
    """The distinct minimisers, best first: `fields` is (minimiser, *field), or a dict of those."""

    fields: Any
    values: np.ndarray
    converged: np.ndarray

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
    unknowns, branches = Unknowns(prior), branches_of(likelihood)
    if any(isinstance(branch.model, ExternalModel) for branch in branches):
        raise TypeError(
            "`likelihood` must be differentiable by JAX, but it holds a black box. Use gm.sample, "
            "and take the draw with the least `result.onsager_machlup`."
        )

    def search(field_map: Any, candidates: jax.Array) -> tuple[jax.Array, ...]:
        def functional(coefficients: jax.Array) -> jax.Array:
            field = unknowns.layout.unflatten(field_map(coefficients[None])[0])
            return 0.5 * coefficients @ coefficients - _log_likelihood(branches, field)

        start = candidates[jnp.argmin(jax.vmap(functional)(candidates))]
        coefficients, value, converged = _minimise(functional, start, steps)
        return coefficients, field_map(coefficients[None])[0], value, converged

    candidates = jax.random.normal(as_key(seed), (starts, _TRIES, unknowns.dimension))
    found = jax.jit(jax.vmap(search, (None, 0)))(unknowns.field_map, candidates)
    coefficients, fields, values, converged = jax.device_get(found)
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
    return Minimisers(
        unknowns.layout.unflatten(fields[distinct]), values[distinct], converged[distinct]
    )


def _log_likelihood(branches: list[Branch], field: Any) -> jax.Array:
    terms = [jnp.log(branch.weight) + _zero_where_failed(branch)(field) for branch in branches]
    return jax.nn.logsumexp(jnp.stack(terms))


def _zero_where_failed(branch: Branch) -> Callable[[Any], jax.Array]:
    """A branch's log-likelihood, whose failure does not put NaN in the others' gradient."""

    @jax.custom_vjp
    def value(field: Any) -> jax.Array:
        raw = branch_values(branch, field)[0]
        return jnp.where(has_failed(raw), -jnp.inf, raw)

    def with_gradient(field: Any) -> tuple[jax.Array, Any]:
        raw, gradient = jax.value_and_grad(lambda u: branch_values(branch, u)[0])(field)
        gradient = jax.tree.map(lambda part: jnp.where(jnp.isfinite(raw), part, 0), gradient)
        return jnp.where(has_failed(raw), -jnp.inf, raw), gradient

    value.defvjp(with_gradient, lambda gradient, scale: (jax.tree.map(scale.__mul__, gradient),))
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

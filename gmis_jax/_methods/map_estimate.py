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
from .._geometry import optimiser
from .._geometry.gradients import Gradient
from .._likelihoods.branches import structure_of
from .._likelihoods.values import LogLikelihood, has_failed
from .._mixture.components import Components
from .._mixture.density import Capacity, pack
from .._models.external_model import ModelError
from .._priors.hyperparameter import values_of_scores
from .._priors.unknowns import Prior, Unknowns
from .._solves.assessment import Assessment
from .._tracing import factorisations
from .._tracing.tracing import trace

# Each start is the best of this many prior draws, which avoids the fields that cannot be solved.
_TRIES = 8
# Minimisers are the same if they are this close in whitened coefficients.
_SAME = 0.05
# They are also the same if the functional rises no more than this halfway between them. Rounding
# leaves ends scattered over a flat minimum.
_RISE = 0.01
# The starts that are optimised at once.
_TOGETHER = 256
# Each start's candidates and results stay on the host, and take the room of so many fields.
_COPIES = 3 * _TRIES
# The further bytes that each start takes there.
_BYTES_EACH = 256
# The gradients that a step may take, since one that goes too far is shortened.
_SOLVES_EACH = 3
# The gradients in a row that must gain nothing.
_PATIENCE = 12


class _Triple(NamedTuple):
    fields: Any
    values: np.ndarray
    converged: np.ndarray


class Minimisers(_Triple):
    """The distinct minimisers of the Onsager–Machlup functional, best first.

    Attributes:
        fields: An array (minimiser, *field), or a dict of those.
        values: The functional at each minimiser.
        converged: Whether the gradient has vanished at each. Only the best can be unconverged.
        hyperparameters: An array (minimiser,) for each name. A noise level is integrated out of
            the functional, and given as its median at the minimiser.
    """

    hyperparameters: dict[str, np.ndarray]

    @property
    def field(self) -> Any:
        """The best minimiser, which is the MAP estimate."""
        return jax.tree.map(lambda part: part[0], self.fields)


def map_estimate(
    prior: Prior,
    likelihood: LogLikelihood,
    *,
    starts: int = 16,
    steps: int = 300,
    seed: int | jax.Array = 0,
) -> Minimisers:
    """Find the MAP estimate, and any other minimisers of the Onsager–Machlup functional.

    It runs L-BFGS (Liu and Nocedal, 1989) from several draws of the prior.

    Args:
        prior: The prior, as for `sample`.
        likelihood: The likelihood, which JAX must be able to differentiate.
        starts: The number of fields to start from. Each is the best of 8 draws of the prior.
        steps: The limit on steps from each start. It allows three gradients for each step.
        seed: An integer or a JAX key.

    Returns:
        The distinct minimisers, best first, with their `fields`, `values`, `converged` and
        `hyperparameters`. `field` is the best one.

    Raises:
        TypeError: If the likelihood holds a black box.
        ModelError: If no start has a finite log-likelihood.
    """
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

    def log_likelihood(field_map: Any, coefficients: jax.Array) -> jax.Array:
        return _log_likelihood(assessment, field_map(coefficients[None])[0])

    def described(field_map: Any, coefficients: jax.Array) -> tuple[jax.Array, jax.Array]:
        latent = field_map(coefficients[None])[0]
        return unknowns.in_units(latent, jnp), assessment(latent)[1]

    def on_rows(function: Callable[..., Any]) -> Callable[[Any], Any]:
        return functools.partial(jax.jit(jax.vmap(function, (None, 0))), unknowns.field_map)

    gradient = on_rows(jax.value_and_grad(log_likelihood, 1))

    def functional(rows: np.ndarray) -> np.ndarray:
        return 0.5 * np.sum(rows**2, axis=1) - in_batches(lambda x: gradient(x)[0], rows, together)

    candidates = np.asarray(jax.random.normal(as_key(seed), (starts * _TRIES, unknowns.dimension)))
    with hardware.full_precision():
        tries = functional(candidates).reshape(starts, _TRIES)
        best_tries = candidates[_TRIES * np.arange(starts) + tries.argmin(axis=1)]
        minimise = functools.partial(_minimised, gradient, steps)
        coefficients, values, converged = in_batches(minimise, best_tries, together)
        fields, scores = in_batches(on_rows(described), coefficients, together)
        distinct = _distinct(functional, coefficients, values, converged)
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


def _distinct(
    functional: Callable[[np.ndarray], np.ndarray],
    ends: np.ndarray,
    values: np.ndarray,
    converged: np.ndarray,
) -> list[int]:
    """The best end, and each converged one that a rise parts from all the better ones."""
    order = np.argsort(values)[: np.isfinite(values).sum()]
    distinct = order[:1].tolist()
    for i in order[1:][converged[order[1:]]]:
        is_far = np.linalg.norm(ends[distinct] - ends[i], axis=1).min() > _SAME
        if is_far and np.all(functional((ends[distinct] + ends[i]) / 2) > values[i] + _RISE):
            distinct.append(i)
    return distinct


def _log_likelihood(assessment: Assessment, latent: jax.Array) -> jax.Array:
    weights = assessment.structure.log_weights
    branches = (
        functools.partial(assessment.value, branch.terms)
        for branch in assessment.structure.branches
    )
    values = [zero_where_failed(branch)(latent) for branch in branches]
    return jax.nn.logsumexp(jnp.stack(values) + weights)


def zero_where_failed(branch: Callable[[jax.Array], jax.Array]) -> Callable[[Any], jax.Array]:
    """Wrap a branch's log-likelihood, so that its failure puts no NaN in the others' gradient."""

    @jax.custom_vjp
    def value(latent: jax.Array) -> jax.Array:
        raw = branch(latent)
        return jnp.where(has_failed(raw), -jnp.inf, raw)

    def with_gradient(latent: jax.Array) -> tuple[jax.Array, jax.Array]:
        raw, gradient = jax.value_and_grad(branch)(latent)
        return jnp.where(has_failed(raw), -jnp.inf, raw), jnp.where(jnp.isfinite(raw), gradient, 0)

    value.defvjp(with_gradient, lambda gradient, scale: (scale * gradient,))
    return value


def _minimised(gradient: Gradient, steps: int, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Run L-BFGS, and return the ends, their values, and whether the gradient vanishes there."""
    metric, epsilon = pack(Components.prior(1), Capacity(1, 1)), np.finfo(starts.dtype).eps
    strides = (min(_PATIENCE, left) for left in range(steps * _SOLVES_EACH, 0, -_PATIENCE))

    def rounding(iterate: optimiser.Iterate) -> np.ndarray:
        return epsilon * (1 + np.abs(iterate.heights))

    iterate, _ = optimiser.optimised(
        starts,
        gradient,
        metric,
        strides,
        lambda latest, gains: np.all(gains <= 4 * rounding(latest)),
    )
    is_level = np.linalg.norm(iterate.slope, axis=1) < np.fmax(1e-3, 100 * rounding(iterate) ** 0.5)
    return np.asarray(iterate.best), -np.asarray(iterate.heights), is_level

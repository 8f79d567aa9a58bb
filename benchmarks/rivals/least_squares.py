"""A problem as the ensemble methods and Gauss–Newton see it: a Gaussian prior, and residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gmis_jax as gm
from gmis_jax._base.batching import in_batches
from gmis_jax._priors.unknowns import Unknowns

_BATCH = 25


class LeastSquares(NamedTuple):
    """Latent fields are standard normals times `modes`, whose rows come in order of variance.

    `residuals` maps rows of latent fields to (prediction − datum) / noise, and `fields` maps them
    to the user's units. `jacobian` is that of one row's residuals, and None for a black box.
    """

    modes: np.ndarray
    residuals: Callable[[np.ndarray], np.ndarray]
    fields: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray] | None

    def prior_draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return generator.standard_normal((count, len(self.modes))) @ self.modes


def least_squares(prior: Any, likelihood: gm.GaussianLikelihood) -> LeastSquares:
    """The noise must be known, and independent."""
    unknowns, forward = Unknowns(prior), likelihood.forward
    is_black_box, noise_std = isinstance(forward, gm.BlackBox), likelihood._latest_noise._unit
    forward = forward.fn if is_black_box else forward
    root = np.asarray(unknowns.field_map(jnp.eye(unknowns.dimension)), float)
    _, stds, directions = np.linalg.svd(root, full_matrices=False)
    modes = stds[:, None] * directions

    def fields(latents: np.ndarray) -> np.ndarray:
        return unknowns.in_units(latents, np)

    def residual(flat: Any) -> Any:
        return (forward(unknowns.layout.unflatten(flat)) - likelihood.data) / noise_std

    if is_black_box:
        return LeastSquares(
            modes, lambda rows: np.array(list(map(residual, fields(rows)))), fields, None
        )

    def of_latent(latent: jax.Array) -> jax.Array:
        return residual(unknowns.in_units(latent, jnp))

    batched, slopes = jax.jit(jax.vmap(of_latent)), jax.jit(jax.jacrev(of_latent))
    return LeastSquares(
        modes,
        lambda rows: in_batches(batched, rows, _BATCH).astype(float),
        fields,
        lambda latent: np.asarray(slopes(latent), float),
    )

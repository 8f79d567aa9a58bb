"""A likelihood in which one of several models holds."""

from collections.abc import Sequence
from typing import Any, final

import jax
import jax.numpy as jnp

from .._base.conversion import real_array
from .._base.units import Target
from .values import LogLikelihood, as_scalar, has_failed


@final
class MixtureLikelihood:
    """A likelihood in which one of several models holds.

    Its value is log Σ_b p_b L_b(u), where model b holds with prior probability p_b. A branch whose
    solve fails adds nothing to the sum.

    Args:
        likelihoods: A list with each model's likelihood or log-likelihood function.
        weights: The prior probability of each model. They are scaled to sum to 1.
    """

    def __init__(self, likelihoods: Sequence[LogLikelihood], weights: Any) -> None:
        if not isinstance(likelihoods, Sequence) or not all(map(callable, likelihoods)):
            raise TypeError(f"`likelihoods` must be a list of callables, but got {likelihoods!r}.")
        weights = real_array("weights", weights, Target.set_by("weights", weights)).ravel()
        if len(weights) != len(likelihoods) or weights.min() < 0 or weights.sum() == 0:
            raise ValueError(
                f"`weights` must hold a probability for each of the {len(likelihoods)} "
                f"likelihoods, none negative and not all 0, but got {weights.tolist()}."
            )
        self.likelihoods = tuple(likelihoods)
        self.weights = weights / weights.sum()

    def __call__(self, field: Any) -> jax.Array:
        """Evaluate the mixture at one field.

        Args:
            field: An array, or a dict of them for named unknowns.

        Returns:
            The log-likelihood, or NaN if every branch failed.
        """
        values = jnp.stack([as_scalar(likelihood(field)) for likelihood in self.likelihoods])
        failed = has_failed(values)
        total = jax.nn.logsumexp(jnp.where(failed, -jnp.inf, values) + jnp.log(self.weights))
        return jnp.where(failed.all(), jnp.nan, total)

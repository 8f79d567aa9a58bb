"""Solves inside a larger compiled program, whose caller reports them to the evaluator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.arrays import Array
from .._likelihoods.values import has_failed
from . import devices
from .counts import count_failures
from .evaluator import Evaluator


class Failures(NamedTuple):
    """`counts` as from `count_failures`, and the latest field that failed, if any did."""

    counts: Array
    coefficients: Array
    branches: Array

    @classmethod
    def none(cls, coefficients: Array, branches: Array) -> "Failures":
        """Return a count of no failures, for rows like these."""
        return cls(jnp.zeros(2 + branches.shape[1], jnp.int32), coefficients[0], branches[0])

    def report(self, evaluator: Evaluator, evaluations: int) -> None:
        evaluator.add_counts(evaluations, self.counts)
        if self.counts[0]:
            evaluator.references.note(self.coefficients[None], self.branches[None], range(1))


def constants_of(evaluator: Evaluator) -> Any:
    return evaluator.unknowns.field_map, evaluator.constants


def solve(
    on_rows: Callable[..., Any], constants: Any, coefficients: jax.Array, failures: Failures
) -> tuple[tuple[jax.Array, jax.Array, jax.Array], Failures]:
    """Return latent fields with their log-likelihoods and outputs, by a program's `on_rows`."""

    def share(constants: Any, rows: jax.Array) -> Any:
        fields = constants[0](rows)
        return fields, *on_rows(constants[1], fields)[:2]

    solved = devices.shared(share, constants, coefficients)
    failed = has_failed(solved[1])
    row = jnp.argmax(failed.any(axis=1))
    return solved, Failures(
        failures.counts + count_failures(failed),
        jnp.where(failed.any(), coefficients[row], failures.coefficients),
        jnp.where(failed.any(), solved[1][row], failures.branches),
    )

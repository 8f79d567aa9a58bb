"""The one place that solves or differentiates. It owns devices, pools, failures and the count."""

import copy
import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._base.batching import padded
from .._base.weights import logsumexp, usable
from .._likelihoods.branches import Branch, branches_of
from .._likelihoods.values import LogLikelihood, as_scalar, has_failed
from .._models.external_model import ExternalModel
from .._priors.unknowns import Unknowns, map_fields
from . import devices
from .counts import Counts, count_failures
from .derivatives import Derivatives, differentiate
from .external_branch import ExternalBranch
from .tracing import call_traced, trace
from .witnesses import Witnesses

_UNTRACEABLE = (
    "Write it with jax.numpy and without Python branches on values. If it uses NumPy, SciPy or "
    "another solver, wrap it as gm.BlackBox(fn)."
)
# Residuals serve only to speed up warm-up, so those of larger data sets are not kept.
_MAX_RESIDUALS = 4096
# The coefficients that may wait on the device to be counted.
_MAX_UNCOUNTED = 2**23


_gradient = jax.jit(Derivatives.__call__)


class Evaluations(NamedTuple):
    fields: jax.Array
    branches: jax.Array
    residuals: tuple[jax.Array | None, ...]


def branch_values(branch: Branch, field: Any) -> tuple[jax.Array, jax.Array]:
    name = "the log-likelihood" if branch.misfit is None else "`forward`"
    output = call_traced(name, branch.model, field, _UNTRACEABLE)
    if branch.misfit is None:
        return as_scalar(output), jnp.zeros(0)
    value, residuals = branch.misfit(output)
    return value, residuals if residuals.size <= _MAX_RESIDUALS else jnp.zeros(0)


def _batched(on_rows: Callable[..., Any], shard: bool) -> Callable[..., Any]:
    return devices.sharded(on_rows) if shard else on_rows


class Evaluator:
    def __init__(self, unknowns: Unknowns, likelihood: LogLikelihood, resources: ExitStack) -> None:
        self.unknowns, self.likelihood = unknowns, likelihood
        self.branches = branches_of(likelihood)
        with np.errstate(divide="ignore"):
            self.branch_log_weights = np.log([branch.weight for branch in self.branches])
        traced = [b for b in self.branches if not isinstance(b.model, ExternalModel)]

        def log_likelihoods(flat: jax.Array) -> tuple[jax.Array, ...]:
            pairs = [branch_values(b, unknowns.layout.unflatten(flat)) for b in traced]
            return jnp.array([value for value, _ in pairs], flat.dtype), *(r for _, r in pairs)

        field = jax.ShapeDtypeStruct((unknowns.layout.size,), unknowns.dtype)
        self.program, self.constants = trace(log_likelihoods, field)
        self._replicated_constants: Any = None
        self._external = {
            i: ExternalBranch(
                branch, resources.enter_context(branch.model._open()), unknowns.layout
            )
            for i, branch in enumerate(self.branches)
            if isinstance(branch.model, ExternalModel)
        }
        self.is_external = bool(self._external)
        zeros = np.zeros(len(self.branches))
        self._counts = Counts(0, 0, 0, zeros.astype(int), "", zeros, zeros)
        self.witnesses = Witnesses()
        self._uncounted: list[tuple[Array, jax.Array, range]] = []

    def __call__(self, coefficients: Array, needed: range | None = None) -> Evaluations:
        """Evaluate a batch. JAX solves every row; an external model only the `needed` ones."""
        rows = range(len(coefficients))
        needed = needed if self.is_external and needed is not None else rows
        fields = map_fields(self.unknowns.field_map, coefficients)
        values, *traced_residuals = self._evaluate_traced(fields)
        residuals = [r if r.shape[1] else None for r in traced_residuals]
        if self.is_external:
            values = self._add_external(np.asarray(fields), needed, np.asarray(values), residuals)
        self._uncounted.append((coefficients, values, needed))
        if len(self._uncounted) * coefficients.size > _MAX_UNCOUNTED:
            self._count()
        return Evaluations(fields, values, tuple(residuals))

    def values_at(self, coefficients: np.ndarray, batch: int) -> np.ndarray:
        """The branches' log-likelihoods at any number of fields."""
        parts = [
            self(jax.device_put(padded(rows, batch)), range(len(rows))).branches
            for rows in np.split(coefficients, range(batch, len(coefficients), batch))
        ]
        return np.concatenate(jax.device_get(parts))[: len(coefficients)]

    def probe(self, coefficients: np.ndarray, batch: int) -> np.ndarray:
        """The same for a check that is no part of the run, and leaves no trace in it."""
        counts, witnesses = self.counts, copy.copy(self.witnesses)
        try:
            return self.values_at(coefficients, batch)
        finally:
            self.counts, self.witnesses = counts, witnesses

    def add_prior_draws(self, values: np.ndarray, weights: np.ndarray) -> None:
        """Of solves that are already counted, with the `weights` that make them the prior's."""
        old = self._counts
        self._counts = old._replace(
            failed_on_prior=old.failed_on_prior + weights @ has_failed(values),
            finite_on_prior=old.finite_on_prior + weights @ np.isfinite(values),
            prior_draws=old.prior_draws + float(weights.sum()),
        )

    def total_log_likelihood(self, branches: np.ndarray) -> np.ndarray:
        return logsumexp(usable(branches) + self.branch_log_weights)

    def runs_inside_jit(self, rows: int) -> bool:
        """Whether a loop of batches may call `program` itself, and report with `add_counts`."""
        return not self.is_external and not devices.is_worth_sharding(rows)

    def add_counts(self, evaluations: int, failures: np.ndarray) -> None:
        old = self._counts
        tracebacks = (branch.first_failure for branch in self._external.values())
        self._counts = old._replace(
            evaluations=old.evaluations + evaluations,
            failed=old.failed + int(failures[0]),
            lost=old.lost + int(failures[1]),
            failed_by_branch=old.failed_by_branch + failures[2:],
            first_failure=old.first_failure or next(filter(None, tracebacks), ""),
        )

    @functools.cached_property
    def derivatives(self) -> Derivatives | str:
        """The model's, or why it has none. Whoever calls them reports with `add_gradients`."""
        if self.is_external:
            return "the model is a black box"

        def value(branch: Branch, flat: jax.Array) -> jax.Array:
            return branch_values(branch, self.unknowns.layout.unflatten(flat))[0]

        return differentiate([functools.partial(value, b) for b in self.branches], self.unknowns)

    def gradient(self, coefficients: Array, branch: int) -> tuple[jax.Array, jax.Array]:
        """One branch's log-likelihood and its gradient."""
        found = _gradient(self.derivatives, coefficients, self.only(branch))
        self.add_gradients(len(coefficients))
        return found

    def only(self, branch: int) -> np.ndarray:
        """The log weights that select one branch."""
        others = np.arange(len(self.branches)) != branch
        return np.where(others, -np.inf, 0).astype(self.unknowns.dtype)

    @property
    def gradient_cost(self) -> int:
        assert isinstance(self.derivatives, Derivatives)
        return 1 + self.derivatives.cost

    def add_gradients(self, count: int) -> None:
        old, solves = self._counts, count * self.gradient_cost
        self._counts = old._replace(
            evaluations=old.evaluations + solves,
            gradients=old.gradients + count,
            derivatives=old.derivatives + solves - count,
        )

    def forgo_derivatives(self, reason: str) -> None:
        self._counts = self._counts._replace(why_no_derivatives=reason)

    def _count(self) -> None:
        """Counting waits for the device, so it is put off until someone asks."""
        uncounted, self._uncounted = self._uncounted, []
        batches = jax.device_get([values for _, values, _ in uncounted])
        for (coefficients, _, rows), values in zip(uncounted, batches, strict=True):
            self.add_counts(len(rows), count_failures(has_failed(values[rows.start : rows.stop])))
            self.witnesses.note(coefficients, values, rows)

    @property
    def counts(self) -> Counts:
        self._count()
        return self._counts

    @counts.setter
    def counts(self, counts: Counts) -> None:
        self._counts, self._uncounted = counts, []

    @property
    def spent(self) -> int:
        return self.counts.evaluations

    def _evaluate_traced(self, fields: jax.Array) -> list[jax.Array]:
        if not devices.is_worth_sharding(len(fields)) or len(self._external) == len(self.branches):
            return self.program.compiled(_batched, False)(self.constants, fields)
        if self._replicated_constants is None:
            self._replicated_constants = devices.replicate(self.constants)
        solve = self.program.compiled(_batched, True)
        return devices.local_copy(solve(self._replicated_constants, devices.scatter_rows(fields)))

    def _add_external(
        self, fields: np.ndarray, needed: range, traced: np.ndarray, residuals: list[Any]
    ) -> jax.Array:
        columns = list(traced.T)
        for index, branch in self._external.items():
            column, own = branch(fields, needed)
            columns.insert(index, np.asarray(column))
            residuals.insert(index, own if own is None or own.shape[1] <= _MAX_RESIDUALS else None)
        values = np.stack(columns, axis=1)
        # A branch may fail throughout a region where another one holds.
        if has_failed(values[needed.start : needed.stop]).all():
            for branch in self._external.values():
                if error := branch.error_if_broken():
                    raise error
        return jax.device_put(values)

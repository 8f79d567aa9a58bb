"""The one place that solves or differentiates. It owns devices, pools, failures and the count."""

import copy
import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import hardware
from .._base.arrays import Array
from .._base.batching import joined, padded
from .._base.shared_calls import shareable
from .._base.weights import logsumexp, usable
from .._likelihoods.values import has_failed
from .._priors.maps import apply_map
from .._tracing.tracing import Program, trace
from . import devices
from .assessment import Assessment
from .checker import Tally
from .counts import Counts, count_failures
from .derivatives import Derivatives, differentiate
from .extras import Shapes, in_parts
from .outside import Outside
from .reference_solves import ReferenceSolves
from .states import States

# The coefficients that may wait on the device to be counted.
_MAX_UNCOUNTED = 2**23


@shareable
@jax.jit
def _gradient(derivatives: Derivatives, coefficients: Array, log_weights: Array) -> Any:
    return devices.shared(
        lambda given, rows: given[0](rows, given[1]), (derivatives, log_weights), coefficients
    )


class Evaluations(NamedTuple):
    """A solved batch. `fields` are latent, and `residuals` holds each linked branch's features."""

    fields: jax.Array
    branches: jax.Array
    outputs: jax.Array
    residuals: tuple[jax.Array | None, ...]

    def at(self, coefficients: Array) -> States:
        return States(coefficients, self.branches, self.outputs)


def _shard(on_rows: Callable[..., Any], sharing: tuple[Any, ...]) -> Callable[..., Any]:
    """Shard a function over the devices. `sharing` only tells the compiled programs apart."""
    return devices.shard(on_rows)


class Evaluator:
    def __init__(self, assessment: Assessment, resources: ExitStack) -> None:
        self.assessment, self.unknowns = assessment, assessment.unknowns
        self.branches, self.links = assessment.structure.branches, assessment.links
        self.branch_log_weights = assessment.structure.log_weights
        self.program, self.constants = trace(assessment, assessment.example)
        assessment.require_sound_models()
        self._replicated_constants: Any = None
        self.is_external = bool(assessment.external)
        self.checks = Tally()
        self.outside = Outside(assessment.external, self.unknowns, self.checks, resources)
        zeros = np.zeros(len(self.branches))
        self._counts = Counts(0, 0, 0, zeros.astype(int), "", zeros, zeros)
        self.references = ReferenceSolves()
        self._uncounted: list[tuple[Array, jax.Array, range, jax.Array | None]] = []

    def __call__(
        self, coefficients: Array, needed: range | None = None, by_term: bool = False
    ) -> Evaluations:
        """Evaluate a batch. JAX solves every row; an external model only the `needed` ones.

        With `by_term`, the `residuals` are the features of each term, however many they are.
        """
        rows = range(len(coefficients))
        needed = needed if self.is_external and needed is not None else rows
        fields = apply_map(self.unknowns.field_map, coefficients)
        if self.is_external:
            table, columns, _ = self.outside.solve(np.asarray(fields), needed)
            values, outputs, *features = self._of_table(table, columns, by_term)
            # A branch may fail throughout a region where another one holds.
            if has_failed(np.asarray(values)[needed.start : needed.stop]).all():
                self.outside.require_working()
        elif devices.is_worth_sharding(len(fields)) and not by_term:
            settings = (self.assessment.recorded, self.unknowns.version)
            values, outputs, *features = self.on_all_devices(
                devices.announce_batch(fields, settings)
            )
        else:
            values, outputs, *features = self._on_one_device(fields, by_term)
        has_witness = self.references.solved is not None
        self._uncounted.append((coefficients, values, needed, None if has_witness else outputs))
        if not has_witness or len(self._uncounted) * coefficients.size > _MAX_UNCOUNTED:
            self._count()
        residuals = tuple(part if part.shape[1] else None for part in features)
        return Evaluations(fields, values, outputs, residuals)

    def of_known_solves(
        self, latents: np.ndarray, solves: list[np.ndarray], batch: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the outputs and each term's features from black boxes' `solves`, counting none."""
        table, columns, _ = self.outside.tabulate(
            padded(latents, batch), range(len(latents)), solves
        )
        _, outputs, *features = jax.device_get(self._of_table(table, columns, by_term=True))
        return outputs[: len(latents)], [part[: len(latents)] for part in features]

    def _of_table(self, table: np.ndarray, extras: np.ndarray, by_term: bool) -> list[jax.Array]:
        values, outputs, *features = self._on_one_device(table, by_term)
        if np.isfinite(np.asarray(values)).any():
            # Chains may start from this batch, so the width of their outputs is now fixed.
            self.fix_extras([source.extra_shapes or {} for source in self.outside.sources])
        if extras.size and self.assessment.outside_extras is not None:
            outputs = jax.device_put(np.hstack([outputs, in_parts(extras, outputs.dtype)]))
        return [values, outputs, *features]

    def fix_extras(self, shapes: list[Shapes]) -> None:
        """Fix the shapes of each black box's extras for the rest of the run."""
        self.assessment.outside_extras = shapes
        for source, extra_shapes in zip(self.outside.sources, shapes, strict=True):
            source.extra_shapes = extra_shapes

    def _on_one_device(self, rows: Array, by_term: bool) -> list[jax.Array]:
        program, constants = self._by_term if by_term else (self.program, self.constants)
        return program(constants, rows)

    @functools.cached_property
    def _by_term(self) -> tuple[Program, list[jax.Array]]:
        return trace(self.assessment.by_term, self.assessment.example)

    def on_all_devices(self, rows: jax.Array) -> list[jax.Array]:
        if self._replicated_constants is None:
            self._replicated_constants = devices.replicate(self.constants)
        solve = self.program.compiled(_shard, tuple(hardware.sharing_devices()))
        return devices.local_copy(solve(self._replicated_constants, devices.scatter_rows(rows)))

    def states_at(self, coefficients: np.ndarray, batch: int) -> States:
        """Solve any number of fields, `batch` at a time."""
        parts = [
            self(jax.device_put(padded(rows, batch)), range(len(rows)))[1:3]
            for rows in np.split(coefficients, range(batch, len(coefficients), batch))
        ]
        values, outputs = joined(jax.device_get(parts))
        return States(coefficients, values[: len(coefficients)], outputs[: len(coefficients)])

    def probe(self, coefficients: np.ndarray) -> States:
        """Solve fields for a check. It is charged, and leaves no other trace in the run."""
        counts, references = self.counts, copy.copy(self.references)
        try:
            return self.states_at(coefficients, len(coefficients))
        finally:
            self.checks.solves += len(coefficients)
            self.counts, self.references = counts, references

    def plan_for_checks(self) -> None:
        """Count the checks so far as ordinary solves, so that a new run's plan allows for them."""
        self._counts = self.counts._replace(evaluations=self.charged)
        self.checks.solves = 0

    def add_prior_draws(self, values: np.ndarray, weights: np.ndarray) -> None:
        """Note the failures among counted solves, whose `weights` make them the prior's draws."""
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
        is_between_hosts = jax.process_count() > 1 and devices.is_worth_sharding(rows)
        return not self.is_external and not is_between_hosts

    def add_counts(self, evaluations: int, failures: np.ndarray) -> None:
        old = self._counts
        tracebacks = (source.first_failure for source in self.outside.sources)
        self._counts = old._replace(
            evaluations=old.evaluations + evaluations,
            failed=old.failed + int(failures[0]),
            lost=old.lost + int(failures[1]),
            failed_by_branch=old.failed_by_branch + failures[2:],
            first_failure=old.first_failure or next(filter(None, tracebacks), ""),
        )

    @functools.cached_property
    def derivatives(self) -> Derivatives | str:
        """The model's derivatives, or why it has none. Callers report with `add_gradients`."""
        if not self.outside.has_adjoints:
            return "the model is a black box with no adjoint"
        values = [
            functools.partial(self.assessment.value, branch.terms) for branch in self.branches
        ]
        return differentiate(values, self.assessment.example, self.unknowns.field_map)

    def gradient(self, coefficients: Array, branch: int) -> tuple[Array, Array]:
        """Return one branch's log-likelihood and its gradient."""
        found = self.uncounted_gradient(coefficients, self.only(branch))
        self.add_gradients(len(coefficients))
        return found

    def uncounted_gradient(self, coefficients: Array, log_weights: Array) -> tuple[Array, Array]:
        assert isinstance(self.derivatives, Derivatives)
        if self.is_external:
            return self.outside.gradient(self.derivatives, coefficients, log_weights)
        return _gradient(self.derivatives, coefficients, log_weights)

    def only(self, branch: int) -> np.ndarray:
        """Return the log weights that select one branch."""
        others = np.arange(len(self.branches)) != branch
        return np.where(others, -np.inf, 0).astype(self.unknowns.dtype)

    @property
    def gradient_cost(self) -> int:
        assert isinstance(self.derivatives, Derivatives)
        return 1 + max(self.derivatives.cost, self.outside.adjoint_cost)

    def add_gradients(self, count: int, solves: int | None = None) -> None:
        """Count gradients that took `count` forward solves, and `solves` in all.

        By default each took `gradient_cost`.
        """
        old, solves = self._counts, solves or count * self.gradient_cost
        self._counts = old._replace(
            evaluations=old.evaluations + solves,
            gradients=old.gradients + count,
            derivatives=old.derivatives + solves - count,
        )

    def note_derivative_error(self, error: float) -> None:
        self._counts = self._counts._replace(derivative_error=error)

    def forgo_derivatives(self, reason: str) -> None:
        self._counts = self._counts._replace(why_no_derivatives=reason)

    def _count(self) -> None:
        """Count the batches that are still uncounted.

        Counting waits for the device, so it is put off until someone asks.
        """
        uncounted, self._uncounted = self._uncounted, []
        batches = jax.device_get([values for _, values, *_ in uncounted])
        for (coefficients, _, rows, outputs), values in zip(uncounted, batches, strict=True):
            self.add_counts(len(rows), count_failures(has_failed(values[rows.start : rows.stop])))
            self.references.note(coefficients, values, rows, outputs)

    @property
    def counts(self) -> Counts:
        self._count()
        return self._counts._replace(checks=self.checks.solves)

    @counts.setter
    def counts(self, counts: Counts) -> None:
        self._counts, self._uncounted = counts, []

    @property
    def spent(self) -> int:
        """The solves that the draws follow from, which leaves the checks out."""
        return self.counts.evaluations

    @property
    def charged(self) -> int:
        return self.counts.total

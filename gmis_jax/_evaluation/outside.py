"""A run's black boxes together: their features, and a gradient by way of their adjoints."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

import jax
import numpy as np

from .._base.arrays import Array
from .._likelihoods.parts import Source
from .._models.external_model import ExternalModel, Outcome
from .._models.worker import split
from .._priors.maps import apply_map
from .._priors.unknowns import FieldMap, Unknowns
from .derivatives import Derivatives
from .external_source import ExternalSource
from .journal import Journal

# In prior sd.
_DIVERGED = 1e3
# Of each model. A second field shows a setting to which the first happens not to respond.
_CHECKED_SOLVES = 2

_at_rows = jax.jit(Derivatives.at_rows)


class Outside:
    """`after_each` is called after every solve, so that a long batch can be saved as it goes."""

    def __init__(self, sources: Sequence[Source], unknowns: Unknowns, resources: ExitStack) -> None:
        self._unknowns, self.sources = unknowns, list[ExternalSource]()
        for model, reader in sources:
            assert isinstance(model, ExternalModel)
            solver = resources.enter_context(model._open())
            self.sources.append(ExternalSource(reader, solver, unknowns.layout))
        solvers = [source.solver for source in self.sources]
        self.has_adjoints = all(solver.adjoint_cost for solver in solvers)
        self.adjoint_cost = max((solver.adjoint_cost for solver in solvers), default=0)
        self.workers = max((solver.workers for solver in solvers), default=1)
        self._unchecked = dict.fromkeys(self.sources, _CHECKED_SOLVES)
        self.after_each: Callable[[], None] = lambda: None

    def solved(
        self, latents: np.ndarray, needed: range
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The rows for the program, with NaN for those that are not `needed`; their extras; and
        the needed fields, followed by each model's outputs."""
        own = latents[needed.start : needed.stop]
        fields, keys = self._unknowns.in_units(own, np), list(map(Journal.key, own))
        solves = [source.outputs(fields, keys, self.after_each) for source in self.sources]
        outputs, columns = zip(
            *(
                np.hsplit(flat, [s.reader.size])
                for s, flat in zip(self.sources, solves, strict=True)
            ),
            strict=True,
        )
        extras = np.full((len(latents), sum(own.shape[1] for own in columns)), np.nan)
        extras[needed.start : needed.stop] = np.hstack(columns)
        # What is too large for float32 becomes infinite, as it would in a JAX model.
        with np.errstate(all="ignore"):
            pairs = zip(self.sources, outputs, strict=True)
            parts = [source.reader.features(flat, np) for source, flat in pairs]
            for source, own in zip(self.sources, parts, strict=True):
                self._check_workers(source, fields, own)
            features = np.hstack(parts)
            table = np.full((len(latents), features.shape[1]), np.nan, latents.dtype)
            table[needed.start : needed.stop] = features
        return np.hstack([latents, table]), extras, [fields, *outputs]

    def _check_workers(
        self, source: ExternalSource, fields: np.ndarray, features: np.ndarray
    ) -> None:
        """The first solves that work are compared with those of the model in this process."""
        if not self._unchecked[source]:
            return
        reader = source.reader

        def read(outcome: Outcome) -> np.ndarray:
            with suppress(TypeError, ValueError):
                if not isinstance(outcome, str):
                    return reader.features(reader.flat(split(outcome)[0], np), np)
            return np.full(reader.size, np.nan)

        for row in np.flatnonzero(np.isfinite(features).all(axis=1))[: self._unchecked[source]]:
            self._unchecked[source] -= 1
            field = self._unknowns.layout.unflatten(fields[row].copy())
            source.solver.require_same_model(field, features[row], read)

    def gradient(
        self, derivatives: Derivatives, coefficients: Array, log_weights: Array
    ) -> tuple[Array, Array]:
        unknowns, failures = self._unknowns, [source.first_failure for source in self.sources]
        # A path that has diverged is not shown to the model.
        is_tame = np.all(np.abs(np.asarray(coefficients)) < _DIVERGED, axis=1, keepdims=True)
        coefficients = np.where(is_tame, coefficients, 0)
        latents = np.asarray(apply_map(unknowns.field_map, coefficients))
        table, _, (fields, *outputs) = self.solved(latents, range(len(latents)))
        table[~is_tame[:, 0], latents.shape[1] :] = np.nan
        for source, failure in zip(self.sources, failures, strict=True):
            # No proposal is rejected for a failure on the way.
            source.first_failure = failure
        values, slopes = _at_rows(derivatives, table, log_weights)
        return values, self.pulled_back(coefficients, latents, [fields, *outputs], slopes)

    def pulled_back(
        self, coefficients: Array, latents: np.ndarray, solves: list[np.ndarray], slopes: Array
    ) -> jax.Array:
        """To the coefficients, from `slopes` with respect to the rows that `solved` gave."""
        unknowns, (fields, *outputs) = self._unknowns, solves
        edges = np.cumsum([latents.shape[1], *(own.shape[1] for own in outputs[:-1])])
        direct, *parts = np.split(np.asarray(slopes), edges, axis=1)
        through = np.zeros(fields.shape)
        for source, flat, own in zip(self.sources, outputs, parts, strict=True):
            through += source.pulled_back(fields, flat, own)
        with np.errstate(all="ignore"):
            total = (direct + unknowns.pulled_back(latents, through)).astype(latents.dtype)
        total[~np.isfinite(total)] = 0
        return to_coefficients(unknowns.field_map, coefficients, total)

    def end_block(self) -> None:
        for source in self.sources:
            source.journal.clear()

    def require_working(self) -> None:
        for source in self.sources:
            if error := source.error_if_broken():
                raise error


@jax.jit
def to_coefficients(field_map: FieldMap, coefficients: jax.Array, slopes: jax.Array) -> jax.Array:
    return jax.vjp(field_map, coefficients)[1](slopes)[0]

"""A run's black boxes together: their features, and a gradient by way of their adjoints."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any

import jax
import numpy as np

from .._base.arrays import Array
from .._likelihoods.parts import Source
from .._models.external_model import ExternalModel
from .._priors.maps import apply_map
from .._priors.unknowns import FieldMap, Unknowns
from .checker import Tally
from .derivatives import Derivatives
from .external_source import ExternalSource
from .journal import Journal

# In prior sd.
_DIVERGED = 1e3

_at_rows = jax.jit(Derivatives.at_rows)


class Outside:
    """All the black boxes of a run.

    `after_each` is called after every solve, so that a long batch can be saved as it goes.
    """

    def __init__(
        self, sources: Sequence[Source], unknowns: Unknowns, checks: Tally, resources: ExitStack
    ) -> None:
        self._unknowns, self.sources = unknowns, list[ExternalSource]()
        owners: dict[Any, ExternalModel] = {}
        for model, reader in sources:
            assert isinstance(model, ExternalModel)
            if model.archive and owners.setdefault(model.archive, model) is not model:
                raise ValueError(
                    f"Two black boxes of `likelihood` have the `archive` {model.archive}. Give "
                    "each a path of its own, or use one object if they are one model."
                )
            archive = None
            if model.archive or model._added:
                archive = resources.enter_context(closing(model._opened_archive()))
            solver = resources.enter_context(model._open())
            self.sources.append(ExternalSource(reader, solver, unknowns.layout, checks, archive))
            if archived := self.sources[-1].archived:
                resources.callback(archived.writer.catch_up)
        self.archives = [source.archived for source in self.sources if source.archived]
        solvers = [source.solver for source in self.sources]
        self.has_adjoints = all(solver.adjoint_cost for solver in solvers)
        self.adjoint_cost = max((solver.adjoint_cost for solver in solvers), default=0)
        self.has_jacobians = bool(solvers) and all(solver.has_jacobian for solver in solvers)
        self.workers = max((solver.workers for solver in solvers), default=1)
        self.after_each: Callable[[], None] = lambda: None
        # The seconds of the solves, and their count. Each batch halves the weight of the past.
        self.timing = (0.0, 0.0)

    @property
    def pace(self) -> float:
        """The seconds for each solve, with all the workers at work."""
        return max(self.timing[0], 1e-6) / max(self.timing[1], 1e-6)

    def solve(
        self, latents: np.ndarray, needed: range
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Solve the `needed` rows with every black box.

        Returns the rows for the program, with NaN for those that are not `needed`; their extras;
        and the needed fields, followed by each model's outputs.
        """
        wanted = latents[needed.start : needed.stop]
        fields, keys = self._unknowns.in_units(wanted, np), list(map(Journal.key, wanted))
        started = time.monotonic()
        solves = [source.outputs(fields, keys, self.after_each) for source in self.sources]
        # A worker that had nothing to do could have solved in the same time.
        count = math.ceil(len(fields) / self.workers) * self.workers
        self.timing = (self.timing[0] / 2 + time.monotonic() - started, self.timing[1] / 2 + count)
        table, extras, outputs = self.tabulate(latents, needed, solves)
        return table, extras, [fields, *outputs]

    def tabulate(
        self, latents: np.ndarray, needed: range, solves: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Build the program's rows, their extras and each model's outputs from known `solves`.

        Those are each model's solves of the `needed` rows. The other rows are NaN.
        """
        pairs = list(zip(self.sources, solves, strict=True))
        outputs = [flat[:, : source.reader.size] for source, flat in pairs]
        columns = np.hstack([flat[:, source.reader.size :] for source, flat in pairs])
        extras = np.full((len(latents), columns.shape[1]), np.nan)
        extras[needed.start : needed.stop] = columns
        table = np.full(
            (len(latents), sum(flat.shape[1] for flat in outputs)), np.nan, latents.dtype
        )
        # What is too large for float32 becomes infinite, as it would in a JAX model.
        with np.errstate(all="ignore"):
            parts = zip(self.sources, outputs, strict=True)
            features = [source.reader.features(flat, np) for source, flat in parts]
            table[needed.start : needed.stop] = np.hstack(features)
        return np.hstack([latents, table]), extras, outputs

    def archived_digests(self) -> list[bytes]:
        """Return the digests of the fields that every black box has archived."""
        if not self.archives or len(self.archives) < len(self.sources):
            return []
        shared = set.intersection(*(set(archive.usable) for archive in self.archives))
        return [digest for digest in self.archives[0].usable if digest in shared]

    def archived_solves(self, digests: list[bytes]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the flat fields with these `digests`, and each model's solves of them."""
        fields, solves = zip(*(archive.read(digests) for archive in self.archives), strict=True)
        return fields[0], list(map(ExternalSource.of_archived, self.sources, solves))

    def gradient(
        self, derivatives: Derivatives, coefficients: Array, log_weights: Array
    ) -> tuple[Array, Array]:
        unknowns, failures = self._unknowns, [source.first_failure for source in self.sources]
        # A path that has diverged is not shown to the model.
        is_tame = np.all(np.abs(np.asarray(coefficients)) < _DIVERGED, axis=1, keepdims=True)
        coefficients = np.where(is_tame, coefficients, 0)
        latents = np.asarray(apply_map(unknowns.field_map, coefficients))
        table, _, (fields, *outputs) = self.solve(latents, range(len(latents)))
        table[~is_tame[:, 0], latents.shape[1] :] = np.nan
        for source, failure in zip(self.sources, failures, strict=True):
            # No proposal is rejected for a failure on the way.
            source.first_failure = failure
        values, slopes = _at_rows(derivatives, table, log_weights)
        slopes = self.pull_back(latents, [fields, *outputs], slopes)
        return values, to_coefficients(unknowns.field_map, coefficients, slopes)

    def pull_back(self, latents: np.ndarray, solves: list[np.ndarray], slopes: Array) -> np.ndarray:
        """Pull `slopes` with respect to the program's rows back to the latent fields."""
        unknowns, (fields, *outputs) = self._unknowns, solves
        edges = np.cumsum([latents.shape[1], *(flat.shape[1] for flat in outputs[:-1])])
        direct, *parts = np.split(np.asarray(slopes), edges, axis=1)
        through = np.zeros(fields.shape)
        for source, flat, feature_slopes in zip(self.sources, outputs, parts, strict=True):
            through += source.pull_back(fields, flat, feature_slopes)
        with np.errstate(all="ignore"):
            total = (direct + unknowns.pulled_back(latents, through)).astype(latents.dtype)
        total[~np.isfinite(total)] = 0
        return total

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

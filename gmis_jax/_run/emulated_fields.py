"""Turn an emulator's draws into fields, and its predictions into all that a solve would give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.batching import in_batches, lengthened, padded
from .._emulator.field_draws import FieldDraws
from .._emulator.fitting import EmulatorFit
from .._emulator.forecasts import Forecaster
from .._emulator.likelihood import EmulatedLikelihood
from .._emulator.model import Model
from .._tracing.tracing import trace
from .running_moments import Moments
from .store import Keeper

_shares = jax.jit(EmulatedLikelihood.shares)


class Draws(NamedTuple):
    """An emulator's draws as in a `Record`, with a row each and no extras among the `outputs`.

    `moments` are of the whole fields, and `forecasts` are the forecaster's predictions.
    """

    fields: np.ndarray
    squared_norm: np.ndarray
    branches: np.ndarray
    outputs: np.ndarray
    forecasts: np.ndarray
    moments: Moments


class Converter:
    """Turns an emulator's draws into fields and outputs.

    The same `key` gives the same values to the directions that the emulator does not see.
    """

    def __init__(
        self, model: Model, keeper: Keeper, forecaster: Forecaster, key: np.ndarray
    ) -> None:
        self._rows, self.assessment = model.prior.rows, model.evaluator.assessment
        self.keeper, self.forecaster, self._key = keeper, forecaster, key
        self._numbers = [number for branch in model.terms for number in branch]
        unknowns, terms = self.assessment.unknowns, self.assessment.structure.terms
        *self._edges, width = np.cumsum(
            [unknowns.latent_size, *(terms[n].size for n in self._numbers)]
        ).tolist()
        self._program, self._constants = trace(
            self._assess_row, jax.ShapeDtypeStruct((width,), unknowns.dtype)
        )

    def shares(self, fit: EmulatorFit, points: np.ndarray) -> np.ndarray:
        """Return each branch's share of the likelihood at each point."""
        found = in_batches(lambda rows: _shares(fit.likelihood, rows), points, self._rows)
        return found.astype(float)

    def convert(self, draws: FieldDraws, modes: np.ndarray | None = None) -> Draws:
        """Return the fields, outputs and forecasts of some `draws`.

        With no `modes` the draws serve only to be compared, and no field is stored.
        """
        unknowns, keeper, fit = self.assessment.unknowns, self.keeper, draws.fit
        count, size, is_kept = len(draws.points), self._rows, modes is not None
        modes = np.zeros(count, int) if modes is None else modes
        moments = Moments.empty(modes.max() + 1, unknowns.layout.size)
        stored, parts = np.empty((count * is_kept, keeper.layout.size), keeper.dtype), []
        generator = np.random.default_rng(self._key)
        for start in range(0, count, size):
            rows = slice(start, start + size)
            coefficients = draws.coefficients(rows, generator)
            latents = unknowns.latents_at(coefficients, size)
            batch = padded(latents, size)[None]
            fields = np.asarray(keeper.fields(batch))[0, : len(latents)]
            moments = moments.add(fields, modes[rows])
            if is_kept:
                kept = keeper.kept(batch)
                stored[rows] = fields if kept is None else np.asarray(kept)[0, : len(fields)]
            outputs = fit.predict(cells := latents[:, : unknowns.latents.size])
            forecasts = self.forecaster.predict(fit, cells, outputs, generator)
            norms = np.einsum("ij,ij->i", coefficients, coefficients)
            parts.append((norms, *self.assess(latents, fit.features(outputs)), forecasts))
        norms, branches, outputs, forecasts = map(np.concatenate, zip(*parts, strict=True))
        return Draws(stored, norms, branches, outputs, forecasts, moments)

    def assess(self, latents: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the branches' log-likelihoods and the outputs. Missing scores are taken as 0."""
        table = np.hstack([lengthened(latents, self._edges[0]), features])
        return in_batches(lambda rows: self._program(self._constants, rows), table, self._rows)

    def _assess_row(self, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the log-likelihoods and outputs of one row of a latent field and its features.

        A term that several branches share is read from one in which it is finite.
        """
        latent, *features = jnp.split(row, self._edges)
        by_term: dict[int, jax.Array] = {}
        for number, part in zip(self._numbers, features, strict=True):
            by_term[number] = jnp.where(jnp.isnan(part), by_term.get(number, part), part)
        numbers = range(len(self.assessment.structure.terms))
        every = [
            by_term[n] if n in by_term else self.assessment.features([n], latent) for n in numbers
        ]
        return self.assessment.of_features(latent, every)

"""Turn the emulator's points into fields, and its predictions into all that a solve would give."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.batching import in_batches, padded
from .._emulator.fitting import Fit
from .._emulator.likelihood import EmulatedLikelihood
from .._emulator.model import Model
from .._emulator.process import Process
from .._evaluation.extras import in_parts, size_of
from .._evaluation.tracing import trace
from .running_moments import Moments
from .store import Keeper

_predicted, _shares = jax.jit(Process.__call__), jax.jit(EmulatedLikelihood.shares)


class Predictions(NamedTuple):
    """Many data would fill the memory, so `features` gives those of a few rows at a time."""

    features: Callable[[slice], np.ndarray]
    extras: np.ndarray


class Draws(NamedTuple):
    """As a `Record` has them, with one row for each draw. `moments` are of the whole fields."""

    fields: np.ndarray
    squared_norm: np.ndarray
    branches: np.ndarray
    outputs: np.ndarray
    moments: Moments


class Converter:
    """The same `key` gives the same values to the directions that the emulator does not see."""

    def __init__(self, model: Model, keeper: Keeper, key: np.ndarray) -> None:
        self._reduction, self.assessment = model.reduction, model.evaluator.assessment
        self.keeper, self._key = keeper, key
        self._has_extras = any(model.problem(0).extra_sizes)
        self._numbers = [number for branch in model.terms for number in branch]
        unknowns, terms = self.assessment.unknowns, self.assessment.structure.terms
        *self._edges, width = np.cumsum(
            [unknowns.latent_size, *(terms[n].size for n in self._numbers)]
        ).tolist()
        self._program, self._constants = trace(
            self._assessed, jax.ShapeDtypeStruct((width,), unknowns.dtype)
        )

    def predictions(
        self, fit: Fit, points: np.ndarray, further_errors: np.ndarray | None = None
    ) -> Predictions:
        """With `further_errors`, even none, each row's extras get one of those or of the fit's own.
        The errors of the data have widened the draws instead."""
        outputs = self._outputs(fit.likelihood.process, points)
        extras = np.zeros((len(points), 0))
        if self._has_extras:
            process, means, scales, errors = fit.forecaster()
            extras = means + scales * self._outputs(jax.device_put(process), points)
            if further_errors is not None:
                extras += self._by_lot(np.vstack([errors, further_errors]), len(points))
        return Predictions(lambda rows: fit.features(outputs[rows]), extras)

    def _outputs(self, process: Process, points: np.ndarray) -> np.ndarray:
        return in_batches(lambda rows: _predicted(process, rows), points, self._reduction.rows)

    def _by_lot(self, errors: np.ndarray, count: int) -> np.ndarray:
        known = errors[np.isfinite(errors).any(axis=1)]
        lots = np.random.default_rng(self._key).random(count) * len(known)
        return np.nan_to_num(known[lots.astype(int)]) if len(known) else np.zeros(errors.shape[1])

    def shares(self, fit: Fit, points: np.ndarray) -> np.ndarray:
        """Of each branch, at each point."""
        size = self._reduction.rows
        return in_batches(lambda rows: _shares(fit.likelihood, rows), points, size).astype(float)

    def draws(
        self, points: np.ndarray, predictions: Predictions, modes: np.ndarray | None = None
    ) -> Draws:
        """With no `modes` they serve only to be compared. No field is then stored, and all batches
        are alike in what the emulator does not see."""
        unknowns, keeper, size = self.assessment.unknowns, self.keeper, self._reduction.rows
        is_kept, modes = modes is not None, np.zeros(len(points), int) if modes is None else modes
        moments = Moments.empty(modes.max() + 1, unknowns.layout.size)
        stored, parts = np.empty((len(points) * is_kept, keeper.layout.size), keeper.dtype), []
        for number, start in enumerate(range(0, len(points), size)):
            rows = slice(start, start + size)
            latents, squares = self._reduction.latents(
                padded(points[rows], size), self._key, number * is_kept
            )
            fields = np.asarray(keeper.fields(latents[None]))[0, : len(modes[rows])]
            moments = moments.add(fields, modes[rows])
            if is_kept:
                kept = keeper.kept(latents[None])
                stored[rows] = fields if kept is None else np.asarray(kept)[0, : len(fields)]
            table = np.hstack(
                [latents, padded(predictions.features(rows), size, 0, unknowns.dtype)]
            )
            parts.append(jax.device_get((squares, *self._program(self._constants, table))))
        norms, branches, outputs = (
            np.concatenate(own)[: len(points)] for own in zip(*parts, strict=True)
        )
        traced, outside = np.hsplit(
            predictions.extras, [sum(map(size_of, self.assessment.traced_extras))]
        )
        outputs = np.hstack(
            [outputs, traced, in_parts(outside, outputs.dtype)], dtype=outputs.dtype
        )
        return Draws(stored, norms, branches, outputs, moments)

    def _assessed(self, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A term that several branches share is read from one in which it is finite."""
        latent, *features = jnp.split(row, self._edges)
        by_term: dict[int, jax.Array] = {}
        for number, own in zip(self._numbers, features, strict=True):
            by_term[number] = jnp.where(jnp.isnan(own), by_term.get(number, own), own)
        numbers = range(len(self.assessment.structure.terms))
        every = [
            by_term[n] if n in by_term else self.assessment.features([n], latent) for n in numbers
        ]
        return self.assessment.of_features(latent, every)

"""Turn the emulator's points into fields, and its predictions into all that a solve would give."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.batching import in_batches, padded
from .._emulator.fitting import Fit
from .._emulator.likelihood import EmulatedLikelihood
from .._emulator.process import Process
from .._emulator.reduction import Reduction
from .._evaluation.assessment import Assessment
from .._evaluation.extras import in_parts, size_of
from .._priors.maps import apply_map
from .running_moments import Moments
from .store import Keeper

_predicted = jax.jit(Process.__call__)


@jax.jit
def _shares(likelihood: EmulatedLikelihood, points: jax.Array) -> jax.Array:
    return jax.nn.softmax(likelihood.by_branch(likelihood.process(points)), axis=1)


class Draws(NamedTuple):
    """As a `Record` has them, with one row for each draw."""

    fields: np.ndarray
    squared_norm: np.ndarray
    branches: np.ndarray
    outputs: np.ndarray


class Converter:
    """The same `key` gives the same values to the directions that the emulator does not see."""

    def __init__(
        self, reduction: Reduction, assessment: Assessment, keeper: Keeper, key: np.ndarray
    ) -> None:
        self._reduction, self._assessment, self._keeper, self._key = (
            reduction,
            assessment,
            keeper,
            key,
        )
        terms, branches = assessment.structure.terms, assessment.structure.branches
        self._numbers = [number for branch in branches for number in branch.terms]
        *self._edges, self._data = np.cumsum([terms[n].size for n in self._numbers]).tolist()
        self._assessed = jax.jit(jax.vmap(self._assess))

    def predictions(self, fit: Fit, points: np.ndarray) -> np.ndarray:
        """In the form of `Solves.outputs`."""
        process = jax.device_put(fit.process)
        outputs = in_batches(lambda rows: _predicted(process, rows), points, self._reduction.batch)
        return fit.predicted(outputs.astype(float))

    def with_errors(self, predictions: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The extras of each row get one of the `errors`. The data's have widened the posterior."""
        own, generator = errors[:, self._data :], np.random.default_rng(self._key)
        if len(known := own[np.isfinite(own).any(axis=1)]):
            lots = (generator.random(len(predictions)) * len(known)).astype(int)
            predictions[:, self._data :] += np.nan_to_num(known[lots])
        return predictions

    def shares(self, fit: Fit, points: np.ndarray) -> np.ndarray:
        """Of each branch, at each point."""
        batch = self._reduction.batch
        return in_batches(lambda rows: _shares(fit.likelihood, rows), points, batch).astype(float)

    def draws(
        self, points: np.ndarray, predictions: np.ndarray, modes: np.ndarray
    ) -> tuple[Draws, Moments]:
        assessment, keeper, count, data = self._assessment, self._keeper, len(points), self._data
        moments = Moments.empty(modes.max() + 1, assessment.unknowns.layout.size)
        stored, parts = np.empty((count, keeper.layout.size), keeper.dtype), []
        for rows, coefficients, latents in self._batches(points):
            fields = np.asarray(keeper.fields(latents[None]))[0, : len(modes[rows])]
            moments, kept = moments.add(fields, modes[rows]), keeper.kept(latents[None])
            stored[rows] = fields if kept is None else np.asarray(kept)[0, : len(fields)]
            features = padded(predictions[rows, :data], len(latents), 0, assessment.unknowns.dtype)
            parts.append(
                jax.device_get(
                    (jnp.sum(coefficients**2, axis=1), *self._assessed(latents, features))
                )
            )
        norms, branches, outputs = (np.concatenate(own)[:count] for own in zip(*parts, strict=True))
        traced, outside = np.hsplit(
            predictions[:, data:], [sum(map(size_of, assessment.traced_extras))]
        )
        outputs = np.hstack(
            [outputs, traced, in_parts(outside, outputs.dtype)], dtype=outputs.dtype
        )
        return Draws(stored, norms, branches, outputs), moments

    def _batches(self, points: np.ndarray) -> Iterator[tuple[slice, jax.Array, jax.Array]]:
        size, field_map = self._reduction.batch, self._assessment.unknowns.field_map
        for number, start in enumerate(range(0, len(points), size)):
            rows = slice(start, start + size)
            coefficients = self._reduction.coefficients(
                padded(points[rows], size), self._key, number
            )
            yield rows, coefficients, apply_map(field_map, coefficients)

    def _assess(self, latent: jax.Array, features: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A term that several branches share is read from one in which it is finite."""
        by_term: dict[int, jax.Array] = {}
        for number, own in zip(self._numbers, jnp.split(features, self._edges), strict=True):
            by_term[number] = jnp.where(jnp.isnan(own), by_term.get(number, own), own)
        return self._assessment.of_features(latent, [by_term[n] for n in sorted(by_term)])

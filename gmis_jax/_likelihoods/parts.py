"""The two halves of every likelihood.

A `Reader` turns a model's output into features of order 1, in float64 if the model is a black box.
A `Law` turns features into a log-likelihood, in JAX. Without derivatives, warm-up learns the
features as functions of the unknowns.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.units import PURE, Target
from .._models.external_model import ExternalModel
from .._models.worker import split
from .._priors.hyperparameter import Hyperparameter
from .observations import Observations


class Reader(abc.ABC):
    name: str
    size: int
    # The unit to which `flat` converts any quantities.
    target: Target = PURE
    # Features times `precision` are in the unit `scale_name`, which is that of the noise if known.
    precision: np.ndarray | float = 1.0
    knows_noise = True
    scale_name = "in its value"

    def name_entry(self, index: int) -> str:
        return self.name if self.size == 1 else f"output {index} of {self.name}"

    @abc.abstractmethod
    def flat(self, output: Any, xp: Any) -> Any:
        """Check one output, and return it as `size` numbers. `xp` is NumPy or jax.numpy."""

    @abc.abstractmethod
    def features(self, flat: Any, xp: Any) -> Any:
        """Return the features of flat outputs, (..., size). NaN marks a failed solve."""

    @abc.abstractmethod
    def outputs(self, features: np.ndarray) -> np.ndarray:
        """Invert `features`, with NaN for the data that were not observed."""

    def pulled_back(self, flat: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn gradients with respect to the features into those for the flat outputs."""
        return slopes


class Source(NamedTuple):
    model: Callable[[Any], Any]
    reader: Reader

    @property
    def is_external(self) -> bool:
        return isinstance(self.model, ExternalModel)


class Law(eqx.Module):
    @abc.abstractmethod
    def value(self, features: jax.Array) -> jax.Array: ...

    def assessed(self, features: jax.Array, spare: jax.Array) -> tuple[jax.Array, ...]:
        """Return the value, the mean squared normalised misfit, and any hyperparameters' scores.

        The scores are drawn by the standard normals `spare`.
        """
        return self.value(features), jnp.zeros(()), spare

    def precisions(self, features: jax.Array) -> jax.Array:
        """Return the curvature to expect of the value in each feature."""
        return jnp.ones_like(features)

    @property
    def is_least_squares(self) -> bool:
        """Whether the value is −½ |features|² and a constant."""
        return False


class Pointwise(NamedTuple):
    """Each datum's log-likelihood and a noisy replica of it, both (chain, draw, datum)."""

    log_likelihood: np.ndarray
    replicated: np.ndarray


class Noise(abc.ABC):
    """What a data set's noise is, apart from the functions that predict it."""

    observations: Observations
    reader: Reader
    law: Law
    hyperparameter: Hyperparameter | None = None

    def recorded(self, most: int) -> np.ndarray:
        """Return the flat indices of up to `most` data, whose features each draw keeps."""
        rows = np.flatnonzero(self.observations.observed)
        return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]

    @abc.abstractmethod
    def pointwise(
        self,
        rows: np.ndarray,
        features: np.ndarray,
        scores: np.ndarray,
        generator: np.random.Generator,
    ) -> Pointwise:
        """Return the log-likelihoods and noisy replicas of the data at `rows`.

        Their `features` are (..., source, datum).
        """

    @abc.abstractmethod
    def predicted(self, rows: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Return the predictions, without noise, of the data at `rows`.

        The `features` are the model's own, (..., datum).
        """

    @abc.abstractmethod
    def typical_errors(self, rows: np.ndarray, features: np.ndarray, scores: np.ndarray) -> Any:
        """Return about the sd of the noise of the data at `rows`, in one draw."""

    def is_beyond_its_table(self, scores: np.ndarray) -> np.ndarray:
        """Return whether an unknown level's prior is inaccurate at each draw of the `scores`."""
        return np.zeros(scores.shape[:-1], bool)

    def in_present_precision(self) -> "Noise":
        """Return this noise with features that JAX can hold, if its precision was switched."""
        return self

    def fingerprint(self) -> np.ndarray | None:
        """Return numbers by which a checkpoint knows this noise."""
        return None


def by_status(features: jax.Array, value: jax.Array) -> jax.Array:
    value = jnp.where(jnp.isinf(features).any(), -jnp.inf, value)
    return jnp.where(jnp.isnan(features).any(), jnp.nan, value)


class DataLikelihood:
    """A model, its data and their noise."""

    def __init__(self, forward: Callable[[Any], Any], noise: Noise, *others: Source) -> None:
        if not callable(forward):
            raise TypeError(
                f"`forward` must be a function from a field to predictions, but got a "
                f"{type(forward).__name__}. For a matrix A, pass `lambda u: A @ u`."
            )
        self._forward, self._latest_noise, self._others = forward, noise, others

    @property
    def _noise(self) -> Noise:
        self._latest_noise = self._latest_noise.in_present_precision()
        return self._latest_noise

    @property
    def _sources(self) -> tuple[Source, ...]:
        return Source(self._forward, self._noise.reader), *self._others

    @property
    def forward(self) -> Callable[[Any], Any]:
        """The model, from a field to its predictions."""
        return self._forward

    @property
    def data(self) -> np.ndarray:
        """The observations, as a read-only array without any axes of length 1."""
        return self._noise.observations.values

    def __call__(self, field: Any) -> jax.Array:
        """Solve the model at one field, and compare it with the data.

        Args:
            field: An array, or a dict of them for named unknowns.

        Returns:
            The log-likelihood, with any unknown noise level integrated out.
        """
        features = []
        for model, reader in self._sources:
            output = split(model(field))[0]
            is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))
            xp = jnp if is_jax or isinstance(jax.tree.leaves(field)[0], jax.core.Tracer) else np
            with np.errstate(all="ignore"):
                features.append(jnp.asarray(reader.features(reader.flat(output, xp), xp), float))
        return self._noise.law.value(jnp.concatenate(features))

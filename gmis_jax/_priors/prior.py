"""What every prior is: a map from standard normal coefficients, in two steps.

The first gives a latent field of order 1, which any precision can hold. The second gives that its
units, in JAX for a JAX model and in float64 for a black box.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import hardware
from .._base.batching import in_batches
from .._base.checks import whole_number
from .._base.coordinates import Mesh
from .._base.distributions import read_distribution
from .._base.labels import Labels
from .._base.memory import require_room
from .._base.random import as_key
from .far_tails import widened
from .hyperparameter import Hyperparameter
from .maps import DiagonalMap, Map, apply_map
from .quantiles import tabulated

# A transform is given this many values at once, when it is called from the host.
_TRANSFORMED_AT_ONCE = 2**16


class BasePrior(abc.ABC):
    eigenvalues: np.ndarray
    _mesh: Mesh | None
    _hyperparameters: tuple[Hyperparameter, ...]
    _error: float
    # Those of the entries, to which a labelled adjoint is matched.
    _labels: Labels = None

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def _latent(self) -> tuple[Map, np.ndarray]:
        """The map to the latent field, and the unit of each latent value."""

    @abc.abstractmethod
    def _in_units(self, latents: Any, xp: Any) -> Any:
        """Map latent fields (row, latent) to fields (row, point), in NumPy or jax.numpy."""

    @abc.abstractmethod
    def _pulled_back(self, latents: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn gradients with respect to the points into those with respect to the latents."""

    def _as_of(self, version: int) -> "BasePrior":
        """Return the prior with the coefficients that it had in a checkpoint of this version."""
        return self

    @property
    def points(self) -> np.ndarray | None:
        """The mesh, (n,) or (n, dim), or None if the prior has none."""
        return self._mesh and self._mesh.as_given()

    def field(self, coefficients: Any) -> jax.Array:
        """Map whitened coefficients to fields.

        Args:
            coefficients: An array (..., len(eigenvalues)). Under the prior they are standard
                normal.

        Returns:
            The fields, (..., *shape).
        """
        coefficients = jnp.asarray(coefficients, float)
        if coefficients.shape[-1:] != self.eigenvalues.shape:
            raise ValueError(
                f"`coefficients` must have {len(self.eigenvalues)} values on its last axis, "
                f"one per eigenvalue, but got shape {coefficients.shape}."
            )
        latents = apply_map(self._latent[0], coefficients.reshape(-1, len(self.eigenvalues)))
        return self._in_units(latents, jnp).reshape(coefficients.shape[:-1] + self.shape)

    def sample(self, draws: int, seed: int | jax.Array = 0) -> jax.Array:
        """Draw fields from the prior.

        Args:
            draws: The number of fields.
            seed: An integer or a JAX key.

        Returns:
            The fields, (draws, *shape).
        """
        shape = (whole_number("draws", draws), len(self.eigenvalues))
        require_room("draws", shape[0], 8 * (shape[1] + math.prod(self.shape)))
        return self.field(jax.random.normal(as_key(seed), shape))

    def transform(self, fn: Callable[[Any], Any]) -> "TransformedPrior":
        """Pass the prior's fields through a function.

        Args:
            fn: A JAX function from a field to one real array, such as `jnp.exp`.

        Returns:
            The prior of `fn(field)`. A run's results are in its units.
        """
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of a field, such as jnp.exp, but got {fn!r}.")
        return TransformedPrior(self, fn)


class DistributionPrior(BasePrior):
    """Independent parameters that follow a SciPy distribution."""

    def __init__(self, name: str, value: Any) -> None:
        distribution = read_distribution(name, value)
        table = widened(name, tabulated(name, distribution), distribution, upwards=True)
        self._quantiles, self._shape = table.quantiles, distribution.shape
        self.eigenvalues = np.ones(distribution.low.size)
        self._mesh, self._hyperparameters, self._error = None, (), 0.0
        self._labels = distribution.labels

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def _latent(self) -> tuple[Map, np.ndarray]:
        return DiagonalMap(self.eigenvalues), self.eigenvalues

    def _in_units(self, latents: Any, xp: Any) -> Any:
        return self._quantiles(latents, xp)

    def _pulled_back(self, latents: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        ahead, behind = (self._quantiles(latents + step, np) for step in (5e-4, -5e-4))
        return slopes * (ahead - behind) * 1e3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TransformedPrior(BasePrior):
    """The prior of `fn(field)`, as `transform` returns it.

    Attributes:
        base: The prior of the field.
        fn: The JAX function that is applied to each field.
    """

    base: BasePrior
    fn: Callable[[Any], Any]

    def __post_init__(self) -> None:
        vars(self).update(
            eigenvalues=self.base.eigenvalues,
            _mesh=self.base._mesh if self.shape == self.base.shape else None,
            _labels=self.base._labels if self.shape == self.base.shape else None,
            _hyperparameters=self.base._hyperparameters,
            _error=self.base._error,
        )

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of what `fn` returns."""
        try:
            found = jax.eval_shape(self._of_one, jnp.zeros(math.prod(self.base.shape)))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".partition("\n")[0]
            raise TypeError(
                f"JAX could not trace `fn` on a field of shape {self.base.shape} ({cause}). Write "
                "it with jax.numpy, and return one real array."
            ) from error
        return found.shape

    def _of_one(self, flat: jax.Array) -> jax.Array:
        with hardware.full_precision():
            value = jnp.asarray(self.fn(flat.reshape(self.base.shape)))
        if jnp.iscomplexobj(value):
            raise TypeError("it returned complex values")
        return value.astype(flat.dtype)

    def _of_rows(self, rows: jax.Array) -> jax.Array:
        return jax.vmap(self._of_one)(rows).reshape(len(rows), math.prod(self.shape))

    @property
    def _latent(self) -> tuple[Map, np.ndarray]:
        return self.base._latent

    def _in_units(self, latents: Any, xp: Any) -> Any:
        fields = self.base._in_units(latents, xp)
        return self._of_rows(fields) if xp is jnp else self._on_host(self._compiled[0], fields)

    def _pulled_back(self, latents: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        table = np.hstack([self.base._in_units(latents, np), slopes])
        return self.base._pulled_back(latents, self._on_host(self._compiled[1], table))

    @functools.cached_property
    def _compiled(self) -> tuple[Callable[[Any], jax.Array], ...]:
        def pulled_back(table: jax.Array) -> jax.Array:
            fields, slopes = jnp.split(table, [math.prod(self.base.shape)], axis=1)
            return jax.vjp(self._of_rows, fields)[1](slopes)[0]

        # A new function, so that JAX traces `fn` again.
        return jax.jit(lambda rows: self._of_rows(rows)), jax.jit(pulled_back)

    def _on_host(self, function: Callable[[Any], jax.Array], rows: np.ndarray) -> np.ndarray:
        batch = int(np.clip(_TRANSFORMED_AT_ONCE // rows.shape[1], 1, 128))
        return in_batches(function, rows, batch).astype(float)

    def _as_of(self, version: int) -> BasePrior:
        # A new one has nothing compiled, so `fn` sees the present values of its globals.
        return TransformedPrior(self.base._as_of(version), self.fn)

    def __repr__(self) -> str:
        return f"{self.base!r}.transform({getattr(self.fn, '__name__', 'fn')})"


def untransformed(prior: BasePrior) -> BasePrior:
    return untransformed(prior.base) if isinstance(prior, TransformedPrior) else prior

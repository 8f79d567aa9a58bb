"""One prior, or a dict of them, as a single vector of whitened coefficients."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Array
from .._base.batching import in_batches
from .gaussian import GaussianPrior
from .maps import DiagonalMap, LinearMap

Prior = GaussianPrior | Mapping[str, GaussianPrior]


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a flat vector splits into the user's arrays. `names` is None for a bare array."""

    names: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, example: Any) -> "Layout":
        if isinstance(example, Mapping):
            return cls(tuple(example), tuple(part.shape for part in example.values()))
        return cls(None, (example.shape,))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, flat: Any) -> list[Any]:
        """(..., size) to one array (..., *shape) for each part."""
        parts, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            parts.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return parts

    def unflatten(self, flat: Any) -> Any:
        parts = self.split(flat)
        return parts[0] if self.names is None else dict(zip(self.names, parts, strict=True))

    def flatten(self, value: Any) -> jax.Array:
        parts = [value] if self.names is None else [value[name] for name in self.names]
        return jnp.concatenate([jnp.ravel(part) for part in parts])


class FieldMap(eqx.Module):
    """Whitened coefficients to flat fields. `positions[i]` selects the coefficients of part i."""

    mean: Float[Array, " point"]
    maps: tuple[LinearMap, ...]
    positions: tuple[Int[Array, " _"], ...]

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row point"]:
        if len(self.maps) == 1:
            return self.mean + self.maps[0](coefficients)
        parts = zip(self.maps, self.positions, strict=True)
        centred = [linear(coefficients[:, own]) for linear, own in parts]
        return self.mean + jnp.concatenate(centred, axis=1)

    def centred(self) -> "FieldMap":
        zero = jax.device_put(np.zeros(self.mean.shape, self.mean.dtype))
        return FieldMap(zero, self.maps, self.positions)


map_fields = jax.jit(FieldMap.__call__)


class Unknowns:
    """The priors of a run, with their coefficients merged so that the influential ones lead."""

    def __init__(self, prior: Prior) -> None:
        named = isinstance(prior, Mapping)
        self.priors = list(prior.values()) if isinstance(prior, Mapping) else [prior]
        if not self.priors or not all(isinstance(part, GaussianPrior) for part in self.priors):
            raise TypeError(
                f"`prior` must be a GaussianPrior or a dict of them, but got {prior!r}. "
                "Build one with gm.GaussianPrior.from_kernel(kernel, points)."
            )
        self.layout = Layout.of(prior)
        if named and not all(isinstance(name, str) for name in self.layout.names or ()):
            raise TypeError(f"The keys of `prior` must be strings, but got {self.layout.names}.")
        shares = [_relative_eigenvalues(part) for part in self.priors]
        merged = np.concatenate(shares)
        order = np.argsort(-merged, kind="stable")
        self.relative_eigenvalues = merged[order]
        self.dimension = len(order)
        self.positions = np.split(
            np.argsort(order), np.cumsum([len(s) for s in shares[:-1]], dtype=int)
        )
        self.points = [part.points for part in self.priors]
        self.field_map: FieldMap = jax.device_put(
            FieldMap(
                np.concatenate([part.mean.ravel() for part in self.priors]),
                tuple(part._map for part in self.priors),
                tuple(self.positions),
            )
        )
        self.dtype = self.field_map.mean.dtype

    def fields(self, coefficients: np.ndarray, batch: int) -> np.ndarray:
        return in_batches(functools.partial(map_fields, self.field_map), coefficients, batch)


def _relative_eigenvalues(prior: GaussianPrior) -> np.ndarray:
    if isinstance(prior._map, DiagonalMap):
        # Independent parameters have units of their own, so none outranks another.
        return np.ones(len(prior.eigenvalues))
    return prior.eigenvalues / prior.eigenvalues[0]

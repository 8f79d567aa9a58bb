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
from .._base.batching import in_batches, lengthened
from .._base.checks import jax_can_hold, require_jax_can_hold
from .._base.distributions import is_distribution
from .._base.labels import Labels
from . import factors
from .hierarchy import merged_spectra
from .maps import DiagonalMap, Map, apply_map
from .prior import BasePrior, DistributionPrior, untransformed

# A `GaussianPrior`, a transform of one, a SciPy distribution, or a dict of those.
Prior = Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a flat vector splits into the user's arrays. `names` is None for a bare array."""

    names: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]
    labels: tuple[Labels, ...] = dataclasses.field(default=(), compare=False)

    @classmethod
    def of(cls, example: Any) -> "Layout":
        if isinstance(example, Mapping):
            return cls(tuple(example), tuple(part.shape for part in example.values()))
        return cls(None, (example.shape,))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, flat: Any) -> list[Any]:
        """Split (..., size) into one array (..., *shape) for each part."""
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
    """The map from whitened coefficients to latent fields.

    `positions[i]` selects the coefficients of part i.

    The coefficients at `scores`, which stand for hyperparameters, follow the parts unchanged.
    """

    maps: tuple[Map, ...]
    positions: tuple[Int[Array, " _"], ...]
    scores: Int[Array, " score"]

    def __call__(self, coefficients: Float[Array, "row coefficient"]) -> Float[Array, "row latent"]:
        if len(self.maps) == 1:
            latents = [self.maps[0](coefficients[:, : len(self.positions[0])])]
        else:
            parts = zip(self.maps, self.positions, strict=True)
            latents = [part_map(coefficients[:, places]) for part_map, places in parts]
        if len(self.scores):
            latents.append(coefficients[:, self.scores])
        return jnp.concatenate(latents, axis=1)


class Unknowns:
    """The priors of a run, with their coefficients merged so that the influential ones lead.

    The last `spare` coefficients belong to no prior: the likelihood draws its noise levels by them.
    """

    def __init__(self, prior: Any, spare: int = 0, version: int = factors.VERSION) -> None:
        names = tuple(prior) if isinstance(prior, Mapping) else None
        if names is not None and not (names and all(isinstance(name, str) for name in names)):
            raise TypeError(f"The keys of `prior` must be one or more strings, but got {names}.")
        given = prior.items() if names else [(None, prior)]
        self.priors = [_checked(name, part, version) for name, part in given]
        self.version = version
        labels = tuple(part._labels for part in self.priors)
        self.layout = Layout(names, tuple(part.shape for part in self.priors), labels)
        self.meshes = tuple(part._mesh for part in self.priors)
        maps, units = zip(*(part._latent for part in self.priors), strict=True)
        self.latents = Layout(None, tuple(unit.shape for unit in units))
        self.hyperparameters = tuple(
            hyperparameter.within(name)
            for name, part in zip(names or [None], self.priors, strict=True)
            for hyperparameter in part._hyperparameters
        )
        self.spectra = list(map(_relative_eigenvalues, self.priors))
        self.relative_eigenvalues, positions = merged_spectra(self.spectra)
        self.dimension = len(self.relative_eigenvalues) + spare
        self.score_positions = np.concatenate(
            [
                places[: sum(hyperparameter.size for hyperparameter in part._hyperparameters)]
                for places, part in zip(positions, self.priors, strict=True)
            ]
        )
        scores = np.append(self.score_positions, np.arange(self.dimension - spare, self.dimension))
        self.latent_size = self.latents.size + len(scores)
        self.field_map: FieldMap = jax.device_put(FieldMap(maps, tuple(positions), scores))
        self.dtype = jnp.result_type(float)
        self.is_transformed = any(untransformed(part) is not part for part in self.priors)
        if self.is_transformed:
            self.require_precision()

    def latents_at(self, coefficients: np.ndarray, batch: int) -> np.ndarray:
        return in_batches(functools.partial(apply_map, self.field_map), coefficients, batch)

    def in_units(self, latents: Any, xp: Any) -> Any:
        """Map latents to flat fields (..., point), in jax.numpy, or in NumPy and float64."""
        rows = latents.reshape(-1, latents.shape[-1])
        parts = zip(self.priors, self.latents.split(rows.astype(float)), strict=True)
        with np.errstate(over="ignore"):
            fields = [part._in_units(latent, xp) for part, latent in parts]
        flat = fields[0] if len(fields) == 1 else xp.concatenate(fields, axis=1)
        return flat.reshape(*latents.shape[:-1], self.layout.size)

    def pulled_back(self, latents: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn gradients with respect to the flat fields into those for the latents."""
        part_slopes = (part.reshape(len(slopes), -1) for part in self.layout.split(slopes))
        parts = zip(
            self.priors, self.latents.split(latents.astype(float)), part_slopes, strict=True
        )
        pulled = np.hstack([part._pulled_back(*arguments) for part, *arguments in parts])
        return lengthened(pulled, self.latent_size)

    @functools.cached_property
    def typical(self) -> np.ndarray:
        """The prior's median and one sd to each side, before any transform, (3, point)."""
        bases = [untransformed(part) for part in self.priors]
        scores = np.array([[0.0], [-1], [1]])
        return np.hstack([base._in_units(scores + 0 * base._latent[1], np) for base in bases])

    @property
    def fits_precision(self) -> bool:
        return jax_can_hold(self._sizes)

    @property
    def _sizes(self) -> np.ndarray:
        return np.abs(self.typical).max(axis=0)

    def require_precision(self) -> None:
        require_jax_can_hold("The `prior`", self._sizes)


def _checked(name: str | None, prior: Any, version: int) -> BasePrior:
    argument = "prior" if name is None else f"prior[{name!r}]"
    if is_distribution(prior):
        return DistributionPrior(argument, prior)
    if not isinstance(prior, BasePrior):
        raise TypeError(
            f"`{argument}` must be a GaussianPrior or a frozen scipy.stats distribution, and "
            f"`prior` may be a dict of those, but got {prior!r}. Build one with "
            "gm.GaussianPrior.from_kernel(kernel, points), or fix a number with "
            "gm.GaussianPrior.independent(value, 0)."
        )
    return prior._as_of(version)


def _relative_eigenvalues(prior: BasePrior) -> np.ndarray:
    if isinstance(prior._latent[0], DiagonalMap):
        # Independent parameters have units of their own, so none outranks another.
        return np.ones(len(prior.eigenvalues))
    return prior.eigenvalues / prior.eigenvalues[0]

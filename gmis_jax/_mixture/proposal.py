"""A fitted proposal, in a form that carries over to another mesh."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, final

import numpy as np

from .._base.batching import in_batches, lengthened
from .._priors.maps import apply_map
from .._priors.unknowns import Unknowns
from .components import Components
from .subspace import with_precision

# A finer mesh is matched to the coarse one at no more than this many of its points.
_MAX_LANDMARKS = 2048
_MAX_MATCHED_MODES = 2048


class SearchedProblem(NamedTuple):
    """A problem's log-likelihoods at some draws, and the limit that its search reached."""

    probes: np.ndarray
    probe_values: np.ndarray
    smallest_basin: np.ndarray


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Proposal:
    """A run's frozen Gaussian mixture. Pass it to `Auto` or `MixtureIS` as `proposal`.

    Signs and order of eigenvectors differ between meshes, so coefficients do not carry over. It
    also holds each mean and direction as a field, `_shapes`, at some landmarks of each prior.

    Attributes:
        weights: The components' weights, those of the defensive ones included.
    """

    _components: Components
    _shapes: np.ndarray
    _landmarks: tuple[np.ndarray, ...]
    _points: tuple[np.ndarray | None, ...]
    _sizes: tuple[int, ...]
    _searched: SearchedProblem | None = None

    @property
    def weights(self) -> np.ndarray:
        """The components' weights, those of the wide guards included."""
        return self._components.weights

    def __repr__(self) -> str:
        rank = max(len(gaussian.stds) for gaussian in self._components.gaussians)
        return f"Proposal(components={len(self.weights)}, informed_directions={rank})"

    def _as_arrays(self) -> dict[str, np.ndarray]:
        return {
            **self._components.as_arrays(),
            "shapes": self._shapes,
            "sizes": np.array(self._sizes),
            **(self._searched._asdict() if self._searched else {}),
            **{f"landmarks{i}": landmarks for i, landmarks in enumerate(self._landmarks)},
            **{f"points{i}": points for i, points in enumerate(self._points) if points is not None},
        }

    @classmethod
    def _from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Proposal":
        parts = range(len(arrays["sizes"]))
        return cls(
            Components.from_arrays(arrays),
            arrays["shapes"],
            tuple(arrays[f"landmarks{i}"] for i in parts),
            tuple(arrays.get(f"points{i}") for i in parts),
            tuple(arrays["sizes"].tolist()),
            SearchedProblem(*(arrays[name] for name in SearchedProblem._fields))
            if "probes" in arrays
            else None,
        )

    def _components_for(self, unknowns: Unknowns, leading: int, batch: int) -> Components:
        """The same mixture in the coefficients of this run's prior."""
        at_landmarks = self._landmark_reader(unknowns)
        old_leading = len(self._components.gaussians[0].mean)
        # More modes than the old mixture has, since their order differs between meshes.
        matched = min(unknowns.dimension, max(leading, min(4 * old_leading, _MAX_MATCHED_MODES)))
        basis = _centred_fields(unknowns, np.eye(matched), at_landmarks, batch)
        # Equal scales keep a parameter's units from deciding how well it is matched.
        scales = np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
        cutoff = max(100 * np.finfo(unknowns.dtype).eps, 1e-6)
        vectors = np.linalg.lstsq((basis / scales).T, (self._shapes / scales).T, cutoff)[0].T
        gaussians = []
        for old in self._components.gaussians:
            rows, vectors = np.split(vectors, [1 + len(old.stds)])
            gaussians.append(with_precision(rows[0, :leading], rows[1:, :leading], old.stds))
        return self._components._replace(gaussians=tuple(gaussians))

    def _landmark_reader(self, unknowns: Unknowns) -> Callable[[np.ndarray], np.ndarray]:
        (sizes, meshes), readers = _parts(unknowns), list[tuple[np.ndarray, np.ndarray]]()
        for landmarks, old, size, new, new_size in zip(
            self._landmarks, self._points, self._sizes, meshes, sizes, strict=False
        ):
            if size == new_size and (
                old is None or new is None or np.array_equal(new[landmarks], old)
            ):
                readers.append((landmarks[:, None], np.ones((len(landmarks), 1))))
            elif old is not None and new is not None and old.shape[1:] == new.shape[1:]:
                readers.append(_interpolation(new, old))
        if not len(readers) == len(sizes) == len(self._sizes):
            raise ValueError(
                f"`proposal` was fitted to unknowns of sizes {self._sizes}, which cannot be "
                f"matched to this prior's, {sizes}. Use the same priors, in the same order; only "
                "one that has `points` may change its mesh."
            )
        offsets = np.cumsum((0, *sizes))
        return lambda fields: np.concatenate(
            [
                np.sum(fields[:, offset + index] * weights, axis=-1)
                for offset, (index, weights) in zip(offsets, readers, strict=False)
            ],
            axis=1,
        )


def portable(
    components: Components, unknowns: Unknowns, batch: int, searched: SearchedProblem | None
) -> Proposal:
    """Turn a mixture into a `Proposal`, which carries over to another mesh."""
    (sizes, meshes), generator = _parts(unknowns), np.random.default_rng(0)
    landmarks = tuple(np.sort(generator.permutation(size)[:_MAX_LANDMARKS]) for size in sizes)
    columns = np.concatenate(
        [start + indices for start, indices in zip(np.cumsum((0, *sizes)), landmarks, strict=False)]
    )
    vectors = np.concatenate([np.vstack([g.mean, g.directions]) for g in components.gaussians])
    points = tuple(
        None if p is None else p[indices] for p, indices in zip(meshes, landmarks, strict=True)
    )
    return Proposal(
        components,
        _centred_fields(unknowns, vectors, lambda f: f[:, columns], batch),
        landmarks,
        points,
        sizes,
        searched,
    )


def check_proposal(proposal: Any) -> None:
    if proposal is not None and not isinstance(proposal, Proposal):
        raise TypeError(
            f"`proposal` must be the `proposal` of a Result, but got a {type(proposal).__name__}."
        )


def _parts(unknowns: Unknowns) -> tuple[tuple[int, ...], list[np.ndarray | None]]:
    """The sizes and points of the latent fields, and last of any hyperparameters' scores."""
    sizes = [size for (size,) in unknowns.latents.shapes]
    points = [mesh and mesh.points for mesh in unknowns.meshes]
    count = len(unknowns.score_positions)
    return (*sizes, *[count] * bool(count)), points + [None] * bool(count)


def _centred_fields(
    unknowns: Unknowns, leading: np.ndarray, read: Callable[[np.ndarray], np.ndarray], batch: int
) -> np.ndarray:
    """Map rows of leading coefficients to centred fields, and `read` each.

    They are taken at the median hyperparameters and before any transform, so that the map is
    linear.
    """
    units = np.concatenate([prior._latent[1] for prior in unknowns.priors])
    to_latents, parts = functools.partial(apply_map, unknowns.field_map), []
    for start in range(0, len(leading), batch):
        coefficients = lengthened(
            leading[start : start + batch], unknowns.dimension, unknowns.dtype
        )
        scores = coefficients[:, unknowns.score_positions]
        coefficients[:, unknowns.score_positions] = 0
        latents = in_batches(to_latents, coefficients, batch)[:, : len(units)]
        parts.append(read(np.hstack([latents * units, scores])))
    return np.concatenate(parts)


def _interpolation(mesh: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours of each target on `mesh`, and weights that are exact for linear fields."""
    from scipy.spatial import KDTree

    mesh, targets = mesh.reshape(len(mesh), -1), targets.reshape(len(targets), -1)
    count = min(2 ** mesh.shape[1], len(mesh))
    _, index = KDTree(mesh).query(targets, list(range(1, count + 1)))
    offsets = mesh[index] - targets[:, None]
    offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    centre = offsets.mean(axis=1, keepdims=True)
    return index, 1 / count - (centre @ np.linalg.pinv(offsets - centre, 1e-6))[:, 0]

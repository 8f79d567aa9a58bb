"""A Gaussian mixture on the host, where each component has as many directions as it needs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np


class Gaussian(NamedTuple):
    """One component, on the host. Its rank varies, so `pack` pads it for compiled code."""

    mean: np.ndarray
    directions: np.ndarray
    stds: np.ndarray

    @classmethod
    def prior(cls, head: int) -> "Gaussian":
        return cls(np.zeros(head), np.zeros((0, head)), np.zeros(0))

    def widened(self, factor: float) -> "Gaussian":
        """With the data's share of the precision divided by `factor`."""
        precision = np.minimum(self.stds**-2, 1 + (self.stds**-2 - 1) / factor)
        return self._replace(stds=precision**-0.5)


class Components(NamedTuple):
    """A mixture on the host. `modes` numbers each component's mode, and is −1 for a guard."""

    weights: np.ndarray
    gaussians: tuple[Gaussian, ...]
    modes: np.ndarray

    @classmethod
    def prior(cls, head: int) -> "Components":
        return cls(np.ones(1), (Gaussian.prior(head),), np.zeros(1, int))

    def select(self, chosen: np.ndarray) -> "Components":
        gaussians = tuple(g for g, wanted in zip(self.gaussians, chosen, strict=True) if wanted)
        return Components(
            self.weights[chosen] / self.weights[chosen].sum(), gaussians, self.modes[chosen]
        )

    def heaviest(self, count: int) -> "Components":
        return self.select(np.argsort(np.argsort(-self.weights)) < count)

    @classmethod
    def join(cls, parts: Sequence["Components"], shares: Sequence[float]) -> "Components":
        weights = np.concatenate([s * p.weights for s, p in zip(shares, parts, strict=True)])
        gaussians = tuple(g for part in parts for g in part.gaussians)
        return cls(weights / weights.sum(), gaussians, np.concatenate([p.modes for p in parts]))

    def as_arrays(self) -> dict[str, np.ndarray]:
        """Component j owns the next `ranks[j]` rows of `directions` and `stds`."""
        return {
            "weights": self.weights,
            "modes": self.modes,
            "means": np.stack([g.mean for g in self.gaussians]),
            "ranks": np.array([len(g.stds) for g in self.gaussians]),
            "directions": np.concatenate([g.directions for g in self.gaussians]),
            "stds": np.concatenate([g.stds for g in self.gaussians]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Components":
        edges = np.cumsum(arrays["ranks"])[:-1]
        directions, stds = (np.split(arrays[name], edges) for name in ("directions", "stds"))
        gaussians = tuple(map(Gaussian, arrays["means"], directions, stds))
        return cls(arrays["weights"], gaussians, arrays["modes"])

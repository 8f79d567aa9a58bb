"""A Gaussian mixture on the host, where each component has as many directions as it needs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

# The place of the component itself among its copies in a scale mixture.
OWN_SCALE = 3
_NO_SCALES = np.zeros(0)


class Gaussian(NamedTuple):
    """One component, on the host. Its rank varies, so `pack` pads it for compiled code."""

    mean: np.ndarray
    directions: np.ndarray
    stds: np.ndarray

    @classmethod
    def prior(cls, leading: int) -> "Gaussian":
        return cls(np.zeros(leading), np.zeros((0, leading)), np.zeros(0))

    @property
    def informed(self) -> float:
        """The number of directions that the data pin down, counting the weak ones in part."""
        return float(np.sum(np.maximum(1 - self.stds**2, 0) ** 2))

    def distance(self, points: np.ndarray) -> Any:
        """Return the distance from the mean in sd, of one point or of each row."""
        offsets = points - self.mean
        along = offsets @ self.directions.T
        return np.sqrt(np.abs(np.sum(offsets**2, axis=-1) + along**2 @ (self.stds**-2 - 1)))

    def scaled(self, vector: np.ndarray, power: int = 1) -> np.ndarray:
        """Multiply `vector` by the symmetric root of the covariance, raised to `power`."""
        gains = self.stds.astype(float) ** power - 1
        return vector + (gains * (self.directions @ vector)) @ self.directions

    def trimmed(self, variance: float) -> "Gaussian":
        """Drop the weakest directions, whose loss adds at most `variance` to the log weights."""
        order = np.argsort(np.abs(np.log(self.stds)))
        kept = order[np.cumsum(2 * np.log(self.stds[order]) ** 2) > variance][::-1]
        return Gaussian(self.mean, self.directions[kept], self.stds[kept])

    def wide_copy(self) -> "Gaussian":
        """Return a copy that is as wide as it can be and still overlap this Gaussian."""
        return self.widened(1 + 5 / np.sqrt(max(self.informed, 1)))

    def at_noise_level(self, step: int) -> "Gaussian":
        """Return the posterior that a linear model would have at the next noise level.

        That level is lower by as much as still overlaps this Gaussian, or with a `step` of −1
        higher.
        """
        factor = np.exp(step * min(0.7, 2.4 / np.sqrt(max(self.informed, 1))))
        gains = np.maximum(self.stds**-2 - 1, 0)
        stds = (self.stds**-2 + (factor - 1) * gains) ** -0.5
        shift = (self.directions @ self.mean) * (factor - 1) * stds**2 * (gains > 0)
        return Gaussian(self.mean + shift @ self.directions, self.directions, stds)

    def widened(self, factor: float) -> "Gaussian":
        """Divide the data's share of the precision by `factor`."""
        precision = np.minimum(self.stds**-2, 1 + (self.stds**-2 - 1) / factor)
        return self._replace(stds=precision**-0.5)


class Components(NamedTuple):
    """`modes` numbers each component's mode, and is −1 for a defensive one."""

    weights: np.ndarray
    gaussians: tuple[Gaussian, ...]
    modes: np.ndarray

    @classmethod
    def prior(cls, leading: int) -> "Components":
        return cls.of(Gaussian.prior(leading))

    @classmethod
    def of(cls, gaussian: Gaussian) -> "Components":
        """Return the mixture of one Gaussian."""
        return cls(np.ones(1), (gaussian,), np.zeros(1, int))

    @property
    def leading(self) -> int:
        return len(self.gaussians[0].mean)

    @property
    def main(self) -> Gaussian:
        return self.gaussians[self.weights.argmax()]

    def guarded(
        self, wide_share: float, prior_share: float, scales: np.ndarray = _NO_SCALES
    ) -> "Components":
        """Add a wider copy of each component, and the prior, which bounds every weight.

        Any `scales` are the weights of a scale mixture.
        """
        wide = tuple(g.wide_copy() for g in self.gaussians)
        copies = Components(self.weights, wide, np.full(len(wide), -1))
        prior = Components.prior(self.leading)._replace(modes=np.array([-1]))
        shares = [1 - wide_share - prior_share, wide_share, prior_share]
        joined = Components.join([self.scale_mixture(scales), copies, prior], shares)
        return joined.select(joined.weights > 0)

    def scale_mixture(self, shares: np.ndarray) -> "Components":
        """Add copies for other levels of the noise, each of which overlaps the next.

        Copy number `OWN_SCALE` is each component itself, and the later ones are narrower.
        """
        if not len(shares):
            return self
        levels = [self]
        while len(levels) < len(shares):
            step = -1 if len(levels) <= OWN_SCALE else 1
            copies = tuple(
                gaussian.at_noise_level(step)
                for gaussian in levels[0 if step < 0 else -1].gaussians
            )
            level = Components(self.weights, copies, np.full(len(copies), -1))
            levels.insert(0 if step < 0 else len(levels), level)
        return Components.join(levels, shares.tolist())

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
        """Flatten the mixture to named arrays.

        Component j owns the next `ranks[j]` rows of `directions` and `stds`.
        """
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

"""What an emulator learns from, and what stays the same through its rounds."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._base.batching import joined
from .._likelihoods.link import Link
from .._solves.derivatives import Derivatives
from .prior_map import PriorMap


class Solves(NamedTuple):
    """Latent `fields`, in the order of their `rounds`. `features` holds those of each branch, with
    NaN where it failed. A scout was solved to look for other modes, and is no draw."""

    fields: np.ndarray
    features: np.ndarray
    extras: np.ndarray
    rounds: np.ndarray
    is_scout: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Solves":
        return Solves(*(part[rows] for part in self))

    def before(self, number: int) -> "Solves":
        return self.take(slice(np.searchsorted(self.rounds, number)))

    def last_round(self, scouts: bool = False) -> "Solves":
        """Its draws, or else its `scouts`."""
        return self.take((self.rounds == self.rounds[-1]) & (self.is_scout == scouts))

    def named(self) -> "Solves":
        """Those at the user's own fields, which are the scouts of the first round."""
        return self.take((self.rounds == 0) & self.is_scout)

    @staticmethod
    def of(parts: list["Solves"]) -> "Solves":
        """A black box shows its extras only once a solve has worked."""
        width = max(own.extras.shape[1] for own in parts)
        gaps = [((0, 0), (0, width - own.extras.shape[1])) for own in parts]
        extras = (
            np.pad(own.extras, gap, constant_values=np.nan)
            for own, gap in zip(parts, gaps, strict=True)
        )
        return joined([own._replace(extras=new) for own, new in zip(parts, extras, strict=True)])


class Slopes(NamedTuple):
    """Part of a `branch`'s Jacobian, taken before a `round`: the `gradients` of its features along
    some orthonormal `directions`, with respect to the latent field. They took `cost` solves."""

    round: int
    branch: int
    directions: np.ndarray
    gradients: np.ndarray
    cost: int


def cost_of(slopes: Iterable[Slopes]) -> int:
    return sum(own.cost for own in slopes)


class Problem(NamedTuple):
    """`links` and `sizes` are those of each branch's emulated terms, and `exact` gives the sum of
    its other terms. There is room for `capacity` solves."""

    links: tuple[Link, ...]
    log_weights: np.ndarray
    sizes: tuple[int, ...]
    capacity: int
    prior: PriorMap
    exact: Derivatives | None

    @property
    def groups(self) -> list[slice]:
        return columns_of(self.sizes)

    def is_solved(self, solves: Solves) -> np.ndarray:
        """(solve, branch)."""
        return np.isfinite(solves.features[:, [own.start for own in self.groups]])


def columns_of(sizes: tuple[int, ...] | list[int]) -> list[slice]:
    edges = np.cumsum([0, *sizes]).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(edges)))

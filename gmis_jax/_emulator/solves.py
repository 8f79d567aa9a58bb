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
    """Latent `fields`, in the order of their `rounds`.

    `features` holds those of each branch, with NaN where it failed. A scout was solved to look for
    other modes, and is no draw.
    """

    fields: np.ndarray
    features: np.ndarray
    extras: np.ndarray
    rounds: np.ndarray
    is_scout: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Solves":
        return Solves(*(part[rows] for part in self))

    def take_before(self, number: int) -> "Solves":
        return self.take(slice(np.searchsorted(self.rounds, number)))

    def last_round(self, scouts: bool = False) -> "Solves":
        """Return the last round's draws, or else its `scouts`."""
        return self.take((self.rounds == self.rounds[-1]) & (self.is_scout == scouts))

    def take_named(self) -> "Solves":
        """Return the solves at the user's own fields, which are the scouts of the first round."""
        return self.take((self.rounds == 0) & self.is_scout)

    @staticmethod
    def of(parts: list["Solves"]) -> "Solves":
        """Join some solves, and pad their extras with NaN.

        A black box shows its extras only once a solve has worked.
        """
        width = max(part.extras.shape[1] for part in parts)
        gaps = [((0, 0), (0, width - part.extras.shape[1])) for part in parts]
        extras = (
            np.pad(part.extras, gap, constant_values=np.nan)
            for part, gap in zip(parts, gaps, strict=True)
        )
        return joined([part._replace(extras=new) for part, new in zip(parts, extras, strict=True)])


class Slopes(NamedTuple):
    """Part of a `branch`'s Jacobian, taken before a `round` for `cost` solves.

    It holds the `gradients` of the features along some orthonormal `directions`, with respect to
    the latent field.
    """

    round: int
    branch: int
    directions: np.ndarray
    gradients: np.ndarray
    cost: int


def cost_of(slopes: Iterable[Slopes]) -> int:
    return sum(taken.cost for taken in slopes)


class Problem(NamedTuple):
    """What stays the same through an emulator's rounds.

    `links` and `sizes` are those of each branch's emulated terms, and `exact` gives the sum of its
    other terms. There is room for `capacity` solves.
    """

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
        """Mark the solves that worked, (solve, branch)."""
        return np.isfinite(solves.features[:, [group.start for group in self.groups]])


def columns_of(sizes: tuple[int, ...] | list[int]) -> list[slice]:
    edges = np.cumsum([0, *sizes]).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(edges)))

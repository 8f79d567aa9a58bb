"""The fixed numbers of a run, and the random keys that follow from them."""

from typing import NamedTuple

import numpy as np

from .._base.random import key_words

DEFAULT_CHAINS = 4
# The part of a budget that warm-up may take, so that some is left to draw with.
WARM_UP_SHARE = 0.6
_WARM_UP, _SAMPLING, _HOST = range(3)


class Plan(NamedTuple):
    """`chains` is None where the method may choose, and `budget` infinite where there is none."""

    seed: np.ndarray
    batch: int
    chains: int | None
    draws: int
    budget: float

    @property
    def warm_up_budget(self) -> float:
        return WARM_UP_SHARE * self.budget

    def warm_up_key(self, block: int) -> np.ndarray:
        return key_words(self.seed, _WARM_UP, block)

    def sampling_key(self, batch: int) -> np.ndarray:
        return key_words(self.seed, _SAMPLING, batch)

    def generator(self, block: int) -> np.random.Generator:
        return np.random.default_rng(key_words(self.seed, _HOST, block))

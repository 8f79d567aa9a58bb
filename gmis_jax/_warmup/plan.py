"""The fixed numbers of a run, and the random keys that follow from them."""

from typing import NamedTuple

import numpy as np

from .._base.clock import Clock
from .._base.random import key_words

DEFAULT_CHAINS = 4
DEFAULT_DRAWS = 20_000
# The part of a budget that warm-up may take, so that some is left to draw with.
WARM_UP_SHARE = 0.6
# A shorter chain gives no fair estimate of its ESS.
SHORTEST_CHAIN = 16
# A smaller `target_ess` gets a shorter warm-up.
_FULL_EFFORT_ESS = 2000
# That is at least this share of the usual one.
_LEAST_EFFORT = 0.25
_WARM_UP, _SAMPLING, _HOST, _EMULATOR, _TIMING = range(5)


class Plan(NamedTuple):
    """`chains` is None where the method may choose, and `budget` infinite where there is none.

    With a `target_ess`, `draws` is only a guess. `may_stop_short` is whether the budget may end the
    run with fewer, and no warning.
    """

    seed: np.ndarray
    batch: int
    chains: int | None
    draws: int
    budget: float
    target_ess: float | None = None
    may_stop_short: bool = False
    # The chains that it takes to keep an accelerator or a large pool of workers busy.
    filling_chains: int = 0
    # The solves before exact draws took over from an emulator. Warm-up shares what is left.
    earlier_solves: int = 0
    clock: Clock = Clock()
    # The solves of a checkpoint, if time is what limits this call. Warm-up shares what is left.
    resumed_at: int = 0
    # The draws that the memory has room for, where only the time would otherwise end them.
    most_draws: int | None = None

    @property
    def warm_up_budget(self) -> float:
        start = max(self.earlier_solves, self.resumed_at)
        return start + WARM_UP_SHARE * (self.budget - start)

    def left(self, spent: int) -> float:
        """The solves that the budget and the time still allow."""
        return min(self.budget, self.clock.limit()) - spent

    def fills_memory(self, draws: int) -> bool:
        return self.most_draws is not None and draws >= self.most_draws

    @property
    def effort(self) -> float:
        """The factor on the fixed costs of warm-up, which would dwarf a small `target_ess`.

        `draws` has no say, since a run that is resumed with more must equal an unbroken one.
        """
        return float(np.clip((self.target_ess or np.inf) / _FULL_EFFORT_ESS, _LEAST_EFFORT, 1))

    def warm_up_key(self, block: int) -> np.ndarray:
        return key_words(self.seed, _WARM_UP, block)

    def sampling_key(self, revision: int, batch: int) -> np.ndarray:
        return key_words(self.seed, _SAMPLING, batch, *[revision] * bool(revision))

    def emulator_key(self, *numbers: int) -> np.ndarray:
        return key_words(self.seed, _EMULATOR, *numbers)

    def timing_key(self, spent: int) -> np.ndarray:
        return key_words(self.seed, _TIMING, spent)

    def generator(self, block: int) -> np.random.Generator:
        return np.random.default_rng(key_words(self.seed, _HOST, block))

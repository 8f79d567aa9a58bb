"""The state of warm-up for one branch of the likelihood."""

from typing import NamedTuple

import numpy as np

from .._evaluation.states import States
from .._geometry.surrogate import Surrogate
from .guidance import LONGEST_GLIDE, Lesson
from .handover import Solves
from .refit import Fitted
from .weighted_pool import Pool


class Rounds(NamedTuple):
    """Importance sampling. The round under way draws `rows` from a fit made for `aim`."""

    aim: float
    rows: int
    acceptance: float = 0.0
    poor_rounds: int = 0
    final_rounds: int = 0
    trust: float = 1.0


class Population(NamedTuple):
    """Local moves. The chains have taken `steps` in this round, which began at `anchor`.

    `lessons` are their latest proposals, from which a `guide` is taught if they mix slowly.
    """

    chains: States
    anchor: States
    log_normaliser: float
    step_size: float = 0.5
    jump_acceptance: float = 0.1
    steps: int = 0
    steps_per_snapshot: int = 1
    mixing_time: float = 1.0
    log_rise: float = 0.2
    final_rounds: int = 0
    earlier_steps: int = 0
    lessons: tuple[Lesson, ...] = ()
    guide: Surrogate | None = None
    glide_length: float = LONGEST_GLIDE


class Track(NamedTuple):
    """`fitted` approximates the posterior at `temperature`. `pending` is the round under way.

    A track `has_collapsed` if importance sampling failed and left too few draws to go on from.
    """

    pool: Pool
    fitted: Fitted
    temperature: float
    engine: Rounds | Population
    pending: tuple[Solves, ...] = ()
    has_moved_locally: bool = False
    is_done: bool = False
    wide_share: float = 0.2
    has_collapsed: bool = False

    def snapshot_residuals(self, rows: int) -> tuple[np.ndarray | None, ...]:
        return tuple(
            None if r is None else np.full((rows, r.shape[1]), np.nan, r.dtype)
            for r in self.pool.rows.residuals
        )

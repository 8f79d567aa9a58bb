"""What any warm-up gives: a line of history for each block, and in the end a frozen kernel."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._mixture.components import Components
from .._mixture.proposal import SearchedProblem
from .._mixture.watched import Tails
from .._moves.transition import Steps
from .._solves.states import States
from .handover import Handover


class HistoryLine(NamedTuple):
    """One block's line in the history."""

    phase: str
    temperature: float
    acceptance: float


SEARCHING = HistoryLine("searching", 0.0, 0.0)


class Shortfall(NamedTuple):
    """The code of a warning, and how far warm-up got, from 0 to 1."""

    code: str
    reached: float = 0.0


def was_cut_short(shortfalls: Iterable[Shortfall]) -> bool:
    """Whether a larger budget would have let warm-up go on."""
    return any(shortfall.code.endswith("_unfinished") for shortfall in shortfalls)


class Frozen(NamedTuple):
    """The kernel that draws are kept from, and what warm-up has learned about it.

    Without `steps`, every move is an independence proposal. One state in `thinning` is kept.

    A basin with over `smallest_basin` of the prior would have been found, in the problem that
    `probes` identify. The draws must reach any `tails`. If they fail their checks, a kernel that
    `is_revisable` is revised. Each solve is expected to give `efficiency` effective draws.

    Warm-up could spend `warm_up_budget` solves. If that cut it short, it can go on from what is
    `unfinished`.
    """

    components: Components
    start: States
    thinning: int = 1
    steps: Steps | None = None
    shortfalls: tuple[Shortfall, ...] = ()
    smallest_basin: float = 1.0
    probes: States | None = None
    is_revisable: bool = False
    revisions: int = 0
    tails: Tails | None = None
    efficiency: float = 1.0
    warm_up_budget: float = 0.0
    unfinished: Handover = Handover()

    @property
    def is_cut_short(self) -> bool:
        return was_cut_short(self.shortfalls)

    @property
    def searched(self) -> SearchedProblem | None:
        """The searched problem, or None if the search fell short and spares no later one."""
        if self.shortfalls or self.smallest_basin >= 1:
            return None
        return self.probes and SearchedProblem(*self.probes[:2], np.array(self.smallest_basin))

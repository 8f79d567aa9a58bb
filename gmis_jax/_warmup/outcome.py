"""What any warm-up gives: a line of history for each block, and in the end a frozen kernel."""

from typing import NamedTuple

import numpy as np

from .._evaluation.states import States
from .._mixture.components import Components
from .._mixture.proposal import Searched
from .._mixture.watched import Tails
from .._moves.transition import Steps


class Report(NamedTuple):
    """One block's line in the history."""

    phase: str
    temperature: float
    acceptance: float


SEARCHING = Report("searching", 0.0, 0.0)


class Shortfall(NamedTuple):
    """The code of a warning, and how far warm-up got, from 0 to 1."""

    code: str
    reached: float = 0.0


class Frozen(NamedTuple):
    """Without `steps`, every move is an independent jump. One state in `thinning` is kept.

    A basin with over `smallest_basin` of the prior would have been found, in the problem that
    `probes` identify. The draws must reach any `tails`. If they fail their checks, a kernel that
    `is_revisable` is revised. Each solve is expected to give `efficiency` effective draws.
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

    @property
    def searched(self) -> Searched | None:
        """None if the search fell short, so that it spares no later one."""
        if self.shortfalls or self.smallest_basin >= 1:
            return None
        return self.probes and Searched(*self.probes[:2], np.array(self.smallest_basin))

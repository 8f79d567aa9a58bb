"""What any warm-up gives: a line of history for each block, and in the end a frozen kernel."""

from typing import NamedTuple

from .._evaluation.states import States
from .._mixture.components import Components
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
    """Without `steps`, every move is an independent jump. With them, one state in `thinning` is
    kept."""

    components: Components
    start: States
    thinning: int = 1
    steps: Steps | None = None
    shortfalls: tuple[Shortfall, ...] = ()

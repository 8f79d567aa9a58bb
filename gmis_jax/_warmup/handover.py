"""An unfinished warm-up, in terms that any other warm-up can go on from."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._geometry.surrogate import Surrogate
from .._mixture.components import Components
from .._solves.states import States


class Solves(NamedTuple):
    """Fields by their leading coefficients. `residuals` has an entry for each branch: its features,
    None if it hides them, and NaN where they were not kept."""

    leading: Array
    branches: Array
    residuals: tuple[Array | None, ...]


class Round(NamedTuple):
    """Solves, and the mixture that they were drawn from if they are independent draws of one."""

    solves: Solves
    proposal: Components | None = None


class HandedFit(NamedTuple):
    """`components` approximates the posterior of one `branch`, or of all if that is −1, at
    `temperature`. Fits of the same branch are parts of it, in proportion to their evidences.

    `chains` have taken `steps` steps each. `visited` holds the leading coefficients of their past
    states, or, if there are `residuals`, of their proposals.
    """

    branch: int
    components: Components
    temperature: float
    log_evidence: float = 0.0
    chains: States | None = None
    steps: int = 0
    step_size: float | None = None
    visited: np.ndarray | None = None
    residuals: np.ndarray | None = None
    surrogate: Surrogate | None = None
    # False if nothing has yet shown that the fit covers the posterior, as with that of a peak.
    is_tempered: bool = True


class Handover(NamedTuple):
    """The first of the `rounds`, if there are any, explored the prior."""

    rounds: tuple[Round, ...] = ()
    fits: tuple[HandedFit, ...] = ()

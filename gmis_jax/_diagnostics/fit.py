"""Whether the model can explain the data.

If it can, a posterior draw's residuals are distributed as the noise is, and the draw as the prior.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from .catalogue import CodedWarning, coded

# The chance of a false alarm.
_CHANCE = 1e-6
# The least misfit that matters, however many data there are.
_LEAST_MISFIT = 1.25
_MOST_BEYOND = 0.01


def of_misfit(name: str | None, misfit: float, count: int) -> Iterator[CodedWarning]:
    """Warn if `misfit`, the root mean square over `count` data, is too large to be noise."""
    if misfit > _LEAST_MISFIT and count * misfit**2 > chdtri(count, _CHANCE):
        yield coded("poor_fit", whose=f" {name!r}" if name else "", misfit=misfit)


def of_levels(name: str, share: float) -> Iterator[CodedWarning]:
    """Warn if too large a `share` of the draws has a noise level beyond its prior's table."""
    if share > _MOST_BEYOND:
        yield CodedWarning(
            "approximate_prior",
            f"The prior is approximate where the draws are: for {share:.0%} of them, `{name}` is "
            "further into its distribution's tail than can be computed, so the posterior's spread "
            "and the log evidence may be wrong.",
            "Check the units, and give it a distribution that covers the size of the residuals.",
        )


def strain(mean: np.ndarray, informed: int) -> float | None:
    """Return the length of the posterior's `mean` coefficients if it is implausible, or None.

    It is implausible if no data of a true model would have moved it so far in `informed`
    directions.
    """
    length = float(np.linalg.norm(mean))
    return length if length**2 > chdtri(informed, _CHANCE) else None

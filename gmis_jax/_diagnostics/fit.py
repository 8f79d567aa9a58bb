"""Whether the model can explain the data.

If it can, a posterior draw's residuals are distributed as the noise is, and the draw as the prior.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from .catalogue import CodedWarning, coded

# The chance of a false alarm, and the least misfit that matters however many data there are.
_CHANCE, _LEAST_MISFIT = 1e-6, 1.25


def of_misfit(name: str | None, misfit: float, count: int) -> Iterator[CodedWarning]:
    """`misfit` is the root mean square over `count` data."""
    if misfit > _LEAST_MISFIT and count * misfit**2 > chdtri(count, _CHANCE):
        yield coded("poor_fit", whose=f" {name!r}" if name else "", misfit=misfit)


def strain(mean: np.ndarray, informed: int) -> float | None:
    """The length of the posterior's `mean` coefficients, if no data of a true model would have
    moved it so far in that many directions."""
    length = float(np.linalg.norm(mean))
    return length if length**2 > chdtri(informed, _CHANCE) else None

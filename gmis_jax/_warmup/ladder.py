"""Weigh the copies of a fit that stand for other levels of an unknown noise.

Such a posterior is a funnel, whose neck no one Gaussian can reach.
"""

from collections.abc import Sequence

import numpy as np

from .._base.weights import logsumexp, normalised
from . import tuning
from .knowledge import Approximation
from .solving import terms_at
from .target import Rows, Target

_STEPS_OF_EM = 6


def best(
    fits: Sequence[Approximation], rungs: np.ndarray, rows: Rows, target: Target
) -> tuple[Approximation, np.ndarray]:
    """The fit whose ladder is closest to the target, and the weights of its rungs."""
    if not len(rungs):
        return fits[0], rungs
    weighed = [_weighed(fit, rungs, rows, target) for fit in fits]
    choice = int(np.argmax([score for score, _ in weighed]))
    kept = tuning.KEPT_OF_RUNGS
    return fits[choice], (1 - kept) * weighed[choice][1] + kept * np.array(tuning.RUNGS)


def _weighed(
    fit: Approximation, rungs: np.ndarray, rows: Rows, target: Target
) -> tuple[float, np.ndarray]:
    """The mean log density, and the weights that give it."""
    terms = terms_at(fit.components.laddered(np.ones(len(rungs))), rows.points)
    by_rung = logsumexp(terms.reshape(len(terms), len(rungs), -1))
    shares = normalised(by_rung)
    for _ in range(_STEPS_OF_EM):
        rungs = rungs * ((target.weights / (shares @ rungs + 1e-300)) @ shares)
    return target.weights @ (logsumexp(by_rung) + np.log(shares @ rungs + 1e-300)), rungs

"""Weigh the copies of a fit that stand for other levels of an unknown noise.

Such a posterior is a funnel, whose neck no one Gaussian can reach.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.weights import logsumexp, normalised
from ..mixture_fit import Fit, terms_at
from .target import Rows, Target

# The copies' weights at first, from the widest to the narrowest.
FIRST_WEIGHTS = (0.02, 0.05, 0.14, 0.35, 0.14, 0.06, *[0.02] * 12)
# The part that those keep, since a copy that is never drawn from cannot show its worth.
_KEPT_OF_FIRST = 0.2
_STEPS_OF_EM = 6


def best(fits: Sequence[Fit], rows: Rows, target: Target) -> Fit:
    """The fit whose scale mixture is closest to the target, with new weights for its copies."""
    if not len(weights := fits[0].scales):
        return fits[0]
    weighed = [_weighed(fit, weights, rows, target) for fit in fits]
    choice = int(np.argmax([score for score, _ in weighed]))
    weights = (1 - _KEPT_OF_FIRST) * weighed[choice][1] + _KEPT_OF_FIRST * np.array(FIRST_WEIGHTS)
    return fits[choice]._replace(scale_weights=weights)


def _weighed(fit: Fit, weights: np.ndarray, rows: Rows, target: Target) -> tuple[float, np.ndarray]:
    """Fit the copies' weights by EM, and return the mean log density and those weights."""
    terms = terms_at(fit.components.scale_mixture(np.ones(len(weights))), rows.points)
    by_scale = logsumexp(terms.reshape(len(terms), len(weights), -1))
    shares = normalised(by_scale)
    for _ in range(_STEPS_OF_EM):
        weights = weights * ((target.weights / (shares @ weights + 1e-300)) @ shares)
    return target.weights @ (logsumexp(by_scale) + np.log(shares @ weights + 1e-300)), weights

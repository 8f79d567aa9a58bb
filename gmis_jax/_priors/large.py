"""Priors on more points than an eigensolver can take."""

from typing import NamedTuple

import numpy as np

from . import ranking, spectrum
from .covariance import Kernel, covariance_between, is_ours
from .maps import DenseMap, Map
from .neighbours import conditioned
from .substitution import SubstitutionMap

_NEIGHBOURS = (64, 128, 256, 512, 1024)
# As a share of the variance. It is measured on some rows, so it leaves room below 1%.
_TOLERANCE = 0.005
_LOW_RANK = 256


class Factor(NamedTuple):
    eigenvalues: np.ndarray
    map: Map
    error: float = 0.0


def of_kernel(
    kernel: Kernel, points: np.ndarray, weights: np.ndarray, on_device: bool = False
) -> Factor | None:
    """Factorise a kernel by a low rank, or with as many neighbours as the tolerance needs.

    Returns None if no number of neighbours is enough.
    """
    if is_ours(kernel):
        low_rank = spectrum.of_low_rank_kernel(kernel, points, weights, _LOW_RANK, 1e-13)
        if low_rank is not None:
            return Factor(low_rank.eigenvalues, DenseMap(low_rank.modes))
    for neighbours in _NEIGHBOURS:
        try:
            found = conditioned(kernel, points, neighbours)
        except np.linalg.LinAlgError:
            return None
        if (error := _error(found, kernel, points)) < _TOLERANCE:
            return Factor(*ranking.ranked(found, weights, on_device), error)
    return None


def _error(found: SubstitutionMap, kernel: Kernel, points: np.ndarray) -> float:
    """Return the largest relative error in the covariances of some points with all the others."""
    spots = np.random.default_rng(0).choice(len(points), 2 * ranking.ROWS, replace=False)
    of_rows = ranking.in_parts(lambda rows: found.on_host(found.transposed_on_host(rows)))
    covariances = of_rows(spots[:, None] == np.arange(len(points)))
    exact = covariance_between(kernel, points[spots], points)
    return float(np.abs(covariances - exact).max() / exact.max())

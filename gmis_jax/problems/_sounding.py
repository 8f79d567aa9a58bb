"""A magnetotelluric sounding: resistivity against depth, from a table of readings."""

import functools
from typing import Any

import numpy as np

from .._base.checks import whole_number
from .._likelihoods.gaussian_noise import GaussianLikelihood
from .._priors.gaussian import GaussianPrior
from ..kernels import Matern
from ._layered_earth import response
from ._problem import Problem
from ._table import read_table

# The depth of the first layer's base, in metres.
_FIRST_BASE = 5.0
# The depth of the last layer's base, in metres.
_LAST_BASE = 200e3
# The least error of ln(apparent resistivity), which is 10%.
_LN_RESISTIVITY_FLOOR = 0.1
# The least error of a phase, in radians.
_PHASE_FLOOR = 0.05


def sounding(table: Any, n: int = 100) -> Problem:
    """Build the problem of finding log₁₀ resistivity (Ω m) from a magnetotelluric sounding.

    Phases are folded so that a uniform earth has 45°. The errors are raised to at least 10% and
    0.05 rad. Unnamed columns that look like periods, or like another order, are refused.

    Args:
        table: The path of a text file, an array or a DataFrame, with five columns: frequency (Hz),
            apparent resistivity (Ω m), its error, phase (degrees) and its error. A header may give
            another order, or name a period (s) in place of the frequency. It may also be the path
            of an EDI or J-file or, with the extra `mt`, of an EMTF XML or Z-file. Their tensors
            are reduced to their determinants.
        n: The number of layers. The last is a half-space.

    Returns:
        The problem. Its `points` are log₁₀ of the depth of each layer's base, from 5 m to 200 km.
        The prior on them is Matérn with ν = 1.5, length 0.3, variance 1 and mean 2. Its `data` are
        ln(apparent resistivity) from the highest frequency down, then the phases in radians.
    """
    return problem_of(read_table(table), n)


def problem_of(readings: np.ndarray, n: int) -> Problem:
    """Build the problem of `sounding`, for readings that have been checked."""
    bases = np.geomspace(_FIRST_BASE, _LAST_BASE, whole_number("n", n, minimum=2))
    frequencies, data, errors = observations(readings)
    thicknesses = np.diff(bases[:-1], prepend=0)
    forward = functools.partial(response, thicknesses=thicknesses, frequencies=frequencies)
    points = np.log10(bases)
    prior = GaussianPrior.from_kernel(Matern(1.5, 0.3), points, mean=2)
    return Problem(prior, GaussianLikelihood(forward, data, noise_std=errors), points, data=data)


def observations(readings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the frequencies, then the data and floored errors as `response` lays them out."""
    frequencies, resistivity, resistivity_error, phase, phase_error = readings.T
    data = np.concatenate([np.log(resistivity), np.radians(phase)])
    errors = [
        np.maximum(resistivity_error / resistivity, _LN_RESISTIVITY_FLOOR),
        np.maximum(np.radians(phase_error), _PHASE_FLOOR),
    ]
    return frequencies, data, np.concatenate(errors)

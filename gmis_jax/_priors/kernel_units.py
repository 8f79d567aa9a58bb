"""Turn a kernel's quantities and labels into plain numbers, for given points and a given mean."""

from typing import Any

from .._base.coordinates import Axes
from .._base.distributions import is_distribution
from .._base.parameters import unit_parameters
from .._base.units import Target, differ_in_scale, unit_of
from ..kernels import _Stationary, _Sum, _terms_of
from .covariance import Kernel


def field_target(kernel: Kernel, mean: Any) -> Target:
    """Return the field's unit, set by its mean, or with a mean of 0 by the first variance."""
    variances = [term.variance for term in _terms_of(kernel) if isinstance(term, _Stationary)]
    given = [
        unit_parameters(variance) if is_distribution(variance) else variance
        for variance in variances
    ]
    return Target.of_centre("mean", mean, unit_of(given), 2)


def in_plain_numbers(kernel: Kernel, axes: Axes, field: Target) -> Kernel:
    if isinstance(kernel, _Sum):
        return _Sum(tuple(in_plain_numbers(term, axes, field) for term in kernel.terms))
    if isinstance(kernel, _Stationary):
        return kernel._in_plain_numbers(axes, field)
    if any(differ_in_scale(first, second) for first in axes.units for second in axes.units):
        raise ValueError(
            f"A `kernel` of your own is given plain numbers, but the axes of `{axes.whose}` are in "
            f"{axes.shown_units}. Convert them to one unit."
        )
    return kernel

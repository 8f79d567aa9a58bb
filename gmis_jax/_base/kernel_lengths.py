"""A kernel's lengths as users give them, matched to the axes of the points by unit and label."""

import datetime
from typing import Any

import numpy as np

from .checks import positive_number
from .coordinates import Axes, read_axis
from .distributions import is_distribution, positive_distribution
from .labels import aligned, labels_of
from .parameters import unit_parameters
from .units import magnitudes, unit_of


def listed(length: Any) -> tuple[Any, ...]:
    if np.ndim(np.asarray(magnitudes(length), object)) == 0:
        return (length,)
    # The entries of a table's column do not know its unit, while those of a quantity do.
    return tuple(getattr(length, "quantity", length) if labels_of(length) is None else length)


def checked_length(length: Any) -> Any:
    value, kind = read_axis("length", length)
    if kind == "date":
        raise TypeError(f"`length` must be a duration, but got the date {length}.")
    number = positive_number("length", value)
    return length if kind or unit_of(length) else number


def lengths_along(length: Any, axes: Axes) -> Any:
    """Convert `length` to numbers in the axes' units, or to durations along times.

    A distribution stays a distribution of numbers.
    """
    if is_distribution(length):
        return _distribution_along(length, axes)
    given = listed(length)
    if labels_of(length):
        order = aligned(
            "`length`", np.arange(len(given)), axes.labels, axes.whose, labels_of(length)
        )
        given = tuple(given[place] for place in order)
    if len(given) == 1 and not axes.have_one_unit:
        if not unit_of(given):
            raise _needs_one_unit(axes)
        given *= len(axes.units)
    if len(given) not in (1, len(axes.units)):
        return list(given)
    if unit_of(given) and axes.have_one_unit and not any(axes.kinds):
        return axes.targets[0].numbers("`length`", given)
    plain = []
    for entry, target, kind in zip(given, axes.targets, axes.kinds, strict=False):
        number = target.numbers("`length`", entry)
        plain.append(datetime.timedelta(float(number)) if kind and unit_of(entry) else number)
    return plain


def _distribution_along(length: Any, axes: Axes) -> Any:
    if any(axes.kinds):
        return length
    count = positive_distribution("length", length).low.size
    if not axes.have_one_unit and (count == 1 or unit_of(unit_parameters(length))):
        raise _needs_one_unit(axes)
    distribution = positive_distribution("length", length, axes.targets[0])
    return distribution.matched("length", axes.labels, axes.whose)


def _needs_one_unit(axes: Axes) -> ValueError:
    return ValueError(
        f"`length` cannot serve all the axes of `{axes.whose}`, which are in {axes.shown_units}. "
        "Convert them to one unit, or give a length for each axis, in plain numbers of its unit."
    )

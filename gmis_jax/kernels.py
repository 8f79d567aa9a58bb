"""Covariance kernels. Any other function of two points serves as well.

`length` is a number, a duration, or a list with one of those for each axis. In 2-D, `angle` turns
the first axis anticlockwise, in radians. A distribution as `length` or `variance` is inferred.
Kernels add with +. Quantities are converted to the units of the points and of the mean.
"""

import abc
import dataclasses
from typing import Any, Self

import numpy as np

from ._base.checks import positive_number
from ._base.conversion import real_array
from ._base.coordinates import Axes, read_axis
from ._base.distributions import is_distribution, positive_distribution
from ._base.kernel_lengths import checked_length, lengths_along, listed
from ._base.labels import are_telling, labels_of
from ._base.units import RADIANS, Target, unit_of

__all__ = ["Exponential", "Matern", "SquaredExponential"]


class _Addable:
    def __add__(self, other: Any) -> "_Sum":
        if not callable(other):
            return NotImplemented
        return _Sum((*_terms_of(self), *_terms_of(other)))

    def __radd__(self, other: Any) -> Any:
        if callable(other):
            return _Sum((other, *_terms_of(self)))
        # The built-in `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented


@dataclasses.dataclass(frozen=True)
class _Sum(_Addable):
    terms: tuple[Any, ...]

    def __call__(self, x: Any, y: Any) -> Any:
        return sum(term(x, y) for term in self.terms)


def _terms_of(kernel: Any) -> tuple[Any, ...]:
    return kernel.terms if isinstance(kernel, _Sum) else (kernel,)


class _Stationary(_Addable, abc.ABC):
    """A kernel variance · correlation(r), where r is the distance in units of the lengths."""

    length: Any
    variance: Any
    angle: float

    def __post_init__(self) -> None:
        settle = object.__setattr__
        if is_distribution(self.length):
            shape = positive_distribution("length", self.length).shape
        else:
            lengths = tuple(map(checked_length, listed(self.length)))
            # Labels are kept, to be matched to the columns of the points.
            if not are_telling(labels_of(self.length)):
                settle(self, "length", lengths[0] if len(lengths) == 1 else lengths)
            shape = (len(lengths),)
        if len(shape) > 1 or 0 in shape:
            raise ValueError(f"`length` must be one value, or one for each axis, but got {shape}.")
        if not is_distribution(self.variance):
            target = Target.set_by("variance", self.variance)
            number = positive_number("variance", self.variance, target)
            settle(self, "variance", self.variance if target.unit else number)
        elif positive_distribution("variance", self.variance).shape:
            raise ValueError("`variance` must be the distribution of one number, not of an array.")
        if (angle := real_array("angle", self.angle, RADIANS)).size != 1:
            raise ValueError(f"`angle` must be one number, but got shape {angle.shape}.")
        settle(self, "angle", angle.item())
        if self.angle and shape != (2,):
            raise ValueError(
                "`angle` turns two lengths in 2-D, but `length` does not have two. Give it as "
                "[along, across]."
            )

    @abc.abstractmethod
    def _correlation(self, scaled: np.ndarray) -> np.ndarray: ...

    def _with(self, **changes: Any) -> Self:
        return type(self)(**(vars(self) | changes))

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        """Return the points, (n, dim), in coordinates in which every length is 1.

        The lengths must be numbers.
        """
        points = points.reshape(len(points), -1)
        if self.angle:
            cos, sin = np.cos(self.angle), np.sin(self.angle)
            points = points @ np.array([[cos, -sin], [sin, cos]])
        return points / np.asarray(self.length)

    def _between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left, right, length = (
            left.reshape(len(left), -1),
            right.reshape(len(right), -1),
            self.length,
        )
        if isinstance(length, tuple):
            # Far from the origin, scaling first would round the differences.
            left, right, length = self._scaled(left - right[:1]), self._scaled(right - right[:1]), 1
        # Saved runs rely on this very arithmetic: its last bit orders the modes that are tied.
        squares = sum(np.subtract.outer(a, b) ** 2 for a, b in zip(left.T, right.T, strict=True))
        distances = np.sqrt(squares) / length
        return self.variance * self._correlation(distances)

    def _in_plain_numbers(self, axes: Axes, field: Target) -> Self:
        """Convert the lengths to the order and units of `axes`, and the variance to `field`."""
        if self.angle and not axes.have_one_unit:
            raise ValueError(
                f"`angle` mixes the axes of `{axes.whose}`, but they are in {axes.shown_units}. "
                "Convert them to one unit."
            )
        read: Any = positive_distribution if is_distribution(self.variance) else positive_number
        variance = read("variance", self.variance, field.spread(2))
        return self._with(length=lengths_along(self.length, axes), variance=variance)

    def _for_axes(self, kinds: tuple[str, ...]) -> Self:
        """Check the lengths against axes of these kinds, and count durations in days as they do."""
        if is_distribution(self.length):
            count = positive_distribution("length", self.length).low.size
            if any(kinds):
                raise TypeError(
                    "`length` is a distribution, which has no unit, but the points are times. "
                    "Give them as numbers, such as (dates - dates[0]) / np.timedelta64(1, 'D')."
                )
        else:
            count = len(self.length) if isinstance(self.length, tuple) else 1
        if count not in (1, len(kinds)):
            raise ValueError(
                f"`length` must be one value, or one for each of the points' {len(kinds)} axes, "
                f"but has {count}."
            )
        if is_distribution(self.length):
            return self
        given = self.length if count > 1 else (self.length,)
        lengths, length_kinds = zip(*(read_axis("length", length) for length in given), strict=True)
        if [bool(kind) for kind in length_kinds] * (len(kinds) // count) != list(map(bool, kinds)):
            raise TypeError(
                "`length` must be a duration along an axis of dates or durations, such as "
                f"np.timedelta64(30, 'D'), and a number along any other, but got {self.length!r} "
                f"for axes of {[kind or 'number' for kind in kinds]}."
            )
        return self._with(length=[length.item() for length in lengths])

    def __call__(self, x: Any, y: Any) -> Any:
        """Evaluate the kernel between two points. Its length and variance must be known.

        Args:
            x: A number, a time, or the coordinates of one point.
            y: Another point, in the same form.

        Returns:
            The covariance of the field's values at `x` and `y`.
        """
        if is_distribution((self.length, self.variance)):
            raise TypeError(
                "A kernel whose `length` or `variance` is a distribution has no single value. "
                "Pass it to GaussianPrior.from_kernel or on_grid."
            )
        target = Target.set_by("x", x)
        (first, kind), (second, _) = read_axis("x", x), read_axis("y", target.numbers("`y`", y))
        first, second = (part.reshape(1, -1) for part in np.broadcast_arrays(first, second))
        axes = Axes("x", (unit_of(x),) * first.size, (kind,) * first.size)
        plain = self._with(length=lengths_along(self.length, axes), variance=1.0)
        return self.variance * plain._for_axes(axes.kinds)._between(first, second).item()


@dataclasses.dataclass(frozen=True)
class Exponential(_Stationary):
    """The exponential kernel, for continuous fields that are nowhere smooth.

    At a distance r the covariance is variance · exp(−r / length).

    Args:
        length: A number or a duration, or a list with one for each axis. A SciPy distribution is
            inferred.
        variance: The variance at each point. A SciPy distribution is inferred.
        angle: In 2-D with two lengths, how far the first axis is turned anticlockwise, in radians.
    """

    length: Any
    variance: Any = 1.0
    angle: float = 0.0

    def _correlation(self, scaled: np.ndarray) -> np.ndarray:
        return np.exp(-scaled)


@dataclasses.dataclass(frozen=True)
class SquaredExponential(_Stationary):
    """The squared exponential kernel, for infinitely smooth fields.

    At a distance r the covariance is variance · exp(−r² / (2 length²)).

    Args:
        length: A number or a duration, or a list with one for each axis. A SciPy distribution is
            inferred.
        variance: The variance at each point. A SciPy distribution is inferred.
        angle: In 2-D with two lengths, how far the first axis is turned anticlockwise, in radians.
    """

    length: Any
    variance: Any = 1.0
    angle: float = 0.0

    def _correlation(self, scaled: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * scaled**2)


@dataclasses.dataclass(frozen=True)
class Matern(_Stationary):
    """The Matérn kernel, for fields of a chosen smoothness.

    At a distance r the covariance is variance · 2^(1−ν)/Γ(ν) · z^ν K_ν(z), with z = √(2ν) r /
    length.

    Args:
        nu: The smoothness ν, above 0 and at most 50.
        length: A number or a duration, or a list with one for each axis. A SciPy distribution is
            inferred.
        variance: The variance at each point. A SciPy distribution is inferred.
        angle: In 2-D with two lengths, how far the first axis is turned anticlockwise, in radians.
    """

    nu: float
    length: Any
    variance: Any = 1.0
    angle: float = 0.0

    def __post_init__(self) -> None:
        if is_distribution(self.nu):
            raise TypeError("`nu` must be a number. Compare a few values by their evidences.")
        object.__setattr__(self, "nu", positive_number("nu", self.nu))
        super().__post_init__()
        if self.nu > 50:
            raise ValueError(
                f"`nu` must be at most 50, but got {self.nu:g}. Use SquaredExponential, its limit."
            )

    def _correlation(self, scaled: np.ndarray) -> np.ndarray:
        z = np.sqrt(2 * self.nu) * scaled
        polynomial = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}.get(self.nu)
        if polynomial is not None:
            return np.polyval(polynomial, z) * np.exp(-z)
        from scipy.special import gammaln, kve

        with np.errstate(all="ignore"):
            log_value = self.nu * np.log(z / 2) + np.log(2 * kve(self.nu, z)) - z - gammaln(self.nu)
        # The Bessel function overflows near z = 0 and gives up for huge z.
        return np.where(np.isfinite(log_value), np.exp(np.minimum(log_value, 0)), z < 1)

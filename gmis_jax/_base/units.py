"""Quantities of astropy and pint, turned into plain numbers without importing either library.

One argument sets the unit, as the data do for their noise. Other quantities are converted to it,
and plain numbers are taken to be in it already.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

_PERCENT = "%"
# The libraries' errors of conversion derive from these.
_INCONVERTIBLE = (TypeError, ValueError, AttributeError, ArithmeticError, LookupError)


class Unit(NamedTuple):
    """A unit of astropy or pint, whose library's object is `native`.

    Units with one `symbol` are the same, in any library.
    """

    symbol: str
    native: Any

    def __str__(self) -> str:
        return self.symbol or "a dimensionless unit"

    def raised(self, power: float) -> "Unit":
        return self if power == 1 else _unit(self.of_differences().native ** power)

    def of_differences(self) -> "Unit":
        """Return the unit of differences, which is another for °C, magnitudes or any offset."""
        if hasattr(self.native, "function_unit"):
            return _unit(self.native.function_unit)
        return unit_of(self._holding(1.0) - self._holding(0.0)) or self

    def converted(self, number: float, to: Any) -> float:
        if _is_pint(self.native):
            return float(self._holding(number).m_as(to))
        # An equivalency that the user has enabled, as of wavelength and frequency, is no scaling.
        return float(self.native.to(to, number, equivalencies=None))

    def _holding(self, number: float) -> Any:
        return (
            self.native._REGISTRY.Quantity(number, self.native)
            if _is_pint(self.native)
            else (number * self.native)
        )


class Target(NamedTuple):
    """The unit in which some numbers are wanted.

    It is the `unit` of the argument `whose`, or None if that has none. Without such an argument it
    is a unit's name, and the empty name stands for a pure number. A `power` marks a spread, which
    no offset shifts: it is 1 for an sd, 2 for a variance and −2 for a precision.
    """

    unit: Unit | str | None = ""
    whose: str = ""
    power: int | None = None

    @classmethod
    def set_by(cls, whose: str, value: Any) -> "Target":
        return cls(unit_of(value), whose)

    @classmethod
    def of_centre(cls, whose: str, centre: Any, spread: Unit | None, power: int = 1) -> "Target":
        """Return the target that a centre sets.

        A centre of 0 is the same in any unit, and leaves the choice to its `spread`.
        """
        if spread is None or unit_of(centre) or np.any(np.asarray(centre, object) != 0):
            return cls.set_by(whose, centre)
        return cls(spread.raised(1 / power), whose)

    def spread(self, power: int = 1) -> "Target":
        return self._replace(power=power)

    def or_that_of(self, output: Any) -> "Target":
        """Return this target, or for plain data the unit of the model's `output`."""
        return self if self.unit is not None else Target.set_by(self.whose, output)

    def numbers(self, what: str, value: Any) -> Any:
        """Convert `value` to this unit, keeping labels and masks. Plain numbers are left alone."""
        if unit_of(value) is None:
            return value

        def convert(magnitude: Any, unit: Unit | None) -> Any:
            if unit is None:
                self._require_no_unit_needed(what, magnitude)
                return magnitude
            factor, offset = self._conversion(what, unit)
            if (factor, offset) == (1, 0):
                return magnitude
            is_numpy = isinstance(magnitude, np.ndarray | np.generic)
            return magnitude * (np.float64(factor) if is_numpy else factor) + offset

        return _mapped(convert, value)

    def factors(self, value: Any) -> Any:
        """Return what `numbers` multiplies each entry of `value` by, in the form of `value`."""
        return _mapped(
            lambda magnitude, unit: np.full(
                np.shape(magnitude), self._conversion("", unit)[0] if unit else 1.0
            ),
            value,
        )

    def _require_no_unit_needed(self, what: str, part: Any) -> None:
        """Refuse plain numbers among quantities, unless they are the same in every unit.

        Missing and infinite values are, and so is a spread of 0.
        """
        is_missing = part is None or part is np.ma.masked or type(part).__name__ == "NAType"
        if is_missing or (self.unit == "" and not self.whose):
            return
        if isinstance(part, int | float | np.generic | np.ndarray | list):
            numbers: np.ndarray = np.ma.filled(np.ma.asarray(part, float), np.nan)
            if np.all(~np.isfinite(numbers) | ((numbers == 0) & (self.power is not None))):
                return
        raise ValueError(
            f"{what} must not mix quantities with plain numbers, whose unit would be a guess. Give "
            "every entry a unit, or none."
        )

    def _conversion(self, what: str, unit: Unit) -> tuple[float, float]:
        """Return the factor and the offset that convert from `unit`."""
        if self.unit is None:
            if unit.symbol:
                raise ValueError(
                    f"{what} came in {unit}, but `{self.whose}` has no unit to convert to. Give "
                    f"`{self.whose}` its unit, or use plain numbers in one unit for both."
                )
            return 1, 0
        wanted = self.unit
        if self.power in (None, 1) and isinstance(wanted, Unit) and unit.symbol == wanted.symbol:
            return 1, 0
        if self.power == 1 and unit.symbol == _PERCENT:
            raise ValueError(
                f"{what} came in percent, which could be a share of `{self.whose}` or an amount. "
                f"Give it in the unit of `{self.whose}`, as 0.05 * abs({self.whose}) is for 5%."
            )
        try:
            if self.power is not None and isinstance(wanted, Unit):
                unit, wanted = unit.of_differences(), wanted.of_differences().raised(self.power)
            return _affine(unit, wanted, may_shift=self.power is None)
        except _INCONVERTIBLE:
            raise ValueError(self._refusal(what, unit)) from None

    def _refusal(self, what: str, unit: Unit) -> str:
        if not isinstance(self.unit, Unit):
            wanted = f"in {self.unit} or a multiple of it" if self.unit else "without a unit"
            return f"{what} must be {wanted}, but came in {unit}. Pass plain numbers."
        if what == f"`{self.whose}`":
            return (
                f"{what} must have one unit, but {unit} cannot be converted to {self.unit}. Split "
                "it, by a dict of priors or a JointLikelihood, or pass plain numbers."
            )
        power = "" if self.power in (None, 1) else f", to the power {self.power}"
        remedy = "Give it in that unit, or as plain numbers in that unit."
        if _is_pint(unit.native) != _is_pint(self.unit.native):
            remedy = "Take both units from one library."
        return (
            f"{what} came in {unit}, which cannot be converted to the unit of `{self.whose}`, "
            f"{self.unit}{power}. {remedy}"
        )


PURE = Target()
SECONDS = Target("s")
DAYS = Target("day")
RADIANS = Target("rad")


def unit_of(value: Any) -> Unit | None:
    """Return the unit of the first quantity in `value`, however deep it lies."""
    if type(value) in (float, int):
        return None
    parts = _parts(value)
    if parts is not None:
        return next(filter(None, map(unit_of, parts)), None)
    if type(value) is np.ma.MaskedArray:
        value = value.data
    library_unit = getattr(value, "unit", None)
    library_unit = getattr(value, "units", None) if library_unit is None else library_unit
    # A string is only a note, or the resolution of some times.
    return (
        None
        if library_unit is None or isinstance(library_unit, str) or callable(value)
        else _unit(library_unit)
    )


def magnitudes(value: Any) -> Any:
    """Return `value` with each quantity's unit dropped."""
    return value if unit_of(value) is None else _mapped(lambda magnitude, _: magnitude, value)


def differ_in_scale(first: Unit | None, second: Unit | None) -> bool:
    """Return whether two units measure one thing in steps of different sizes, as km and m do."""
    try:
        return bool(first and second and not math.isclose(_affine(first, second, True)[0], 1))
    except _INCONVERTIBLE:
        return False


def _unit(library_unit: Any) -> Unit:
    return Unit(
        (format(library_unit, "~D") if _is_pint(library_unit) else str(library_unit)).replace(
            " / ", "/"
        ),
        library_unit,
    )


def _is_pint(library_unit: Any) -> bool:
    return hasattr(library_unit, "_REGISTRY")


def _affine(unit: Unit, wanted: Unit | str, may_shift: bool) -> tuple[float, float]:
    if isinstance(wanted, Unit):
        if unit.symbol == wanted.symbol:
            return 1, 0
        if _is_pint(unit.native) != _is_pint(wanted.native):
            raise TypeError("the units are of two libraries")
    with np.errstate(all="ignore"):
        zero, one, two = (
            unit.converted(x, getattr(wanted, "native", wanted)) for x in (0.0, 1.0, 2.0)
        )
    if not math.isclose(two - one, one - zero, rel_tol=1e-6) or (zero and not may_shift):
        raise ValueError("the conversion is not linear")
    return one - zero, zero


def _parts(value: Any) -> list[Any] | None:
    """Return what a container holds, if that could be quantities, or None for no container."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.values())
    kind = type(value)
    if issubclass(kind, np.ndarray):
        return list(value.flat) if value.dtype == object else None
    if hasattr(kind, "colnames"):
        return [value[name] for name in value.colnames]
    if hasattr(kind, "get_index"):
        return [value.data] if hasattr(kind, "data") else []
    if hasattr(kind, "iloc") and value.ndim == 2:
        return [column for _, column in value.items()]
    if hasattr(kind, "iloc") or hasattr(kind, "get_loc"):
        if hasattr(value.dtype, "units"):
            return [value.array.quantity]
        return [value.to_numpy()] if value.dtype == object else []
    return None


def _mapped(change: Callable[[Any, Unit | None], Any], value: Any) -> Any:
    """Apply `change` to each magnitude and its unit, and put the containers together again."""
    parts, kind = _parts(value), type(value)
    if parts is None:
        unit = unit_of(value)
        return change(_magnitude(value) if unit else value, unit)
    if not parts:
        changed = [change(np.asarray(value), None)]
    else:
        changed = [_mapped(change, part) for part in parts]
    if isinstance(value, list | tuple):
        return changed if parts else []
    if isinstance(value, Mapping):
        return dict(zip(value, changed, strict=False))
    if issubclass(kind, np.ndarray):
        return np.array(changed).reshape(value.shape + np.shape(changed[0]))
    if hasattr(kind, "colnames"):
        return np.ma.stack(changed, axis=-1)
    if hasattr(kind, "get_index"):
        return value.copy(data=np.ma.filled(changed[0], np.nan))
    if hasattr(kind, "get_loc"):
        return changed[0]
    return kind(np.stack(changed, axis=-1).reshape(value.shape), *value.axes)


def _magnitude(quantity: Any) -> Any:
    if hasattr(quantity, "magnitude"):
        return quantity.magnitude
    numbers = np.asarray(getattr(quantity, "unmasked", quantity))
    mask = getattr(quantity, "mask", None)
    return numbers if mask is None else np.where(mask, np.nan, numbers)

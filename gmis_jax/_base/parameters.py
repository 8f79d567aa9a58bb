"""The labels and units of a distribution's parameters, both of which SciPy ignores."""

from typing import Any, NamedTuple

import numpy as np

from .labels import Labels, aligned, labels_of
from .units import PURE, Target, Unit, magnitudes, unit_of

# SciPy's names for the parameters that shift a distribution.
_LOCATIONS = ("loc", "mu")
# Its names for those that stretch one.
_SCALES = ("scale", "sigma")
# The families whose `a` and `b` are values of the variable, and not pure numbers.
_BOUNDED = ("loguniform", "reciprocal", "Uniform")


class Settled(NamedTuple):
    """A SciPy distribution whose parameters are plain numbers, in the order of `labels`.

    SciPy's newer objects often keep only the numbers of a Series. If that can have happened, the
    distribution `hides_labels`.
    """

    distribution: Any
    labels: Labels
    hides_labels: bool


def settled(name: str, value: Any, target: Target | None) -> Settled:
    """Convert a distribution's parameters to plain numbers, in one unit and one order.

    Without a `target`, the parameters themselves set the unit.
    """
    given, is_classic = _parameters(value), hasattr(value, "kwds")
    if target and isinstance(target.unit, Unit) and not is_classic and _may_hide_units(value):
        raise ValueError(
            f"`{name}` is one of SciPy's newer objects, which drop the units of their parameters, "
            f"so it cannot be converted to the unit of `{target.whose}`. Use a frozen distribution "
            f"such as scipy.stats.lognorm(0.5, scale=quantity), or plain numbers for both."
        )
    plain = _in_one_unit(name, value, given, target)
    first = max(plain, key=lambda key: len(labels_of(plain[key]) or ()), default="")
    labels = labels_of(plain.get(first))
    plain = {
        key: aligned(f"`{key}` of `{name}`", parameter, labels, first)
        for key, parameter in plain.items()
    }
    hides_labels = not is_classic and any(
        type(parameter) is np.ndarray and np.ptp(parameter) > 0 for parameter in given.values()
    )
    if not all(
        np.array_equal(plain[key], magnitudes(parameter)) for key, parameter in given.items()
    ):
        if hasattr(value, "_dist"):
            raise ValueError(
                f"`{name}` is a transformed distribution whose parameters need to be converted or "
                "reordered, which SciPy has not done. Give them in one unit and one order."
            )
        family = value.dist if is_classic else type(value)
        value = family(**{key: np.asarray(parameter) for key, parameter in plain.items()})
    return Settled(value, labels, hides_labels)


def unit_parameters(value: Any) -> list[Any]:
    """Return the parameters that are in the unit of the distribution's variable."""
    if isinstance(value, list | tuple):
        return [parameter for part in value for parameter in unit_parameters(part)]
    keys = (*_locations(value), *_SCALES)
    return [parameter for key, parameter in _parameters(value).items() if key in keys]


def _parameters(value: Any) -> dict[str, Any]:
    """Return the parameters as the user gave them, in the order of the family's signature."""
    if hasattr(value, "kwds"):
        keys = [*(value.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(keys, value.args, strict=False)) | value.kwds
        return {key: given[key] for key in keys if key in given}
    inner = _parameters(value._dist) if hasattr(value, "_dist") else {}
    return getattr(value, "_original_parameters", {}) | inner


def _may_hide_units(value: Any) -> bool:
    """Return whether SciPy has put NumPy's numbers in place of the given parameters."""
    parts = getattr(value, "_components", [value])
    kinds = {type(parameter) for part in parts for parameter in _parameters(part).values()}
    return not kinds.isdisjoint({np.ndarray, np.float64})


def _locations(value: Any) -> tuple[str, ...]:
    family = value.dist.name if hasattr(value, "kwds") else type(value).__name__
    return ("a", "b", *_LOCATIONS) if family in _BOUNDED else _LOCATIONS


def _in_one_unit(
    name: str, value: Any, given: dict[str, Any], target: Target | None
) -> dict[str, Any]:
    if unit_of(given) is None:
        return given
    locations = {key: given[key] for key in _locations(value) if key in given}
    if target is None:
        spread = unit_of([given.get(key) for key in _SCALES])
        target = Target.of_centre(next(iter(locations), "loc"), list(locations.values()), spread)
    targets = dict.fromkeys(locations, target)
    targets |= dict.fromkeys(_SCALES, target.spread(target.power or 1))
    return {
        key: targets.get(key, PURE).numbers(f"`{key}` of `{name}`", parameter)
        for key, parameter in given.items()
    }

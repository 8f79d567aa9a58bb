"""Points as users hold them. Dates and durations are counted in days, dates from 1970."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from .conversion import real_array, time_kind
from .labels import Labels, labels_of
from .units import DAYS, Target, Unit, magnitudes, unit_of

_DAY = np.timedelta64(1, "D")
_MICROSECONDS_A_DAY = 86_400e6
_MOST_AXES = 3


class Mesh(NamedTuple):
    """The points of a field, (n,) or (n, dim).

    Each axis has a kind: "date", "duration", or none.

    `names` holds what the user calls each axis, where that is known.
    """

    points: np.ndarray
    kinds: tuple[str, ...]
    names: tuple[str, ...] = ()

    def as_given(self) -> np.ndarray:
        """Return the points, as times if they lie on a single axis of times."""
        return as_times(self.points, self.kinds[0]) if self.points.ndim == 1 else self.points

    def axes(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """Return the axes of a grid of this shape, or of a 1-D mesh. Scattered points have none."""
        if len(shape) != len(self.kinds):
            return []
        grid = self.points.reshape(*shape, len(shape))
        lines = (np.moveaxis(grid[..., i], i, 0).reshape(n, -1)[:, 0] for i, n in enumerate(shape))
        return list(map(as_times, lines, self.kinds))

    def columns(self) -> list[np.ndarray]:
        return list(map(as_times, self.points.reshape(len(self.points), -1).T, self.kinds))


class Axes(NamedTuple):
    """The unit and the kind of each axis of the argument `whose`, and any `labels` of the axes."""

    whose: str
    units: tuple[Unit | None, ...]
    kinds: tuple[str, ...]
    labels: Labels = None

    @classmethod
    def of_points(cls, points: Any, kinds: tuple[str, ...]) -> "Axes":
        columns, labels = _columns(points) or [points] * len(kinds), labels_of(points)
        return cls("points", tuple(map(unit_of, columns)), kinds, labels and labels[1:])

    @property
    def targets(self) -> list[Target]:
        """The unit in which a length along each axis is wanted."""
        pairs = zip(self.units, self.kinds, strict=True)
        return [DAYS if kind else Target(unit, self.whose).spread() for unit, kind in pairs]

    @property
    def have_one_unit(self) -> bool:
        return len({unit and unit.symbol for unit in self.units}) == 1

    @property
    def shown_units(self) -> str:
        return " and ".join(str(unit or "no unit") for unit in self.units)


def read_axis(name: str, value: Any) -> tuple[np.ndarray, str]:
    """Return an axis's numbers, in their own unit if they have one, and their kind."""
    if unit_of(value):
        return real_array(name, value, Target.set_by(name, value)), ""
    try:
        array = np.asarray(value)
    except ValueError:
        return real_array(name, value), ""
    kind = time_kind(array)
    if not kind:
        return real_array(name, value), ""
    try:
        times = np.array(list(map(_numpy_time, array.flat))) if array.dtype == object else array
        if kind == "date":
            # Months and years have no fixed length, but their first days are known.
            times = times.astype(np.promote_types(times.dtype, "M8[D]")) - np.datetime64(0, "D")
        days = np.where(np.ma.getmask(value), np.nan, times.reshape(array.shape) / _DAY)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold only dates, or only durations of a fixed length, but does not "
            f"({error}). Count months in days. For times beside places, pass a DataFrame."
        ) from None
    return real_array(name, days), kind


def read_points(value: Any) -> Mesh:
    """Read a mesh from (n,), (n, dim), a DataFrame, or a tuple of each axis's coordinates."""
    columns = _columns(value)
    if columns is None:
        points, kind = read_axis("points", value)
        kinds = (kind,) * (points.shape[1] if points.ndim == 2 else 1)
    else:
        numbers, kinds = zip(*(read_axis("points", column) for column in columns), strict=True)
        points = real_array("points", numbers).T
    if points.ndim not in (1, 2):
        raise ValueError(
            f"`points` must have shape (n,) or (n, dim), but got {points.shape}. "
            "Reshape it, or use GaussianPrior.on_grid for a regular grid."
        )
    if columns is None and points.ndim == 2 and len(points) <= _MOST_AXES < points.shape[1]:
        raise ValueError(
            f"`points` must have a row for each point, but shape {points.shape} looks like a row "
            "for each axis. Pass np.column_stack(points). If it is right, pass a DataFrame."
        )
    names = tuple(map(title_of, columns or [value] * (len(kinds) == 1)))
    return Mesh(points[:, 0] if points.shape[1:] == (1,) else points, kinds, names)


def title_of(value: Any) -> str:
    """Return a column's or coordinate's name and any unit, for a plot's axis. It may be empty."""
    name, unit = getattr(value, "name", None), unit_of(value)
    symbol = unit.symbol if unit else getattr(value, "attrs", {}).get("units")
    return f"{name if isinstance(name, str) else ''} {f'({symbol})' if symbol else ''}".strip()


def as_times(days: np.ndarray, kind: str) -> np.ndarray:
    if not kind:
        return days
    durations = np.round(np.asarray(days) * _MICROSECONDS_A_DAY).astype(np.int64).astype("m8[us]")
    return durations if kind == "duration" else np.datetime64(0, "us") + durations


def _columns(value: Any) -> list[Any] | None:
    if hasattr(type(value), "colnames"):
        return [value[name] for name in value.colnames]
    if hasattr(value, "columns") and hasattr(value, "items"):
        return [column for _, column in value.items()]
    if not isinstance(value, tuple) or not 0 < len(value) <= _MOST_AXES:
        return None
    if any(np.ndim(magnitudes(part)) != 1 for part in value):
        return None
    if max(map(len, value)) > _MOST_AXES:
        return list(value)
    if len(value) > 1 and any(hasattr(part, "dtype") for part in value):
        raise ValueError(
            "`points` is a tuple of short arrays, which could be the points or their axes. Pass "
            "np.column_stack((xs, ys)) for axes, or np.array(points) for points."
        )
    return None


def _numpy_time(time: Any) -> Any:
    if hasattr(time, "to_timestamp"):
        time = time.to_timestamp()
    if hasattr(time, "to_numpy"):
        return time.to_numpy()
    if isinstance(time, datetime.datetime) and time.tzinfo:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    if not isinstance(time, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        raise TypeError(f"one is {time!r}")
    is_duration = isinstance(time, datetime.timedelta | np.timedelta64)
    return np.timedelta64(time) if is_duration else np.datetime64(time)

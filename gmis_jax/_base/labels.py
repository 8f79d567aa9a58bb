"""Match labelled values, as pandas and xarray hold them, by label and not by position."""

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np

# A pandas index for each axis, or None for values that have no labels.
Labels = tuple[Any, ...] | None


def labels_of(value: Any) -> Labels:
    if hasattr(value, "coords") and hasattr(value, "get_index"):
        return tuple(map(value.get_index, value.dims))
    return tuple(value.axes) if hasattr(value, "iloc") and hasattr(value, "axes") else None


def row_labels(value: Any) -> Labels:
    labels = labels_of(value)
    return labels and labels[:1]


def are_telling(labels: Labels) -> bool:
    """Return whether the labels say more than each entry's position."""
    return any(len(index) > 1 and not _only_counts(index) for index in labels or ())


def shown(labels: Labels) -> tuple[np.ndarray | None, ...]:
    """Return the labels of each axis of more than one entry, as numbers, times or strings.

    An axis whose labels only count gives None.
    """
    return tuple(_plain(index) for index in labels or () if len(index) > 1)


def aligned(name: str, value: Any, labels: Labels, whose: str, value_labels: Labels = None) -> Any:
    """Return `value` in the order of `labels`, which are those of the argument `whose`.

    `value_labels` may give the labels of a plain array.
    """
    wanted = [index for index in labels or () if len(index) > 1]
    if isinstance(value, Mapping) and labels and len(wanted) <= 1:
        keys = list(value)
        return [value[keys[i]] for i in _order(name, keys, list((wanted or labels)[0]), whose)]
    if isinstance(value, list | tuple) and len(wanted) > 1 and any(map(labels_of, value)):
        return [aligned(name, row, tuple(wanted[1:]), whose) for row in value]
    value_labels = value_labels or labels_of(value)
    if not wanted or value_labels is None:
        return value
    axes = [axis for axis, index in enumerate(value_labels) if len(index) > 1]
    if 1 == len(axes) < len(wanted):
        # One value for each column, or for each row.
        fitting = [i for i, index in enumerate(wanted) if set(index) == set(value_labels[axes[0]])]
        axis = (fitting or [len(wanted) - 1])[-1]
        column = np.asarray(aligned(name, value, (wanted[axis],), whose, value_labels))
        return column.reshape(-1, *[1] * (len(wanted) - 1 - axis))
    if len(axes) != len(wanted):
        return value
    array, given = np.asarray(value).squeeze(), [value_labels[axis] for axis in axes]
    places = _matching_axes(given, wanted)
    array = array.transpose(places)
    for axis, (place, index) in enumerate(zip(places, wanted, strict=True)):
        is_unlabelled = _only_counts(given[place]) or _only_counts(index)
        if given[place].equals(index) or (is_unlabelled and set(given[place]) != set(index)):
            continue
        array = array.take(_order(name, list(given[place]), list(index), whose), axis)
    return array


def _matching_axes(given: list[Any], wanted: list[Any]) -> list[int]:
    """Match the axes by their names if they have the same ones, and else by their labels."""
    names, targets = ([index.name for index in indices] for indices in (given, wanted))
    if None not in names and len(set(names)) == len(names) and set(names) == set(targets):
        return [names.index(target) for target in targets]
    if len(given) == 2:
        first, second, first_wanted, second_wanted = map(set, (*given, *wanted))
        if first != first_wanted and (first, second) == (second_wanted, first_wanted):
            return [1, 0]
    return list(range(len(given)))


def _order(name: str, given: list[Any], wanted: list[Any], whose: str) -> list[int]:
    place = {label: number for number, label in enumerate(given)}
    lacking, extra = [w for w in wanted if w not in place], list(place.keys() - set(wanted))
    if lacking or extra:
        raise ValueError(
            f"{name} must have the labels of `{whose}`, but lacks {lacking[:3]} and adds "
            f"{extra[:3]}. Reindex it, or pass a plain array to match by position."
        )
    if len(place) < max(len(given), len(wanted)):
        ((repeated, _),) = collections.Counter(given + wanted).most_common(1)
        raise ValueError(
            f"{name} has the labels of `{whose}` in another order, and {repeated!r} is repeated. "
            "Make them unique, or pass a plain array to match by position."
        )
    return [place[label] for label in wanted]


def _only_counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _plain(index: Any) -> np.ndarray | None:
    if _only_counts(index):
        return None
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    array = np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
    return array if array.dtype.kind in "iufmM" else np.array([str(label) for label in index])

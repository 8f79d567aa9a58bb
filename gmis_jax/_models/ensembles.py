"""Read an ensemble of solves that the user brings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.conversion import real_array
from .._base.labels import Labels, aligned, are_telling, row_labels
from .._base.units import magnitudes
from .archive import Solve
from .worker import has_extras, split


def solves_of(fields: Any, outputs: Any) -> list[Solve]:
    """Pair each member of an ensemble's `fields` with its `outputs`.

    Each argument has its members along the first axis, or is a list of them.
    """
    outputs, extras = split(outputs)
    tables = (table for argument in (fields, outputs, extras) for table in _tables(argument))
    labels = max(map(row_labels, tables), key=lambda rows: (are_telling(rows), bool(rows)))
    members, returned = _members("fields", fields, labels), _members("outputs", outputs, labels)
    if extras:
        beside = _members("the extras", extras, labels)
        _require_as_many(members, beside, "the extras")
        returned = list(zip(returned, beside, strict=False)) + returned[len(beside) :]
    _require_as_many(members, returned, "`outputs`")
    solves = []
    for field, outcome in zip(members, returned, strict=True):
        output, extras = outcome if has_extras(outcome) else (outcome, {})
        try:
            solves.append(Solve.of(field, () if output is None else output, extras))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`fields` and `outputs` must hold real numbers, but member {len(solves)} does not "
                f"({error})."
            ) from None
        real_array("fields", np.concatenate(list(solves[-1].field.values())))
    if len(sizes := {solve.output.size for solve in solves if np.isfinite(solve.output).any()}) > 1:
        raise ValueError(
            f"Every member of `outputs` must have the same size, but they have {sorted(sizes)}. "
            "Mark a failed solve with NaN."
        )
    return solves


def _tables(argument: Any) -> list[Any]:
    return list(argument.values()) if isinstance(argument, Mapping) and argument else [argument]


def _members(name: str, value: Any, labels: Labels) -> list[Any]:
    """Return the rows of `value`, in the order of the `labels` if it has some too."""
    if isinstance(value, Mapping):
        columns = [_members(name, part, labels) for part in value.values()]
        if len(counts := set(map(len, columns))) != 1:
            raise ValueError(
                f"Every entry of `{name}` must have the same number of members, but they have "
                f"{sorted(counts)}."
            )
        return [dict(zip(value, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(value, list | tuple) and value:
        return list(value)
    array = real_array(name, magnitudes(value), allow_nan=True, allow_infinity=True)
    if not array.ndim:
        raise ValueError(f"`{name}` must have a row for each member, but it is one number.")
    if rows := row_labels(value):
        whose = f"The rows of `{name}`"
        return list(array[aligned(whose, np.arange(len(array)), labels, "the other tables", rows)])
    return list(array)


def _require_as_many(fields: list[Any], others: list[Any], name: str) -> None:
    if len(fields) != len(others):
        raise ValueError(
            f"`fields` has {len(fields):,} members, but {name} has {len(others):,}. Give each "
            "member a row, and for one member pass [field] and [output]."
        )

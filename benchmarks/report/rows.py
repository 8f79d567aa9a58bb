"""Rows of results: grouping them, and writing them as a table."""

from collections.abc import Iterable
from typing import Any

import numpy as np

Rows = list[dict[str, Any]]


def grouped(rows: Rows, *keys: str) -> dict[Any, Rows]:
    groups: dict[Any, Rows] = {}
    for row in rows:
        groups.setdefault(
            row[keys[0]] if len(keys) == 1 else tuple(row[k] for k in keys), []
        ).append(row)
    return groups


def column(rows: Rows, key: str) -> np.ndarray:
    return np.array([row.get(key) for row in rows], float)


def table(header: str, rows: Iterable[Iterable[Any]]) -> str:
    names = header.split("|")
    lines = [names, ["---"] * len(names), *([cell(value) for value in row] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or np.isnan(value):
        return "–"
    return (
        f"{value:,.0f}"
        if abs(value) >= 100 or value % 1 == 0
        else f"{value:.{3 if abs(value) >= 1 else 2}g}"
    )


def spread(values: np.ndarray) -> str:
    extremes = f" ({cell(values.min())} to {cell(values.max())})" if len(values) > 1 else ""
    return cell(np.median(values)) + extremes


def describe_machine(environment: dict[str, Any]) -> tuple[str, str]:
    """Return the hardware and the software of a `harness.environment`, in words."""
    versions = ", ".join(f"{name} {number}" for name, number in environment["versions"].items())
    hardware = "{devices} × {device} ({processor}, {cores} cores)".format(**environment)
    return hardware, f"{environment['precision']}, Python {environment['python']}, {versions}"

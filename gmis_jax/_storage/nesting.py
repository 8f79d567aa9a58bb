"""Nested values as flat, named arrays."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

Arrays = dict[str, np.ndarray]


def flattened(groups: Mapping[str, Any]) -> Arrays:
    """Flatten {"a": {"b": x}} to {"a/b": x}. A list is numbered, and None is left out."""
    arrays: Arrays = {}
    for name, value in groups.items():
        if isinstance(value, list):
            value = {str(i): part for i, part in enumerate(value)}
        if isinstance(value, Mapping):
            arrays |= {f"{name}/{inner}": part for inner, part in flattened(value).items()}
        elif value is not None:
            arrays[name] = np.asarray(value)
    return arrays


def numbered(name: str, arrays: Iterable[Any]) -> dict[str, Any]:
    return {f"{name}{i}": array for i, array in enumerate(arrays) if array is not None}


def nested(arrays: Arrays) -> dict[str, Any]:
    """Reverse `flattened`, with lists as dicts by their numbers and 0-d arrays as scalars."""
    groups: dict[str, Any] = {}
    for name, array in arrays.items():
        *path, last = name.split("/")
        group = groups
        for part in path:
            group = group.setdefault(part, {})
        group[last] = array if array.ndim else array.item()
    return groups


def in_order(numbered: Mapping[str, Any]) -> list[Any]:
    return [numbered[number] for number in sorted(numbered, key=int)]


def encode_tree(tree: Any) -> dict[str, Any]:
    """Encode named tuples, tuples and scalars as JSON, whose leaves name the arrays beside it."""
    arrays: Arrays = {}
    names: dict[int, str] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray | jax.Array):
            # An array that stands in several places is written once.
            name = names.setdefault(id(value), f"array{len(arrays)}")
            arrays[name] = np.asarray(value)
            return {"array": name}
        if hasattr(value, "_asdict"):
            fields = {name: encode(part) for name, part in value._asdict().items()}
            return {"class": type(value).__name__, "fields": fields}
        if isinstance(value, tuple):
            return [encode(part) for part in value]
        return value.item() if isinstance(value, np.generic) else value

    return {"tree": json.dumps(encode(tree))} | arrays


def decode_tree(tree: Any, arrays: Mapping[str, Any], types: Sequence[type] | None = None) -> Any:
    """Rebuild an encoded tree. Without `types`, each named tuple is a dict of its fields."""
    classes = {kind.__name__: kind for kind in types or ()}

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decode, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return np.asarray(arrays[value["array"]])
        fields = {name: decode(part) for name, part in value["fields"].items()}
        return fields if types is None else classes[value["class"]](**fields)

    return decode(tree)

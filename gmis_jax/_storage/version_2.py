"""Migrations from version 2 of both formats. They use none of today's classes."""

from typing import Any

import numpy as np

from .nesting import Arrays


def result_figures(figures: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a result's figures from version 2 to version 3.

    Version 2 did not list its variables, whose names followed from the user's by one rule.
    """

    def variable(name: str) -> str:
        return name + "_" if name in ("", "chain", "draw") else name.replace("/", "_")

    drawn = figures["draw_names"] or ["kept" if figures["is_reduced"] else "u"]
    beside = [name + "_" * (name in drawn) for name in figures["hyperparameter_names"]]
    names = {
        "fields": figures["field_names"] or ["u"],
        "posterior": drawn + beside,
        "data": figures["data_labels"],
    }
    return (
        figures
        | {"extra_names": [], "approximation_error": None, "_check": None, "_why_no_emulator": ""}
        | {"_rhat": None}
        | {"variables": {group: list(map(variable, members)) for group, members in names.items()}}
    )


def checkpoint_arrays(arrays: Arrays) -> Arrays:
    newer = arrays | {"run/extras": np.array("[]")}
    newer["run/prior_version"] = np.array(1 if newer.pop("run/is_first_release") else 2)
    return newer

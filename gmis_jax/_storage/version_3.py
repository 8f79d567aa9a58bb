"""Migrations from version 3 of both formats. They use none of today's classes.

A checkpoint's emulator held `points` in place of fields. Only the prior and the seed can turn those
into fields, so `_emulator/version_3_points.py` does that when the run resumes.
"""

from typing import Any


def result_figures(figures: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a result's figures from version 3 to version 4.

    Version 3 stated one error for all quantities, and none for the weights of the modes.
    """
    return figures | {"_errors": {}, "_weight_errors": None}

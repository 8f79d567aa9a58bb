"""Fields whose likelihood is known."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array


class States(NamedTuple):
    """Evaluated coefficients, from which chains can start. `outputs` are kept with any draw."""

    coefficients: Array
    branches: Array
    outputs: Array

    @classmethod
    def bare(cls, coefficients: Array, branches: Array, outputs: Array | None = None) -> "States":
        """Return states with no outputs, unless some are given."""
        return cls(coefficients, branches, branches[:, :0] if outputs is None else outputs)

    def take(self, rows: np.ndarray) -> "States":
        return States(*(part[rows] for part in self))

"""Fields whose likelihood is known."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array


class States(NamedTuple):
    """Evaluated coefficients, from which chains can start."""

    coefficients: Array
    branches: Array

    def take(self, rows: np.ndarray) -> "States":
        return States(self.coefficients[rows], self.branches[rows])

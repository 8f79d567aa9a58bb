"""Fields whose likelihood is known."""

from typing import NamedTuple

import numpy as np


class States(NamedTuple):
    """Evaluated coefficients on the host, from which chains can start."""

    coefficients: np.ndarray
    branches: np.ndarray

    def take(self, rows: np.ndarray) -> "States":
        return States(self.coefficients[rows], self.branches[rows])

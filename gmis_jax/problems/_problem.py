import dataclasses
import json
from importlib import resources
from typing import final

import numpy as np

from .._base.checks import whole_number
from .._base.memory import require_room
from .._likelihoods.values import LogLikelihood
from .._priors.gaussian import GaussianPrior

# The least that a prior takes, with a few dozen modes in float64.
_BYTES_A_POINT = 256


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An example inverse problem. Pass its `prior` and `likelihood` to `gm.sample`.

    Attributes:
        prior: The prior of the unknown field.
        likelihood: A likelihood, or a function from a field to its log-likelihood.
        points: The mesh, (n,) or (n, dim).
        truth: The field from which the data were simulated, on this mesh, or None.
        data: The observations, which are the same on every mesh, or None.
    """

    prior: GaussianPrior
    likelihood: LogLikelihood
    points: np.ndarray
    truth: np.ndarray | None = None
    data: np.ndarray | None = None


def mesh(n: int, length: float = 1.0) -> np.ndarray:
    require_room("n", n := whole_number("n", n, minimum=2), _BYTES_A_POINT)
    return np.linspace(0, length, n)


def stored(problem: str, name: str) -> np.ndarray:
    text = resources.files(__package__).joinpath("data.json").read_text()
    return np.array(json.loads(text)[problem][name])


def truth_and_data(problem: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    truth = stored(problem, "truth")
    return np.interp(points, mesh(len(truth), points[-1]), truth), stored(problem, "data")

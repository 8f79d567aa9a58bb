"""The count of solves, and of those that failed."""

from typing import Any, NamedTuple

import numpy as np

WRONG_GRADIENT = "the model's gradient disagrees with the differences of its values"
# The error beyond which a supplied derivative is rough.
ROUGH = 0.01
# The error beyond which it is wrong.
WRONG = 0.3


class Counts(NamedTuple):
    """A run's count of solves. `failed` fields lost one in some branch, and `lost` ones in all.

    `evaluations` includes the forward solves of `gradients`, and their tangent or adjoint solves,
    `derivatives`. Failures are counted among the rest. `prior_draws` is the weight of the solves
    that stand for the prior, and the two arrays before it hold each branch's parts of that.
    `derivative_error` is the share by which a supplied derivative missed the differences.

    `checks` are the solves that only checked the model. They are not among the `evaluations`, so
    that they change no draw, but the budget pays for both.
    """

    evaluations: int
    failed: int
    lost: int
    failed_by_branch: np.ndarray
    first_failure: str
    failed_on_prior: np.ndarray
    finite_on_prior: np.ndarray
    prior_draws: float = 0.0
    gradients: int = 0
    derivatives: int = 0
    why_no_derivatives: str = ""
    derivative_error: float = 0.0
    checks: int = 0

    @property
    def total(self) -> int:
        return self.evaluations + self.checks

    @property
    def plain(self) -> int:
        return self.evaluations - self.gradients - self.derivatives


def count_failures(failed: Any) -> Any:
    """Count flags (row, branch) as [failed in some branch, failed in all, *failed in each]."""
    xp = failed.__array_namespace__()
    totals = xp.stack([failed.any(axis=1).sum(), failed.all(axis=1).sum()])
    return xp.concatenate([totals, failed.sum(axis=0)]).astype(np.int32)

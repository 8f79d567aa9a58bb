"""Detect workers that solve another model than the one that the user set up in this process.

A function travels to a worker by pickle, but the modules that it uses are imported there afresh.
Whatever the user's script changed in them is lost, and the solves would be wrong with no error.
"""

from collections.abc import Callable

import numpy as np

from .external_model import ModelError

# The log-likelihood, or the predictions in units of their noise. It is NaN if the solve failed.
Solve = Callable[[], np.ndarray]

# A difference this small, in those units, is harmless; and so is one within float32's rounding.
_HARMLESS, _ROUNDING = 0.05, 1e-4
# The solves that measure a model's own noise, and how many of its sd a worker may be off.
_REPEATS, _OWN_NOISE = 6, 12


def require_same_model(on_worker: np.ndarray, here: Solve, afresh: Solve | None) -> None:
    """Solve a worker's field again `here`. If that fails, the solver may exist only on workers.

    The user's own executor may have been set up to differ. That is told by solving `afresh`, in a
    new process: if it agrees with this one, then nothing was set up here that workers could lack.
    """
    first = here()
    if np.isnan(first).any() or _agree(first, on_worker):
        return
    repeats = np.array([first, *(here() for _ in range(_REPEATS - 1))])
    with np.errstate(invalid="ignore"):
        slack = _OWN_NOISE * np.nan_to_num(repeats.std(axis=0, ddof=1)).max()
    if np.isnan(repeats).any() or _agree(first, on_worker, slack):
        return
    if afresh is not None and _agree(first, afresh(), slack):
        return
    raise ModelError(
        "The model gives another result on a worker than in this process. Workers import its "
        "modules afresh, so they lack whatever your script set in them, such as `solver.GAIN = 1`. "
        "Make those settings inside the function that you give to BlackBox, or in your executor's "
        "`initializer`, or pass executor=ThreadPoolExecutor(n), whose threads share them."
    )


def _agree(first: np.ndarray, second: np.ndarray, slack: float = 0) -> bool:
    return np.allclose(second, first, _ROUNDING, _HARMLESS + slack)

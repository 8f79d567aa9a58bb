"""Match an emulator's columns of extras with the names and the models that they belong to."""

import numpy as np

from .._emulator.emulation import Emulation
from .._emulator.forecasts import Forecaster, fit_forecaster
from .._solves.assessment import Assessment
from .._solves.extras import size_of
from .draw_extras import name_extras


def columns_by_name(assessment: Assessment) -> dict[str, np.ndarray]:
    """Return the columns of each extra, in any branch."""
    branches = np.arange(len(assessment.structure.branches))
    columns = np.tile(np.arange(sum(_sizes(assessment)), dtype=float), (len(branches), 1))
    named = name_extras(assessment, columns, branches).items()
    return {name: np.unique(found[np.isfinite(found)]).astype(int) for name, found in named}


def learn_extras(state: Emulation) -> Forecaster:
    """Learn the extras from every solve, those of the check included."""
    assert state.outcome is not None
    model, problem, belief, *_ = state.outcome
    assessment, solves = model.evaluator.assessment, state.solves
    branches, extras = assessment.structure.branches, list(columns_by_name(assessment).values())
    has_term = np.array([[n in branch.terms for n in assessment.owners] for branch in branches])
    is_known = np.repeat(problem.is_solved(solves) @ has_term, _sizes(assessment), axis=1)
    is_inherited = np.isin(np.arange(len(is_known)), state.inherited_rows)
    for columns in extras:
        # An old solve may lack an extra. If this run's own are all NaN at times, none can be told
        # from those, and the old ones that have it would be no fair sample.
        is_blank = np.isnan(solves.extras[:, columns]).all(axis=1) & is_known[:, columns].any(
            axis=1
        )
        is_doubtful = is_blank | (is_blank[is_inherited].any() & is_blank[~is_inherited].any())
        is_known[np.ix_(is_inherited & is_doubtful, columns)] = False
    return fit_forecaster(problem, solves, belief.fit, is_known, extras)


def _sizes(assessment: Assessment) -> list[int]:
    return list(map(size_of, assessment.extra_shapes))

"""Problems whose files are not ours to ship. Each is left out unless its path is given."""

import runpy

import numpy as np

import gmis_jax as gm
from gmis_jax.problems._table import read_table

from . import cases


def sounding(table: str) -> cases.Case:
    """Every third reading of a magnetotelluric table. It has no reference answer."""
    own = gm.problems.sounding(read_table(table)[::3])
    return cases.Case(own.prior, own.likelihood, cases.Answer(*np.full((2, 100), np.nan), np.nan))


def freyberg(script: str) -> cases.Case:
    """Freyberg's aquifer (Ground Water 26(3), 1988) as a black box, from a script of the model.

    The script defines `prior()`, `predictions(unknowns)`, `DATA` and `NOISE_STD`. Its `answer()`
    holds the `mean` and `std` of the log conductivity, which is the first of the unknowns.
    """
    model = runpy.run_path(script)
    box, answer = gm.BlackBox(model["predictions"]), model["answer"]()
    return cases.Case(
        model["prior"](),
        gm.GaussianLikelihood(box, model["DATA"], model["NOISE_STD"]),
        cases.Answer(answer["mean"], answer["std"], np.nan),
    )

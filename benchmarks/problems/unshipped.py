"""A problem whose files are not ours to ship. It is left out unless their path is given."""

import runpy

import numpy as np

import gmis_jax as gm

from . import cases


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

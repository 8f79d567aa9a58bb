import numpy as np
import pytest
from scipy.special import softmax

import gmis_jax as gm
from tests.helpers import TOLERANCE, codes, run, standard_normal, z_score

GRID = np.linspace(-6, 6, 12_001)


@pytest.mark.slow
def test_exact_draws_of_a_large_black_box_start_from_the_emulator():
    """The data inform directions far from the leading coefficients, where tempering looks."""
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 4)))[0].T
    data = np.array([1, -0.5, 0.5, 2])
    model = gm.BlackBox(lambda u: np.sinh(directions @ u))
    result = run(standard_normal(200), gm.GaussianLikelihood(model, data, 0.05), draws=4000)
    phases = result.history["phase"].tolist()
    assert "tempering" not in phases[phases.index("checking") :]
    assert (result.approximation_error, codes(result)) == (None, [])
    weights = softmax(-(GRID**2) / 2 - ((np.sinh(GRID) - data[:, None]) / 0.05) ** 2 / 2, axis=1)
    mean, along = weights @ GRID, result.draws @ directions.T
    assert z_score(along, mean) < TOLERANCE
    assert z_score((along - mean) ** 2, weights @ GRID**2 - mean**2) < TOLERANCE

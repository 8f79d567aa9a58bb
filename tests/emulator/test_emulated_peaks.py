import numpy as np
import pytest

import gmis_jax as gm
from gmis_jax._emulator.fitting import Tuning, fit_emulator
from gmis_jax._emulator.laplace import peaks_from
from gmis_jax._emulator.metric import first_metric
from gmis_jax._emulator.model import Model
from tests.helpers import evaluator_of, standard_normal


@pytest.mark.parametrize(("known", "modes"), [(-np.inf, 1), (-100, 1), (-2, 2), (np.inf, 2)])
def test_a_peak_is_believed_only_if_a_solve_or_a_chain_speaks_for_it(known, modes):
    likelihood = gm.GaussianLikelihood(lambda u: u[:2] ** np.array([2, 1]), [2.5, 0.5], 0.1)
    model = Model(evaluator_of(standard_normal(3), likelihood), 300)
    points = np.random.default_rng(0).standard_normal((300, 3), np.float32)
    solves, problem = model.solve(points, 0, 0, is_prior=True), model.problem(300)
    tuning = Tuning(first_metric(problem.prior, False), problem.prior.median_scores)
    fit = fit_emulator(problem, solves, (), tuning)
    fields = np.repeat(np.array([[1.5, 0.5, 0], [-1.5, 0.5, 0]], np.float32), 32, axis=0)
    peaks = peaks_from(fit.likelihood, fit.subspace.locate(fields), np.repeat([np.inf, known], 32))
    assert len(peaks.mixture.weights) == modes
    candidates = fit.subspace.lift(peaks.candidates)
    np.testing.assert_allclose(candidates[:, 0], [-1.58] * (2 - modes), atol=0.02)

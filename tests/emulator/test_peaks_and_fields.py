import jax
import numpy as np
import pytest

import gmis_jax as gm
from gmis_jax._emulator import reduction
from gmis_jax._emulator.fitting import Tuning, fitted
from gmis_jax._emulator.laplace import peaks_from
from gmis_jax._emulator.model import Model
from gmis_jax._priors.unknowns import Unknowns
from tests.helpers import evaluator_of, standard_normal

KEY = np.zeros(2, np.uint32)


@pytest.mark.parametrize(("known", "modes"), [(-np.inf, 1), (-100, 1), (-2, 2), (np.inf, 2)])
def test_a_peak_is_believed_only_if_a_solve_or_a_chain_speaks_for_it(known, modes):
    likelihood = gm.GaussianLikelihood(lambda u: u[:2] ** np.array([2, 1]), [2.5, 0.5], 0.1)
    model = Model(evaluator_of(standard_normal(3), likelihood), 300)
    points = np.random.default_rng(0).standard_normal((300, 3), np.float32)
    solves = model.solved(points, 0, 0, KEY, is_prior=True)
    fit = fitted(model.problem(300), solves, (), np.eye(3), Tuning())
    starts = np.repeat(np.array([[1.5, 0.5, 0], [-1.5, 0.5, 0]], np.float32), 32, axis=0)
    peaks = peaks_from(fit.likelihood, starts, np.repeat([np.inf, known], 32))
    assert len(peaks.mixture.weights) == modes
    np.testing.assert_allclose(peaks.candidates[:, 0], [-1.58] * (2 - modes), atol=0.02)


def test_the_fields_of_a_fine_mesh_are_those_of_its_coefficients(monkeypatch):
    monkeypatch.setattr(reduction, "MOST_INPUTS", 24)
    unknowns = Unknowns(
        gm.GaussianPrior.from_kernel(gm.kernels.Exponential(1.0), np.linspace(0, 1, 200))
    )
    reduced = reduction.Reduction(unknowns, 256)
    points = np.random.default_rng(0).standard_normal((256, 24), np.float32)
    coefficients = reduced.coefficients(points, KEY, 3)
    latents, norms = jax.device_get(reduced.latents(points, KEY, 3))
    # The ridge against rounding shortens the weakest mode by a few parts in a thousand.
    np.testing.assert_allclose(reduced.projected(coefficients), points, rtol=0.01, atol=0.01)
    np.testing.assert_allclose(latents, unknowns.field_map(coefficients), atol=0.01)
    np.testing.assert_allclose(norms, np.sum(coefficients**2, axis=1), rtol=0.001)

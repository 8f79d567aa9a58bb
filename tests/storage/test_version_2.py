"""The priors of the checkpoints that the second release saved."""

import numpy as np
import pytest

import gmis_jax as gm
from benchmarks.sections.priors import mesh_precision
from gmis_jax._priors import dissection, factors, grid, ranking
from gmis_jax._priors.unknowns import Unknowns
from tests.fixtures import write as fixtures
from tests.helpers import covariance_of, saved_in

V2 = fixtures.FOLDER / "v2"


@pytest.mark.slow
def test_a_sparse_prior_is_ranked_as_it_was(monkeypatch):
    """That ranking magnifies each processor's own rounding, so no file can stand for it."""
    assert saved_in(V2 / "sampling.checkpoint")["run"]["prior_version"] == 2
    monkeypatch.setattr(factors, "_DENSE_PRECISION", 0)
    precision = mesh_precision(17, 2)
    prior = gm.GaussianPrior.from_precision(precision).transform(lambda u: u)
    (then,) = Unknowns(prior, version=2).priors
    _, expected = ranking.ranked(dissection.factorised(precision), np.ones(289), on_device=True)
    np.testing.assert_array_equal(then.base._map.reflectors, expected.reflectors)
    assert not np.allclose(prior.base._map.reflectors, expected.reflectors, atol=0.01)
    np.testing.assert_allclose(covariance_of(then.base), covariance_of(prior.base), atol=1e-4)


@pytest.mark.parametrize(
    ("side", "coefficients", "value"), [(8, 400, 0.1423), (40, 14400, -0.5861)]
)
def test_a_grid_keeps_the_single_period_that_its_checkpoint_was_made_with(
    side, coefficients, value
):
    """The expected figures are those of the release that wrote version 2. It left the order of
    equal eigenvalues to each processor's rounding, so those get equal coefficients here."""
    kernel, axes = gm.kernels.Matern(2.5, 0.3), (np.linspace(0, 1, side),) * 2
    prior = gm.GaussianPrior.on_grid(kernel, axes)
    (then,) = Unknowns(prior, version=2).priors
    assert len(prior.eigenvalues) < len(then.eigenvalues) == coefficients
    assert then.field(np.cos(np.log(then.eigenvalues)))[3, 5] == pytest.approx(value, abs=1e-3)
    # The spectrum must give the kernel, which is written out here.
    covariances = np.fft.fftn(np.square(then._map.amplitudes)).real[:side, :side]
    z = np.sqrt(5) * np.hypot.outer(*axes) / 0.3
    np.testing.assert_allclose(covariances, (1 + z + z**2 / 3) * np.exp(-z), atol=1e-4)
    variances = grid._embed(kernel, axes, paddings=(1, 1.25, 1.5, 2))
    order = np.argsort(then._map.coefficient_of_frequency, axis=None)
    np.testing.assert_array_equal(order, np.argsort(-variances, axis=None, kind="stable"))
